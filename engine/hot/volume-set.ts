import type { Disk } from "../disk/disk.ts";
import type { FileCache } from "../disk/file-cache.ts";
import { ensureDirectory } from "../disk/whole-file.ts";
import { DamageError } from "../errors.ts";
import { laneDir, volumePath } from "../file-names.ts";
import type { Identity } from "../identity.ts";
import type { StampSource } from "../needle/stamp.ts";
import type { OpenVolume } from "./lane.ts";
import { newVolumeState, type Volume, type VolumeState, volumeOf } from "./volume.ts";
import { VolumeWriter } from "./volume-writer.ts";

export interface VolumeContext {
  disk: Disk;
  dataDir: string;
  diskId: number;
  identity: Identity;
  files: FileCache;
  stamps: StampSource;
}

/** The volumes of all lanes. Numbers are shared by the lanes, and rise with time. */
export class VolumeSet {
  readonly #context: VolumeContext;
  readonly #volumes = new Map<number, Volume>();
  readonly #withGaps = new Set<Volume>();
  #nextNumber: number;

  constructor(context: VolumeContext, nextNumber: number) {
    this.#context = context;
    this.#nextNumber = nextNumber;
  }

  get nextNumber(): number {
    return this.#nextNumber;
  }

  all(): Volume[] {
    return [...this.#volumes.values()];
  }

  has(number: number): boolean {
    return this.#volumes.has(number);
  }

  get(number: number): Volume {
    const volume = this.#volumes.get(number);
    if (!volume) throw new DamageError(`The hot index points to volume ${number}, which does not exist.`);
    return volume;
  }

  hasGap(lane: number): boolean {
    for (const { state } of this.#withGaps) if (state.lane === lane) return true;
    return false;
  }

  addGap(volume: Volume, offsetBytes: number, lengthBytes: number): void {
    volume.state.gaps.push([offsetBytes, lengthBytes]);
    this.#withGaps.add(volume);
  }

  add(state: VolumeState): Volume {
    const path = volumePath(this.#context.dataDir, state.lane, state.number);
    const volume = volumeOf(state, path, this.#context.files.file(path));
    this.#volumes.set(state.number, volume);
    if (state.gaps.length > 0) this.#withGaps.add(volume);
    this.#nextNumber = Math.max(this.#nextNumber, state.number + 1);
    return volume;
  }

  async create(lane: number): Promise<OpenVolume> {
    const { disk, dataDir, diskId, identity } = this.#context;
    const volume = this.#nextNumber++;
    const origin = this.#context.stamps.highest;
    await ensureDirectory(disk, laneDir(dataDir, lane));
    const writer = await VolumeWriter.create(disk, volumePath(dataDir, lane, volume), {
      ...identity,
      lane,
      volume,
      diskId,
      origin,
    });
    return { state: this.add(newVolumeState(lane, volume, origin)).state, writer };
  }

  /** Removes a volume that has no live needles. If a crash undoes the removal, its needles are still dead by their stamps. */
  async remove(volume: Volume): Promise<void> {
    await volume.holds.drained();
    await volume.file.close();
    await this.#context.disk.remove(volume.path);
    // Without this sync, a crash could bring back a gap whose loss the operator has accepted.
    await this.#context.disk.syncDirectory(laneDir(this.#context.dataDir, volume.state.lane));
    this.#volumes.delete(volume.state.number);
    this.#withGaps.delete(volume);
  }

  async close(): Promise<void> {
    for (const volume of this.#volumes.values()) {
      await volume.holds.drained();
      await volume.file.close();
    }
  }
}
