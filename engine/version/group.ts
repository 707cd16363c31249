/**
 * Owns a group's directory, and switches the group from one version to the next. A new version is renamed into place only when
 * its files are synced. Then the directory is synced, the version is recorded in `global_version`, and readers are switched to
 * it. The old version is removed last, after its readers have left, so a crash at any point leaves a complete version for
 * `load` to find. If the version that should be there is lost, the group reports damage instead of serving an older one.
 */
import { Holds } from "../concurrency/holds.ts";
import { Mutex } from "../concurrency/mutex.ts";
import type { FileCache } from "../disk/file-cache.ts";
import { ensureDirectory } from "../disk/whole-file.ts";
import { DamageError, DiskError, keepDamage } from "../errors.ts";
import {
  displaced,
  groupDir,
  isTemporary,
  isVersionDirName,
  stagingDir,
  temporary,
  versionLogPath,
} from "../file-names.ts";
import { higher, type Stamp, ZERO_STAMP } from "../needle/stamp.ts";
import { readAttributes, type StoredAttributes, versionNameOf } from "./attributes.ts";
import { findCandidates, type GroupPlace } from "./candidates.ts";
import { type RunPlace, runsOf } from "./run-list.ts";
import { Version } from "./version.ts";
import { commitVersion, readVersionLog, type VersionRecord } from "./version-log.ts";

export interface GroupContext extends GroupPlace {
  files: FileCache;
  readOnly: boolean;
  /** Is called in the same step as each change of what the group serves. */
  onServed?(group: number): void;
}

/** What a group serves. It is replaced as a whole, so a reader never sees one version's cut with another's needles. */
export interface GroupState {
  /** Every needle stamped at or before the cut is in the version, or is dead. */
  cut: Stamp;
  /** The best version on disk. Its cut is below the group's only if the right version has been lost. */
  onDisk?: { name: string; cut: Stamp; runs: RunPlace[] };
  version?: Version;
  /** Set if the group should have a version and it cannot be loaded. No blob is then known to be absent. */
  damage?: DamageError;
  /** Files of the version that were not there when it was loaded. */
  missingFiles?: string[];
  /** True if the last check of the group's files or hot needles has found damage. */
  hasDamage?: boolean;
  /** True if the last check has found that the damage has cost blobs. */
  hasLosses?: boolean;
  damagedFiles?: string[];
  /** The digest of the group's hot entries at the last check. A write since then may have replaced what was damaged. */
  lookedAtDigest?: bigint;
  /** Set by a reader that has met damage in the version's index files, which a rewrite would repair. */
  needsRewrite?: boolean;
  /** The version's record in `global_version`, which may still have to be written. */
  record?: VersionRecord;
}

/** True if no repair on this host can bring the group's version back. */
export function isVersionLost({ damage, onDisk, cut }: GroupState): boolean {
  return damage !== undefined && onDisk?.cut !== cut;
}

/** Whether the group is known to have damage. Until the group has been checked, this goes by what its merge recorded. */
export function hasDamage(state: GroupState): boolean {
  return state.hasDamage === true || state.needsRewrite === true || hasLosses(state);
}

/** Whether anything at all is known to be wrong with the version. Its runs are then not passed on to the next one. */
export function hasKnownDamage(state: GroupState): boolean {
  const { missingFiles = [], version } = state;
  return hasDamage(state) || missingFiles.length > 0 || (version?.facts.gaps.length ?? 0) > 0;
}

export function hasLosses({ damage, hasLosses: wereFound, version }: GroupState): boolean {
  return damage !== undefined || (wereFound ?? (version?.facts.damagedNeedles ?? 0) > 0);
}

/**
 * Whether the version has all its files and records no losses. If not, any other version in the directory is kept, because it
 * may be a backup that someone has put there.
 */
function isWhole({ version, missingFiles = [] }: GroupState): boolean {
  return version?.facts.damagedNeedles === 0 && version.facts.gaps.length === 0 && missingFiles.length === 0;
}

function recordOf({ facts, sha1 }: StoredAttributes): VersionRecord {
  return { digest: facts.digest, cut: facts.cut, attributesSha1: sha1 };
}

/** One group's directory and current version. Only one change to it may be under way at a time. */
export class Group {
  readonly number: number;
  /** Held by whatever fetches a version of this group. It is taken before the store's `upkeep`, never after. */
  readonly fetching = new Mutex();
  /** Whether a fetch may have left files in `incoming/` since this process started, or since it last deleted the group. */
  mayHaveIncoming = false;
  #context: GroupContext;
  #dir: string;
  #state: GroupState = { cut: ZERO_STAMP };
  #listings = new Holds();
  #isUnsettled = false;
  #isInstalling = false;

  constructor(context: GroupContext, number: number) {
    this.#context = context;
    this.number = number;
    this.#dir = groupDir(context.dataDir, number);
  }

  get state(): GroupState {
    return this.#state;
  }

  /** Holds the current state. Until `release`, its version stays open, and the hot entries above its cut are not swept. */
  hold(): { state: GroupState; release(): void } {
    const holds = this.#listings;
    holds.take();
    return { state: this.#state, release: () => holds.release() };
  }

  /** The best version on disk, as a merge reads it. */
  get base(): { dir: string; cut: Stamp } | undefined {
    const { onDisk } = this.#state;
    return onDisk && { dir: `${this.#dir}/${onDisk.name}`, cut: onDisk.cut };
  }

  get versionDir(): string | undefined {
    return this.base?.dir;
  }

  /** Serves the best version on disk, and finishes or undoes the merge that a crash or an error has cut short. */
  async load(): Promise<void> {
    const { disk, dataDir, files, readOnly } = this.#context;
    const names = await disk.list(this.#dir);
    const { records } = await readVersionLog(disk, versionLogPath(dataDir, this.number));
    const candidates = await findCandidates(this.#context, this.number, names, records);
    const best = candidates.at(0);
    const cut = higher(records.at(-1)?.cut ?? ZERO_STAMP, this.#state.cut);

    if (!best || best.cut < cut) {
      const isLost = best !== undefined || cut !== ZERO_STAMP;
      await this.#serve(
        isLost ? this.#lostState(cut, best && { name: best.name, cut: best.cut, runs: best.runs }) : { cut },
      );
    } else if (best.attributes instanceof DamageError) {
      await this.#serve({
        cut: best.cut,
        onDisk: { name: best.name, cut: best.cut, runs: best.runs },
        damage: best.attributes,
      });
    } else {
      const dirName = readOnly ? best.name : await this.#restoreName(best.name);
      const loaded = await Version.load(disk, files, `${this.#dir}/${dirName}`, best.attributes).catch(keepDamage);
      const present = await disk.list(`${this.#dir}/${dirName}`);
      const missingFiles = Object.keys(best.attributes.files).filter((name) => !present.includes(name));
      const state = {
        cut: best.cut,
        onDisk: { name: dirName, cut: best.cut, runs: best.runs },
        record: recordOf(best.attributes),
        missingFiles,
      };
      await this.#serve(loaded instanceof DamageError ? { ...state, damage: loaded } : { ...state, version: loaded });
    }
    if (readOnly || names.length === 0) return;

    this.#isUnsettled = true;
    try {
      await this.#commitAndTidy(candidates.length > 1 || records.at(-1)?.cut !== this.#state.cut, isWhole(this.#state));
    } catch (error) {
      // A full disk must still start and serve.
      if (!(error instanceof DiskError && error.isFull)) throw error;
    }
  }

  /** Moves the group to another data directory. It serves the copy that is there, or starts empty if `isBlank`. */
  async relocate(dataDir: string, isBlank: boolean): Promise<void> {
    this.#context = { ...this.#context, dataDir };
    this.#dir = groupDir(dataDir, this.number);
    this.#isUnsettled = !isBlank;
    await (isBlank ? this.#serve({ cut: ZERO_STAMP }) : this.load());
  }

  /** The data directory that holds the group. */
  get dataDir(): string {
    return this.#context.dataDir;
  }

  /** Marks the version as lost if its cut is below `cut`, up to which the hot tier has already dropped its needles. */
  async expectCut(cut: Stamp): Promise<void> {
    if (cut > this.#state.cut) await this.#serve(this.#lostState(cut, this.#state.onDisk));
  }

  /** After a change that failed half-way, finds out which version the disk holds. */
  async settle(): Promise<void> {
    if (this.#isUnsettled) await this.load();
  }

  /** Makes an empty staging directory. */
  async stage(): Promise<string> {
    const { disk, dataDir } = this.#context;
    await this.settle();
    await ensureDirectory(disk, this.#dir);
    await this.unstage();
    await disk.makeDirectory(stagingDir(dataDir, this.number));
    return stagingDir(dataDir, this.number);
  }

  unstage(): Promise<void> {
    return this.#context.disk.remove(stagingDir(this.#context.dataDir, this.number));
  }

  /** Switches to the version in `staging`, whose files must be synced. It returns when no reader holds the old version. */
  async install(staging: string): Promise<void> {
    this.#isInstalling = true;
    try {
      await this.#install(staging);
    } finally {
      this.#isInstalling = false;
    }
  }

  /** True during `install`, when a path in the group's directory may be missing or belong to the next version. */
  get isInstalling(): boolean {
    return this.#isInstalling;
  }

  async #install(staging: string): Promise<void> {
    const { disk, dataDir, files } = this.#context;
    const attributes = await readAttributes(disk, staging);
    const dirName = versionNameOf(attributes.facts);
    const dir = `${this.#dir}/${dirName}`;
    const version = await Version.load(disk, files, staging, attributes, {
      servedFrom: dir,
      previous: this.#state.version,
    });

    this.#isUnsettled = true;
    // A version's name does not depend on its cut, so a rewritten or repaired version can have its predecessor's name.
    if ((await disk.list(this.#dir)).includes(dirName)) {
      await this.#state.version?.pin();
      await this.#discard(displaced(dirName));
      await disk.rename(dir, displaced(dir));
    }
    await disk.rename(staging, dir);
    // Without this sync, a power cut could keep the commit and lose the rename.
    await disk.syncDirectory(this.#dir);
    const record = recordOf(attributes);
    await commitVersion(disk, versionLogPath(dataDir, this.number), record);

    await this.#serve({
      cut: record.cut,
      onDisk: { name: dirName, cut: record.cut, runs: runsOf(attributes.facts) },
      version,
      record,
    });
    await this.#commitAndTidy(false, true);
  }

  async close(): Promise<void> {
    await this.#listings.drained();
    await this.#state.version?.close();
  }

  #lostState(cut: Stamp, onDisk: GroupState["onDisk"]): GroupState {
    return {
      cut,
      onDisk,
      damage: new DamageError(`The latest version of group ${this.number} is missing from ${this.#dir}.`),
    };
  }

  async #serve(state: GroupState): Promise<void> {
    const previous = this.#state.version;
    const holds = this.#listings;
    this.#state = state;
    this.#context.onServed?.(this.number);
    this.#listings = new Holds();
    await holds.drained();
    await previous?.close();
  }

  /** Moves a displaced version back, over the successor that was never committed. */
  async #restoreName(name: string): Promise<string> {
    const plain = name.slice(0, 8);
    if (name === plain) return name;
    await this.#discard(plain);
    await this.#context.disk.rename(`${this.#dir}/${name}`, `${this.#dir}/${plain}`);
    return plain;
  }

  /** Commits the served version and removes temporary files. With `dropsOthers`, it then removes the other versions. */
  async #commitAndTidy(mayBeUnsynced: boolean, dropsOthers: boolean): Promise<void> {
    const { disk, dataDir } = this.#context;
    const { record, onDisk } = this.#state;
    for (const name of (await disk.list(this.#dir)).filter(isTemporary)) await disk.remove(`${this.#dir}/${name}`);
    if (mayBeUnsynced) await disk.syncDirectory(this.#dir);
    if (record) await commitVersion(disk, versionLogPath(dataDir, this.number), record);
    for (const name of dropsOthers ? (await disk.list(this.#dir)).filter(isVersionDirName) : []) {
      if (name !== onDisk?.name) await this.#discard(name);
    }
    this.#isUnsettled = false;
  }

  async #discard(name: string): Promise<void> {
    const { disk } = this.#context;
    if (!(await disk.list(this.#dir)).includes(name)) return;
    const trash = temporary(`${this.#dir}/${name}`);
    await disk.remove(trash);
    // Rename first, so that a crash cannot leave half a version under a version's name.
    await disk.rename(`${this.#dir}/${name}`, trash);
    await disk.syncDirectory(this.#dir);
    await disk.remove(trash);
  }
}
