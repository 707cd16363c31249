/**
 * Adopts another replica's newer version. This is case 2 of a repair, and also how a follower gets the result of a merge. Runs
 * that this host has already are kept. The chunks of the others are built in `incoming/` from this host's own needles, and only the blocks whose hashes then differ are fetched. The
 * version is installed last, when its files are synced and its keys and the hot needles above its cut are here. A failed
 * attempt leaves the current version in place, and keeps the fetched files for the next attempt.
 */

import { dirname } from "node:path";
import { mapBounded } from "../engine/concurrency/settle.ts";
import { Turns } from "../engine/concurrency/turns.ts";
import { ensureDirectory, writeSynced } from "../engine/disk/whole-file.ts";
import { DamageError, keepDamage, keepFailure, StoreError } from "../engine/errors.ts";
import { ATTRIBUTES, chunkName, incomingDir, NEEDLE_LIST, parseChunkName, runFileNames } from "../engine/file-names.ts";
import { linkRuns } from "../engine/merge/add-run.ts";
import { listInputs } from "../engine/merge/merge.ts";
import type { Store } from "../engine/store.ts";
import { formatOf, readAttributes, type StoredAttributes } from "../engine/version/attributes.ts";
import { type Group, hasKnownDamage, isVersionLost } from "../engine/version/group.ts";
import { allBlocksOf } from "../engine/version/hashed-file.ts";
import { type DescribedRun, type RunPlace, runsOf } from "../engine/version/run-list.ts";
import { findLosses } from "./check/check-version.ts";
import {
  bytesOfBlocks,
  fetchAttributes,
  fetchBlocks,
  fetchDamagedBlocks,
  type RemoteVersion,
  sourceOf,
} from "./fetch/fetch-blocks.ts";
import { pullHot } from "./fetch/fetch-needles.ts";
import { stillLacking, withPartialFile } from "./fetch/partial-file.ts";
import { prefillChunks } from "./fetch/prefill-chunks.ts";
import type { Transfer } from "./peers/peer.ts";
import { fetchKeys } from "./warm/fetch-keys.ts";

const PARALLEL_FILES = 6;
/** From another site, a small file takes a round trip and hardly any bytes. */
const [SMALL_FILES_IF_FAR, SMALL_FILE_BYTES] = [16, 256 * 1024];
/** Each has a Worker. More adoptions than this run at once only if they wait for other sites. */
const PREFILLS_AT_ONCE = 8;
const prefillTurns = new WeakMap<Store, Turns>();

/**
 * For each group, the files in `incoming/` that this process has completed and synced. Fetching a large run may take longer than the
 * version lasts, so the next attempt, at a newer version, must not have to read that run again.
 */
const finishedFiles = new WeakMap<Group, Set<string>>();

/** A needle is damaged in the newer version but valid on this host, so the group must be merged again instead. */
export class BetterCopyError extends StoreError {}

export function isWorthAdopting(store: Store, { group, cut }: Pick<RemoteVersion, "group" | "cut">): boolean {
  const { state } = store.groups[group];
  return cut > state.cut || (cut === state.cut && isVersionLost(state));
}

export function adoptVersion(store: Store, version: RemoteVersion, transfer: Transfer): Promise<void> {
  return store.groups[version.group].fetching.run(async () => {
    if (!isWorthAdopting(store, version)) return;
    const adoption = new Adoption(store, version, transfer, await fetchAttributes(version, transfer));
    store.groups[version.group].mayHaveIncoming = true;
    await adoption.run();
  });
}

/** Removes a partly fetched version from `incoming/`, unless it is still worth adopting. */
export function dropOvertaken(store: Store, number: number): Promise<void> {
  const { disk } = store;
  const group = store.groups[number];
  return group.fetching.run(async () => {
    const dir = incomingDir(group.dataDir, number);
    const attributes = await readAttributes(disk, dir).catch(keepDamage);
    if (attributes instanceof DamageError || !isWorthAdopting(store, { group: number, cut: attributes.facts.cut }))
      await disk.remove(dir);
  });
}

class Adoption {
  readonly #store: Store;
  readonly #version: RemoteVersion;
  readonly #transfer: Transfer;
  readonly #attributes: StoredAttributes;
  readonly #attributesBytes: Buffer;
  readonly #dir: string;
  readonly #finished: Set<string>;
  #hasTakenDamage = false;

  constructor(
    store: Store,
    version: RemoteVersion,
    transfer: Transfer,
    fetched: { bytes: Buffer; attributes: StoredAttributes },
  ) {
    this.#store = store;
    this.#version = version;
    this.#transfer = transfer;
    this.#attributes = fetched.attributes;
    this.#attributesBytes = fetched.bytes;
    this.#finished = finishedFiles.getOrInsert(store.groups[version.group], new Set());
    this.#dir = incomingDir(store.drives.homeOf(version.group).path, version.group);
  }

  async run(): Promise<void> {
    const store = this.#store;
    const group = store.groups[this.#version.group];
    const present = await this.#prepareDirectory();
    const runs = runsOf(this.#attributes.facts);
    const keptRuns = await this.#countSharedRuns();
    for (const run of runs.slice(0, runs.length - keptRuns)) await this.#fetchRun(run, present, keptRuns);
    // The full copies of newly cooled blobs are deleted with the old version, so their keys have to be here first.
    for (const { version } of this.#attributes.facts.warm)
      await fetchKeys(store, version, this.#version.holders, this.#transfer, this.#version.takesDamage);
    if (this.#version.cut > group.state.cut) await this.#pullLaterNeedles();
    const kept = runs.slice(runs.length - keptRuns);
    if (await store.upkeep.runFor([group.number], () => this.#install(kept))) return;
    await this.#removeFilesOf(kept);
    for (const run of kept) await this.#fetchRun(run, [], 0);
    await store.upkeep.runFor([group.number], () => this.#install([]));
  }

  /** How many of the oldest runs this host has too, with the same hashes and no known damage. */
  async #countSharedRuns(): Promise<number> {
    const { base, state } = this.#store.groups[this.#version.group];
    if (!base || !state.version || hasKnownDamage(state) || !this.#attributes.facts.runs) return 0;
    const own = await readAttributes(this.#store.disk, base.dir).catch(keepDamage);
    if (own instanceof DamageError) return 0;
    const runs = runsOf(this.#attributes.facts);
    return runs.length - 1 - runs.findLastIndex((run) => !this.#isIn(own, run));
  }

  /** `present` are the files that an earlier attempt has left. This host's oldest `keptRuns` have none of the run's needles. */
  async #fetchRun(run: DescribedRun, present: readonly string[], keptRuns: number): Promise<void> {
    const store = this.#store;
    const group = store.groups[this.#version.group];
    const hasOwnNeedles = store.hotOf(group.number).index.tallies[group.number].entries > 0 || group.base !== undefined;
    let names = runFileNames(run);
    let prefilled = new Map<string, number[]>();
    if (hasOwnNeedles && !present.includes(run.prefix + chunkName(0))) {
      // An earlier attempt may have left hard links, through which the current version would be overwritten.
      if (names.some((name) => present.includes(name))) await this.#removeFilesOf([run]);
      await this.#complete(run.prefix + NEEDLE_LIST);
      names = names.filter((name) => name !== run.prefix + NEEDLE_LIST);
      prefilled = await prefillTurns
        .getOrInsert(store, new Turns(PREFILLS_AT_ONCE))
        .run(1, () => store.upkeep.runFor([group.number], () => this.#prefill(run, keptRuns)));
    }
    const complete = (name: string): Promise<void> => this.#complete(name, prefilled.get(name));
    const isSmall = (name: string): boolean => this.#attributes.files[name].sizeBytes <= SMALL_FILE_BYTES;
    const small = this.#version.holders[0].isFar ? names.filter(isSmall) : [];
    await mapBounded(small, SMALL_FILES_IF_FAR, complete);
    const large = names.filter((name) => !small.includes(name));
    await mapBounded(large, this.#transfer.control.bytesPerSecond ? 1 : PARALLEL_FILES, complete);
  }

  async #removeFilesOf(runs: readonly RunPlace[]): Promise<void> {
    const { disk } = this.#store;
    const names = runs.flatMap(runFileNames);
    for (const name of names) this.#finished.delete(name);
    for (const name of await disk.list(this.#dir)) if (names.includes(name)) await disk.remove(`${this.#dir}/${name}`);
  }

  /**
   * Pulls the hot needles above the cut, since each may have kept its blob's earlier needle out of the version. Without them,
   * this host could answer a read with 404 or with an older body. Any one holder should have them all, but a holder on an
   * older release may have adopted the version without them, so every holder is asked.
   */
  async #pullLaterNeedles(): Promise<void> {
    const { group, cut, holders, takesDamage } = this.#version;
    const failures: StoreError[] = [];
    for (const holder of holders)
      await pullHot(this.#store, group, holder, this.#transfer, takesDamage ? "refill" : "follow", cut).catch((error) =>
        failures.push(keepFailure(error)),
      );
    if (failures.length === holders.length) throw failures[0];
  }

  /** Returns the files that an earlier attempt has left, of the runs that this version has too. */
  async #prepareDirectory(): Promise<string[]> {
    const { disk } = this.#store;
    const earlier = await readAttributes(disk, this.#dir).catch(keepDamage);
    if (earlier instanceof DamageError) {
      await ensureDirectory(disk, dirname(this.#dir));
      await disk.remove(this.#dir);
      await disk.makeDirectory(this.#dir);
    } else if (earlier.sha1 !== this.#attributes.sha1) {
      const kept = runsOf(this.#attributes.facts)
        .filter((run) => this.#isIn(earlier, run))
        .flatMap(runFileNames);
      for (const name of await disk.list(this.#dir))
        if (name !== ATTRIBUTES && !kept.includes(name)) await disk.remove(`${this.#dir}/${name}`);
      // Or a power cut could bring back a file that the new attributes would vouch for.
      await disk.syncDirectory(this.#dir);
    }
    const present = await disk.list(this.#dir);
    for (const name of this.#finished) if (!present.includes(name)) this.#finished.delete(name);
    await writeSynced(disk, `${this.#dir}/${ATTRIBUTES}`, this.#attributesBytes);
    return present;
  }

  /** Whether the other version has the same run. */
  #isIn(other: StoredAttributes, run: RunPlace): boolean {
    return runFileNames(run).every((name) => other.files[name]?.sha1 === this.#attributes.files[name].sha1);
  }

  async #prefill(run: DescribedRun, keptRuns: number): Promise<Map<string, number[]>> {
    const { group } = this.#version;
    const { runTask } = this.#store;
    const { bytesPerSecond, signal } = this.#transfer.control;
    const lacking = await this.#withScratch(async (scratchDir) => {
      const inputs = await listInputs(this.#store, group, run.cut, scratchDir);
      return runTask(prefillChunks, { ...inputs, keptRuns, dir: this.#dir, run }, { bytesPerSecond, signal });
    });
    return new Map(lacking.map((blocks, chunk) => [run.prefix + chunkName(chunk), blocks]));
  }

  /** Fetches what the file lacks. `known` lists the missing blocks of a synced file. If omitted, every block is checked. */
  async #complete(name: string, known?: number[]): Promise<void> {
    const hashes = this.#attributes.files[name];
    if (known?.length === 0) this.#finished.add(name);
    if (this.#finished.has(name)) return;
    const source = sourceOf(this.#version, this.#attributes, name);
    await withPartialFile(this.#store.disk, `${this.#dir}/${name}`, async (file) => {
      const wanted = known ?? (await stillLacking(file, hashes, allBlocksOf(hashes)));
      this.#transfer.expect(bytesOfBlocks(hashes, wanted));
      const lacking = await fetchBlocks(source, name, hashes, wanted, file, this.#transfer);
      if (lacking.length > 0) {
        if (!this.#version.takesDamage || parseChunkName(name) === undefined) {
          throw new DamageError(`No replica has a valid copy of ${name} of group ${this.#version.group}.`);
        }
        this.#hasTakenDamage = true;
        await fetchDamagedBlocks(source, name, hashes, lacking, file);
      }
      await file.sync();
      if (lacking.length === 0) this.#finished.add(name);
    });
  }

  /**
   * Returns false if the runs that were to be kept cannot be after all. They are linked only now, with `store.upkeep` held, so
   * that no link leads to a damaged file that a repair has replaced since.
   */
  async #install(kept: readonly RunPlace[]): Promise<boolean> {
    const store = this.#store;
    const { disk } = store;
    const group = store.groups[this.#version.group];
    await group.settle();
    if (!isWorthAdopting(store, this.#version)) return disk.remove(this.#dir).then(() => true);
    if (kept.length > 0) {
      await this.#removeFilesOf(kept);
      const isShared = (await this.#countSharedRuns()) >= kept.length;
      if (!isShared || !(await linkRuns(disk, kept, group.versionDir as string, this.#dir))) return false;
    }
    if (this.#hasTakenDamage || this.#attributes.facts.damagedNeedles > 0) await this.#checkNoBetterCopy();
    await disk.remove(`${this.#dir}/scratch`);
    await disk.syncDirectory(this.#dir);
    store.stamps.observe(this.#version.cut);
    // The cluster has been upgraded without this store, which may have come from an older backup.
    if (formatOf(this.#attributes.facts) > 1) await store.upgrade();
    await group.install(this.#dir);
    if (this.#hasTakenDamage) group.state.hasDamage = true;
    await store.hotOf(group.number).sweep(group.number);
    return true;
  }

  /** A needle with no name is passed over. No leader installs a version that has lost a name, so it had none on any replica. */
  async #checkNoBetterCopy(): Promise<void> {
    const store = this.#store;
    const { group, cut } = this.#version;
    const { runTask, sortRunBytes: runBytes } = store;
    const order = {
      dir: this.#dir,
      cut,
      group,
      chunks: store.identity.chunks,
      nowMs: store.time.reachedMs(),
      runBytes,
    };
    const { losses } = await this.#withScratch((scratchDir) => runTask(findLosses, { ...order, scratchDir }, {}));
    for (const { id, stamp } of losses) {
      const own = id === undefined ? undefined : await store.copyOf(store.locate(id)).catch(keepDamage);
      if (own && !(own instanceof DamageError) && !own.knownDamaged && own.summary.stamp === stamp) {
        throw new BetterCopyError(`A blob that is valid here is damaged in the newer version of group ${group}.`);
      }
    }
  }

  async #withScratch<T>(action: (dir: string) => Promise<T>): Promise<T> {
    const { disk } = this.#store;
    const dir = `${this.#dir}/scratch`;
    await disk.remove(dir);
    await disk.makeDirectory(dir);
    return action(dir);
  }
}
