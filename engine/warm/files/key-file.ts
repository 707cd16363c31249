/**
 * A warm version's encryption keys on this host, in one copy or in several copies on different disks. Shards are never edited,
 * so a warm blob is erased by destroying its key: its slot is overwritten in place and synced in every copy in use. A read
 * takes the first copy in which the slot is valid. When this host's copies are combined or repaired, a destroyed slot wins over
 * one with a secret, so a stale copy does not bring a key back.
 */
import { Holds } from "../../concurrency/holds.ts";
import { Mutex } from "../../concurrency/mutex.ts";
import { settleAll } from "../../concurrency/settle.ts";
import type { Disk } from "../../disk/disk.ts";
import type { CachedFile } from "../../disk/file-cache.ts";
import { withFile } from "../../disk/whole-file.ts";
import type { Drive } from "../../drives/drive.ts";
import type { DriveSet } from "../../drives/drive-set.ts";
import { DamageError, DiskError, isMissing } from "../../errors.ts";
import type { Key } from "../../needle/address.ts";
import type { WarmName, WarmVersion } from "../warm-version.ts";
import {
  encodeKeysHeader,
  type KeySlot,
  keyStartOf,
  SLOT_BYTES,
  SLOTS_PER_BLOCK,
  SlotCodec,
  slotOffsetOf,
} from "./key-slots.ts";

export interface KeyCopy {
  drive: Drive;
  path: string;
  file: CachedFile;
}

/** A run of slots. A slot is undefined if it is damaged in every copy. */
export interface SlotBlock {
  first: number;
  slots: (KeySlot | undefined)[];
}

export function* slotRunsOf({ slots }: WarmVersion): Generator<[first: number, count: number]> {
  for (let first = 0; first < slots; first += SLOTS_PER_BLOCK) yield [first, Math.min(SLOTS_PER_BLOCK, slots - first)];
}

export class KeyFile {
  readonly name: WarmName;
  readonly codec: SlotCodec;
  /** The warm version that the header describes. It is undefined while no copy has a valid header. */
  version?: WarmVersion;
  all: KeyCopy[] = [];
  /** True if some copy is known to be damaged, or has missed a write. */
  isDamaged = false;
  /** How many slots had no valid copy anywhere at the last repair. */
  lostSlots = 0;
  /** Slots that are destroyed although a live stub points to them. That is damage. */
  wronglyDestroyed = new Set<number>();
  /** Whether to search for wrongly destroyed slots, because the file is new to this process or a read has met one. */
  mayLackLiveKeys = true;
  /** False while the file may hold keys, fetched from another host, that this host had already destroyed. */
  isVetted = false;
  /** Held by whatever writes a copy. */
  readonly writing = new Mutex();
  readonly readers = new Holds();
  readonly #disk: Disk;
  readonly #drives: DriveSet;
  #nextDestruction?: { slots: Set<number>; done: Promise<void> };

  constructor(disk: Disk, drives: DriveSet, { group, id }: WarmName) {
    this.#disk = disk;
    this.#drives = drives;
    this.name = { group, id };
    this.codec = new SlotCodec(this.name);
  }

  /** The copies on disks that are in use. */
  get copies(): KeyCopy[] {
    return this.all.filter(({ drive }) => drive.failure === undefined);
  }

  /** Reads a slot from the first copy in which it is valid. */
  async slot(slot: number): Promise<KeySlot | undefined> {
    for (const copy of this.copies) {
      const found = this.codec.decode(slot, await this.read(copy, slot, 1));
      if (found) return found;
      this.isDamaged = true;
    }
    return undefined;
  }

  /** Reads slots from one copy. The result is short or empty if they cannot be read. Slot -1 is the header. */
  async read({ file }: KeyCopy, first: number, count: number): Promise<Buffer> {
    this.readers.take();
    try {
      return await file.read(slotOffsetOf(first), count * SLOT_BYTES);
    } catch (error) {
      if (error instanceof DamageError || error instanceof DiskError) return Buffer.alloc(0);
      throw error;
    } finally {
      this.readers.release();
    }
  }

  /** Reads a run of slots from all copies, and combines them. */
  async block(first: number, count: number): Promise<SlotBlock> {
    return { first, slots: this.codec.combine(first, count, await this.#readAll(first, count)) };
  }

  encodeBlock({ first, slots }: SlotBlock): Buffer {
    return Buffer.concat(
      slots.map((slot, at) => (slot ? this.codec.encode(first + at, slot) : Buffer.alloc(SLOT_BYTES))),
    );
  }

  /** Finds the number of the key's slot by binary search, for when no stub gives it. */
  async search(key: Key): Promise<number | undefined> {
    const wanted = keyStartOf(key);
    for (let [low, high] = [0, this.version?.slots ?? 0]; low < high; ) {
      const middle = (low + high) >>> 1;
      let [at, found] = [middle - 1, ""];
      while (found === "" && ++at < high) found = (await this.slot(at))?.keyStart ?? "";
      if (found === wanted) return at;
      if (found !== "" && found < wanted) low = at + 1;
      else high = middle;
    }
    return undefined;
  }

  /** Returns once the secrets are overwritten and synced in every copy. Calls that come during one sync share the next. */
  destroy(slots: Iterable<number>): Promise<void> {
    const batch = new Set<number>();
    this.#nextDestruction ??= { slots: batch, done: this.writing.run(() => this.#destroy(batch)) };
    for (const slot of slots) this.#nextDestruction.slots.add(slot);
    return this.#nextDestruction.done;
  }

  /**
   * Makes the copies identical. `fetch` gives other hosts' bytes for the slots that have no valid copy here, or that were
   * wrongly destroyed. Returns how many slots still have no valid copy.
   */
  async repair(
    version: WarmVersion,
    fetch: (first: number, count: number) => AsyncIterable<Buffer>,
    pause: () => Promise<void>,
  ): Promise<number> {
    this.version = version;
    let lost = 0;
    await this.writing.run(async () => this.#replace(-1, encodeKeysHeader(version), await this.#readAll(-1, 1)));
    for (const [first, count] of slotRunsOf(version)) {
      await this.writing.run(async () => {
        const own = await this.#readAll(first, count);
        let slots = this.codec.combine(first, count, own);
        const isWanted = (slot: KeySlot | undefined, at: number): boolean =>
          !slot || this.wronglyDestroyed.has(first + at);
        const [mine, theirs] = [slots, [] as Buffer[]];
        for await (const fetched of mine.some(isWanted) ? fetch(first, count) : []) {
          theirs.push(fetched);
          const offered = this.codec.combine(first, count, theirs, "full");
          slots = mine.map((slot, at) => (isWanted(slot, at) ? (offered[at] ?? slot) : slot));
        }
        const taken = slots.flatMap((slot, at) =>
          slot !== mine[at] && (slot?.secret || !mine[at]) ? [first + at] : [],
        );
        const damaged = slots.flatMap((slot, at) => (slot ? [] : [at]));
        lost += damaged.length;
        if (damaged.length === 0) await this.#replace(first, this.encodeBlock({ first, slots }), own);
        // A slot that cannot be read now is left as it is, since it may be readable later.
        else
          await this.#write(
            this.copies,
            slots.flatMap((slot, at) => (slot ? [[first + at, this.codec.encode(first + at, slot)] as const] : [])),
          );
        for (const slot of taken) this.wronglyDestroyed.delete(slot);
        if (taken.length > 0) Object.assign(this, { isVetted: false, mayLackLiveKeys: true });
      });
      await pause();
    }
    this.isDamaged = lost > 0;
    this.lostSlots = lost;
    return lost;
  }

  #readAll(first: number, count: number): Promise<Buffer[]> {
    return Promise.all(this.copies.map((copy) => this.read(copy, first, count)));
  }

  #replace(first: number, bytes: Buffer, present: readonly Buffer[]): Promise<void> {
    return present.every((own) => own.equals(bytes)) ? Promise.resolve() : this.#write(this.copies, [[first, bytes]]);
  }

  async #destroy(slots: Set<number>): Promise<void> {
    this.#nextDestruction = undefined;
    const changes: [number, Buffer][] = [];
    for (const slot of slots) changes.push([slot, this.codec.encodeDestroyed(slot, (await this.slot(slot))?.keyStart)]);
    await this.#write(this.copies, changes);
  }

  async #write(
    copies: readonly KeyCopy[],
    changes: readonly (readonly [slot: number, bytes: Buffer])[],
  ): Promise<void> {
    const write = ({ path, drive }: KeyCopy): Promise<void> =>
      withFile(this.#disk.open(path, "write"), async (file) => {
        for (const [slot, bytes] of changes) await file.write(slotOffsetOf(slot), [bytes]);
        await file.sync();
      }).catch((error) => {
        this.isDamaged = true;
        if (!isMissing(error)) this.#drives.blame(drive, error);
      });
    await settleAll(copies.map(write));
  }
}
