/**
 * Adopts another replica's newer version. This is case 2 of a repair, and also how a follower gets the result of a merge. The
 * chunks are built in `incoming/` from this host's own needles, and only the blocks whose hashes then differ are fetched. The
 * version is installed last, when its files are synced and its keys and the hot needles above its cut are here. A failed
 * attempt leaves the current version in place, and keeps the fetched files for the next attempt.
 */

import { dirname } from "node:path";
import { mapBounded } from "../engine/concurrency/settle.ts";
import { ensureDirectory, writeSynced } from "../engine/disk/whole-file.ts";
import { DamageError, keepDamage, keepFailure, StoreError } from "../engine/errors.ts";
import {
  ATTRIBUTES,
  chunkName,
  incomingDir,
  NEEDLE_LIST,
  parseChunkName,
  versionFileNames,
} from "../engine/file-names.ts";
import { listInputs } from "../engine/merge/merge.ts";
import type { Store } from "../engine/store.ts";
import { readAttributes, type StoredAttributes } from "../engine/version/attributes.ts";
import { isVersionLost } from "../engine/version/group.ts";
import { allBlocksOf } from "../engine/version/hashed-file.ts";
import { findLosses } from "./check/check-version.ts";
import {
  bytesOfBlocks,
  fetchAttributes,
  fetchBlocks,
  fetchDamagedBlocks,
  type RemoteVersion,
} from "./fetch/fetch-blocks.ts";
import { pullHot } from "./fetch/fetch-needles.ts";
import { stillLacking, withPartialFile } from "./fetch/partial-file.ts";
import { prefillChunks } from "./fetch/prefill-chunks.ts";
import type { Transfer } from "./peers/peer.ts";
import { fetchKeys } from "./warm/fetch-keys.ts";

const PARALLEL_FILES = 6;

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
    this.#dir = incomingDir(store.drives.homeOf(version.group).path, version.group);
  }

  async run(): Promise<void> {
    const store = this.#store;
    const group = store.groups[this.#version.group];
    const hasOwnNeedles = store.hotOf(group.number).index.tallies[group.number].entries > 0 || group.base !== undefined;
    const present = await this.#prepareDirectory();
    let names = versionFileNames(store.identity.chunks);
    let prefilled = new Map<string, number[]>();

    if (hasOwnNeedles && !present.includes(chunkName(0))) {
      await this.#complete(NEEDLE_LIST);
      names = names.filter((name) => name !== NEEDLE_LIST);
      prefilled = await store.upkeep.run(() => this.#prefill());
    }
    const width = this.#transfer.control.bytesPerSecond ? 1 : PARALLEL_FILES;
    await mapBounded(names, width, (name) => this.#complete(name, prefilled.get(name)));
    // The full copies of newly cooled blobs are deleted with the old version, so their keys have to be here first.
    for (const { version } of this.#attributes.facts.warm)
      await fetchKeys(store, version, this.#version.holders, this.#transfer, this.#version.takesDamage);
    if (this.#version.cut > group.state.cut) await this.#pullLaterNeedles();
    await store.upkeep.run(() => this.#install());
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

  /** Returns the files that an earlier attempt at the same version has left. */
  async #prepareDirectory(): Promise<string[]> {
    const { disk } = this.#store;
    const earlier = await readAttributes(disk, this.#dir).catch(keepDamage);
    if (earlier instanceof DamageError || earlier.sha1 !== this.#attributes.sha1) {
      await ensureDirectory(disk, dirname(this.#dir));
      await disk.remove(this.#dir);
      await disk.makeDirectory(this.#dir);
    }
    await writeSynced(disk, `${this.#dir}/${ATTRIBUTES}`, this.#attributesBytes);
    return disk.list(this.#dir);
  }

  async #prefill(): Promise<Map<string, number[]>> {
    const { group, cut } = this.#version;
    const { runTask } = this.#store;
    const { bytesPerSecond, signal } = this.#transfer.control;
    const lacking = await this.#withScratch(async (scratchDir) => {
      const inputs = await listInputs(this.#store, group, cut, scratchDir);
      return runTask(prefillChunks, { ...inputs, dir: this.#dir }, { bytesPerSecond, signal });
    });
    return new Map(lacking.map((blocks, chunk) => [chunkName(chunk), blocks]));
  }

  /** Fetches what the file lacks. `known` lists the missing blocks of a synced file. If omitted, every block is checked. */
  async #complete(name: string, known?: number[]): Promise<void> {
    if (known?.length === 0) return;
    const hashes = this.#attributes.files[name];
    await withPartialFile(this.#store.disk, `${this.#dir}/${name}`, async (file) => {
      const wanted = known ?? (await stillLacking(file, hashes, allBlocksOf(hashes)));
      this.#transfer.expect(bytesOfBlocks(hashes, wanted));
      const lacking = await fetchBlocks(this.#version, name, hashes, wanted, file, this.#transfer);
      if (lacking.length > 0) {
        if (!this.#version.takesDamage || parseChunkName(name) === undefined) {
          throw new DamageError(`No replica has a valid copy of ${name} of group ${this.#version.group}.`);
        }
        this.#hasTakenDamage = true;
        await fetchDamagedBlocks(this.#version, name, hashes, lacking, file);
      }
      await file.sync();
    });
  }

  async #install(): Promise<void> {
    const store = this.#store;
    const { disk } = store;
    const group = store.groups[this.#version.group];
    await group.settle();
    if (!isWorthAdopting(store, this.#version)) return disk.remove(this.#dir);
    if (this.#hasTakenDamage || this.#attributes.facts.damagedNeedles > 0) await this.#checkNoBetterCopy();
    await disk.remove(`${this.#dir}/scratch`);
    await disk.syncDirectory(this.#dir);
    store.stamps.observe(this.#version.cut);
    await group.install(this.#dir);
    if (this.#hasTakenDamage) group.state.hasDamage = true;
    await store.hotOf(group.number).sweep(group.number);
  }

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
