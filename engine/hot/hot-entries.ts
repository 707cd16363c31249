/**
 * The rules for what the hot index holds: for each address the needle with the highest stamp, and none that is stamped at or before
 * its group's cut, because the version is the whole truth up to there. The outcome does not depend on the order in which needles
 * arrive, so a replay, a copy from a replica and a compaction all give the same index.
 */
import type { Clock } from "../clock.ts";
import type { Identity } from "../identity.ts";
import { type Address, type AddressId, addressOf } from "../needle/address.ts";
import { higher, type Stamp, type StampSource, stampAfter } from "../needle/stamp.ts";
import type { Checkpoints } from "./checkpoints.ts";
import { type Hole, holeIn } from "./holes.ts";
import { emptyTally, type HotIndex } from "./hot-index.ts";
import { type HotEntry, hotEntry, noteWriteTime } from "./index-records.ts";
import type { Volume, VolumeState } from "./volume.ts";
import { type FramedNeedle, frameBytesOf } from "./volume-format.ts";
import type { VolumeSet } from "./volume-set.ts";

const MOST_WAITING_HOLES = 250_000;

/** What the hot tier needs to know of the versions. */
export interface MergedView {
  cutOf(group: number): Stamp;
  /** An estimate of the bytes that the address takes in its group's version. Undefined if the version surely has no needle for it. */
  bytesOf(address: Address): number | undefined;
  /** Is called for each new needle as it becomes visible. */
  onEntered(address: Address): void;
}

/** Is called in the same step as each change of the index. `mayShadow` is set if `next` may be the first to hide a merged needle. */
export type OnReplaced = (
  group: number,
  id: AddressId,
  previous: HotEntry | undefined,
  next: HotEntry | undefined,
  mayShadow: boolean,
) => void;

export interface EntriesContext {
  clock: Clock;
  identity: Identity;
  stamps: StampSource;
  merged: MergedView;
}

export class HotEntries {
  /** True until the volumes have been replayed at the start. */
  isReplaying = true;
  readonly #context: EntriesContext;
  readonly #index: HotIndex;
  readonly #volumes: VolumeSet;
  readonly #checkpoints: Checkpoints;
  readonly #onReplaced: OnReplaced;
  #waitingHoles = 0;

  constructor(
    context: EntriesContext,
    index: HotIndex,
    volumes: VolumeSet,
    checkpoints: Checkpoints,
    onReplaced: OnReplaced,
  ) {
    this.#onReplaced = onReplaced;
    this.#context = context;
    this.#index = index;
    this.#volumes = volumes;
    this.#checkpoints = checkpoints;
  }

  /** Enters a needle, unless the index has a later one for its address. With `winsTie`, it replaces a copy of equal stamp. */
  enter(address: Address, needle: FramedNeedle, volume: VolumeState, offsetBytes: number, winsTie: boolean): void {
    const { group, id } = address;
    const { stamp } = needle.summary;
    const { merged, stamps } = this.#context;
    stamps.observe(stamp);
    this.#checkpoints.noteChange();
    const cut = merged.cutOf(group);
    const previous = this.#index.get(group, id);
    if (stamp <= cut) {
      if (previous && previous.stamp <= cut) this.#replace(group, id, previous, undefined);
      return;
    }
    if (previous && (previous.stamp > stamp || (previous.stamp === stamp && !winsTie))) return;
    const shadowedBytes = !previous || previous.stamp <= cut ? merged.bytesOf(address) : undefined;
    this.#index.tallies[group].shadowedBytes += shadowedBytes ?? 0;
    const next = hotEntry(needle.summary, volume.number, offsetBytes, needle.needleBytes);
    this.#replace(group, id, previous, next, shadowedBytes !== undefined);
  }

  /** Drops the entries that the group's version has taken over, which frees their bytes for `reclaim`. */
  async sweep(group: number): Promise<void> {
    const { merged, identity, clock, stamps } = this.#context;
    const tally = this.#index.tallies[group];
    const cut = merged.cutOf(group);
    tally.sweptCut = higher(tally.sweptCut, cut);
    if (tally.oldest === "" || tally.oldest > cut) return;

    tally.shadowedBytes = 0;
    tally.oldestWriteMs = undefined;
    let oldest = stamps.highest;
    for await (const entries of this.#index.walk(group)) {
      const nowMs = clock.monotonicMs();
      // The walk yields a page after an `await`, and by then a write may have replaced an entry.
      for (const walked of entries) {
        const { id } = walked;
        const entry = this.#index.latestOf(group, walked);
        if (!entry) continue;
        if (entry.stamp <= cut) {
          this.#volumes.get(entry.volume).sweptAtMs = nowMs;
          this.#replace(group, id, entry, undefined);
        } else {
          if (entry.stamp < oldest) oldest = entry.stamp;
          noteWriteTime(tally, entry);
          tally.shadowedBytes += merged.bytesOf(addressOf(id, identity.groups)) ?? 0;
        }
      }
      await (this.#checkpoints.boundPending() ?? clock.sleep(0));
    }
    // `oldest` moves only at the end, so that a sweep that a crash has interrupted is run again.
    tally.oldest = tally.entries === 0 ? "" : higher(oldest, stampAfter(cut));
  }

  /** Drops every entry of the group. */
  async evict(group: number): Promise<void> {
    for await (const entries of this.#index.walk(group)) {
      for (const walked of entries) this.#replace(group, walked.id, this.#index.latestOf(group, walked), undefined);
      await (this.#checkpoints.boundPending() ?? this.#context.clock.sleep(0));
    }
    Object.assign(this.#index.tallies[group], emptyTally(), { oldestWriteMs: undefined });
    this.#checkpoints.noteChange();
  }

  /** Takes the volume's list of dead needles' bodies, which the caller is to punch out of the file. */
  takeHoles(volume: Volume): Hole[] {
    this.#waitingHoles -= volume.holes.length;
    volume.holesSinceMs = undefined;
    return volume.holes.splice(0);
  }

  #replace(
    group: number,
    id: string,
    previous: HotEntry | undefined,
    next: HotEntry | undefined,
    mayShadow = false,
  ): void {
    if (previous) this.#bury(previous);
    if (next) this.#volumes.get(next.volume).state.liveBytes += next.needleBytes + frameBytesOf(id);
    this.#index.replace(group, id, previous, next);
    this.#onReplaced(group, id, previous, next, mayShadow);
    this.#checkpoints.noteChange();
  }

  #bury({ id, volume: number, offsetBytes, needleBytes, sizeBytes }: HotEntry): void {
    const volume = this.#volumes.get(number);
    volume.state.liveBytes -= needleBytes + frameBytesOf(id);
    // A replay notes no holes, because it meets needles that have been punched already.
    const hole =
      !this.isReplaying && this.#waitingHoles < MOST_WAITING_HOLES && holeIn(offsetBytes, needleBytes, sizeBytes);
    if (hole && volume.holes.push(hole)) this.#waitingHoles++;
  }
}
