/**
 * Makes sure that this host has the encryption key of each live warm blob, and of no other. An acknowledged overwrite or
 * delete destroys the old key at once, and this background job finds the keys that were missed. It destroys no key for a write
 * that could still be lost, since the old blob would then be live again. It never destroys a key because of the time: an
 * expired blob loses its key once a merge has left its stub out.
 */

import { Mutex } from "../../engine/concurrency/mutex.ts";
import { createPace, type JobControl, type Pace } from "../../engine/concurrency/pace.ts";
import { mapBounded } from "../../engine/concurrency/settle.ts";
import { ignoreDiskError, keepDamage, keepFailure, StoreError } from "../../engine/errors.ts";
import { listInputs } from "../../engine/merge/merge.ts";
import type { AddressId } from "../../engine/needle/address.ts";
import { prefixOf } from "../../engine/needle/address.ts";
import { ZERO_STAMP } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import type { Gap } from "../../engine/version/chunk.ts";
import type { GroupState } from "../../engine/version/group.ts";
import { type KeyFile, slotRunsOf } from "../../engine/warm/files/key-file.ts";
import type { KeySlot } from "../../engine/warm/files/key-slots.ts";
import { type FoundStubs, findStubs, isMarked } from "../../engine/warm/find-stubs.ts";
import type { Successor } from "../../engine/warm/warm-tier.ts";
import type { WarmVersion } from "../../engine/warm/warm-version.ts";
import type { Replicas } from "../peers/peer.ts";
import { startTransfer } from "../peers/transfer.ts";
import { repairKeys } from "./fetch-keys.ts";
import { checkLiveKeys } from "./live-keys.ts";

const LOOKUPS_AT_ONCE = 16;
const IDS_AT_ONCE = 1024;
const REPAIR_EVERY_MS = 30_000;
/** Looking for destroyed keys of live blobs takes at most a tenth of the time. */
const REST_PER_LOOK = 10;

export class KeyKeeper {
  readonly #store: Store;
  readonly #turn = new Mutex();
  /** The group states whose hot needles have been compared with the keys. */
  readonly #walked = new WeakSet<GroupState>();
  /** The group states whose stubs have been compared with the keys. */
  readonly #tidied = new WeakSet<GroupState>();
  /** For each group, `stubsOf` the last state that was compared in full. */
  readonly #tidiedStubs = new Map<number, string>();
  readonly #repairedMs = new WeakMap<KeyFile, number>();
  readonly #looks = new Map<number, { contents: string; tookMs: number; restUntilMs: number }>();

  constructor(store: Store) {
    this.#store = store;
  }

  /** Returns false if some keys cannot be judged until the replicas have finished a merge. */
  run(group: number, replicas: Replicas, control: JobControl): Promise<boolean> {
    return this.#turn.run(async () => {
      const store = this.#store;
      const { state, fetching } = store.groups[group];
      const versions = store.warm.versionsOf(group);
      if (versions.length + store.warm.keys.of(group).length === 0) return true;
      if (replicas.cluster?.holds(group) === false) {
        for (const keys of state.onDisk || fetching.isHeld ? [] : store.warm.keys.of(group))
          await store.warm.keys.remove(keys);
        return true;
      }
      for (const keys of store.warm.keys.of(group).filter(({ isVetted }) => !isVetted)) {
        keys.isVetted = true;
        for (const done of [this.#walked, this.#tidied]) done.delete(state);
        this.#tidiedStubs.delete(group);
      }
      const pace = createPace(store.clock, { signal: control.signal });
      const isWalked = store.isDown(group) || (await this.#destroyOverwritten(group, state, replicas, pace));
      await this.#lookForLiveKeys(group, control);
      const failures = await mapBounded(versions, 1, (version) =>
        this.#keepCopies(version, replicas, control).catch(keepFailure),
      );
      const isTidy = await this.#destroyUnused(group, state, replicas, control);
      for (const failure of failures) if (failure instanceof StoreError) throw failure;
      return isWalked && isTidy;
    });
  }

  async #destroyOverwritten(group: number, state: GroupState, replicas: Replicas, pace: Pace): Promise<boolean> {
    const store = this.#store;
    const { overwrites } = store.warm;
    const noted = overwrites.take(group);
    const isNew = !noted || !this.#walked.has(state);
    async function* candidates(): AsyncGenerator<AddressId[]> {
      if (isNew) for await (const entries of store.hotOf(group).index.walk(group)) yield entries.map(({ id }) => id);
      else for (let at = 0; at < noted.length; at += IDS_AT_ONCE) yield noted.slice(at, at + IDS_AT_ONCE);
    }
    let isDone = true;
    this.#walked.delete(state);
    for await (const ids of candidates()) {
      const writes = await this.#overFullSlots(ids);
      const areSafe = writes.length > 0 ? await replicas.cluster?.areLasting(group, writes) : undefined;
      await store.warm.destroyKeysBeneath(writes.filter((_, at) => areSafe?.[at] ?? true));
      for (const { address } of writes.filter((_, at) => areSafe?.[at] === false)) {
        overwrites.note(group, address.id);
        isDone = false;
      }
      await pace(0);
    }
    this.#walked.add(state);
    return isDone;
  }

  async #overFullSlots(ids: readonly AddressId[]): Promise<Successor[]> {
    const store = this.#store;
    const addresses = ids.map((id) => store.locate(id)).filter((address) => store.warm.mayHold(address));
    await store.preload(addresses);
    const found = await mapBounded(addresses, LOOKUPS_AT_ONCE, async (address) => {
      const stamp = store.hotOf(address.group).find(address)?.stamp;
      for (const { keys, slot } of stamp ? await store.warm.slotsBeneath({ address, stamp }) : [])
        if (stamp && !isDestroyed(await keys.slot(slot))) return [{ address, stamp }];
      return [];
    });
    return found.flat();
  }

  /** Looks for wrongly destroyed keys. Known ones are checked again after a write or a merge, which may have deleted the blob. */
  async #lookForLiveKeys(group: number, control: JobControl): Promise<void> {
    const store = this.#store;
    const { clock } = store;
    const files = store.warm.versionsOf(group).flatMap((version) => store.warm.keys.find(version) ?? []);
    const contents = `${store.stateOf(group).cut} ${store.tallyOf(group).digest}`;
    const last = this.#looks.get(group);
    const isDue = files.some(
      (keys) => keys.mayLackLiveKeys || (keys.wronglyDestroyed.size > 0 && contents !== last?.contents),
    );
    const startMs = clock.monotonicMs();
    if (!isDue || !store.upkeep.isFree([group]) || startMs < (last?.restUntilMs ?? 0)) return;
    await checkLiveKeys(store, group, (action) => this.#withScratch(group, action), control).catch(keepDamage);
    const tookMs = clock.monotonicMs() - startMs;
    // One look that a hung disk has held up says nothing of what the next will cost.
    this.#looks.set(group, {
      contents,
      tookMs,
      restUntilMs: startMs + REST_PER_LOOK * Math.min(tookMs, last?.tookMs ?? 0),
    });
  }

  /** The caller holds `store.upkeep`. */
  async #withScratch<T>(number: number, action: (dir: string) => Promise<T>): Promise<T> {
    const group = this.#store.groups[number];
    try {
      return await action(`${await group.stage()}/scratch`);
    } finally {
      await group.unstage().catch(ignoreDiskError);
    }
  }

  /**
   * Repairs the key file if needed. A standalone host keeps copies on `parity + 1` disks, so that they survive whatever the
   * shards survive.
   */
  async #keepCopies(version: WarmVersion, { cluster, peersOf }: Replicas, control: JobControl): Promise<void> {
    const store = this.#store;
    const { clock } = store;
    const own = store.warm.keys.find(version);
    const repairedMs = own && this.#repairedMs.get(own);
    // A file with several copies is repaired once even without known damage: a disk that was away may still hold destroyed keys.
    const isDue =
      own &&
      (repairedMs === undefined
        ? store.warm.lacksKeys(version) || own.copies.length > 1
        : store.warm.lacksKeys(version) && clock.monotonicMs() - repairedMs > REPAIR_EVERY_MS);
    if (own && isDue) this.#repairedMs.set(own, clock.monotonicMs());
    const failure =
      (isDue || !own?.copies.length) &&
      (await repairKeys(store, version, peersOf(version.group), startTransfer(clock, control)).catch(keepFailure));

    const keys = store.warm.keys.find(version);
    if (!cluster && keys?.copies.length) {
      const lotOf = (disk: number): number => Bun.hash.xxHash32(`${version.id} ${version.group} ${disk}`);
      const others = store.drives.live.filter((drive) => !keys.copies.some((copy) => copy.drive === drive));
      for (const drive of others
        .sort((a, b) => lotOf(a.id) - lotOf(b.id))
        .slice(0, Math.max(0, version.parity + 1 - keys.copies.length)))
        await store.warm.keys.add(version, drive, (first, count) => keys.block(first, count));
    }
    if (failure) throw failure;
  }

  /** Destroys the keys of blobs that a merge has left out, and of warm versions that were rewritten or never committed. */
  async #destroyUnused(number: number, state: GroupState, replicas: Replicas, control: JobControl): Promise<boolean> {
    const store = this.#store;
    const { clock, runTask } = store;
    const group = store.groups[number];
    if (store.isDown(number) || state.damage || group.state !== state) return true;
    const versions = store.warm.versionsOf(number);
    const unused = store.warm.isAccountedFor(number)
      ? store.warm.keys.of(number).filter(({ name }) => !versions.some(({ id }) => id === name.id))
      : [];
    // A merge that has only added new blobs has killed no stub, and must not cost a pass over the whole group.
    if (state.version?.facts.runs && this.#tidiedStubs.get(number) === stubsOf(state)) this.#tidied.add(state);
    if (this.#tidied.has(state) && unused.length === 0) return true;
    if (!((await replicas.cluster?.isSettled(number, state.cut)) ?? true)) return false;

    for (const keys of unused) if (keys.name.id <= state.cut) await store.warm.keys.remove(keys);
    if (versions.length > 0 && !this.#tidied.has(state)) {
      // A merge may take minutes, and other groups' keys should not wait for it.
      if (!store.upkeep.isFree([number])) return true;
      const find = async (dir: string): Promise<FoundStubs | undefined> => {
        const inputs = await listInputs(store, number, ZERO_STAMP, dir);
        return group.state === state ? runTask(findStubs, { ...inputs, versions }, control) : undefined;
      };
      const found = await store.upkeep.runFor([number], () => this.#withScratch(number, find));
      if (!found) return true;
      for (const [at, version] of versions.entries()) {
        const keys = store.warm.keys.find(version);
        if (!keys) return true;
        await destroyWhere(
          keys,
          version,
          createPace(clock, { signal: control.signal }),
          (slot, place) => !isMarked(found.marks[at], place) && !mayBeUnread(slot, found.unread),
        );
      }
      if (found.unread.length === 0) this.#tidiedStubs.set(number, stubsOf(state));
    }
    this.#tidied.add(state);
    return unused.every(({ name }) => name.id <= state.cut);
  }
}

/** Two states for which this is equal have the same live stubs: the same oldest run, and no more overwrites above it. */
function stubsOf({ version, cut }: GroupState): string {
  return `${version?.facts.runs?.at(-1)?.cut ?? cut} ${version?.facts.dead?.needles ?? 0}`;
}

function mayBeUnread(slot: KeySlot | undefined, unread: readonly Gap[]): boolean {
  const prefix = slot && prefixOf(slot.keyStart);
  return unread.some(([first, last]) => prefix === undefined || (prefix >= first && prefix <= last));
}

function isDestroyed(slot: KeySlot | undefined): boolean {
  return slot !== undefined && slot.secret === undefined;
}

async function destroyWhere(
  keys: KeyFile,
  version: WarmVersion,
  pace: Pace,
  isDead: (slot: KeySlot | undefined, number: number) => boolean,
): Promise<void> {
  for (const [first, count] of slotRunsOf(version)) {
    const { slots } = await keys.block(first, count);
    const dead = slots.flatMap((slot, at) => (!isDestroyed(slot) && isDead(slot, first + at) ? [first + at] : []));
    if (dead.length > 0) await keys.destroy(dead);
    await pace(0);
  }
}
