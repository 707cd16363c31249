/**
 * `verify` checks a host's `store` files, volumes, hot indexes and versions, and reports the damaged files and the lost blobs.
 * It repairs nothing, and only notes in each group's state what it has found. It holds `store.upkeep` for one lane or group at
 * a time, so merges can run in between. The warm tier is checked in `../warm/check-warm.ts`.
 */

import { basename } from "node:path";
import type { JobControl } from "../../engine/concurrency/pace.ts";
import type { Drive } from "../../engine/drives/drive.ts";
import { DamageError, isReadFault, keepDamage } from "../../engine/errors.ts";
import { groupDir, identityPath, indexDir, versionLogPath } from "../../engine/file-names.ts";
import type { HotTier } from "../../engine/hot/hot-tier.ts";
import type { HotEntry } from "../../engine/hot/index-records.ts";
import { saltOf } from "../../engine/hot/volume-format.ts";
import { readIdentity } from "../../engine/identity.ts";
import { isLive } from "../../engine/needle/summary.ts";
import type { Store } from "../../engine/store.ts";
import { isVersionLost } from "../../engine/version/group.ts";
import { readVersionLog } from "../../engine/version/version-log.ts";
import { shardBytesOf } from "../../engine/warm/files/shard-file.ts";
import { checkVersionFiles, findLosses } from "./check-version.ts";
import { checkVolume, type VolumeCheck } from "./check-volume.ts";
import { type DamagedFile, DamageReport, lostBlob, relativeIn } from "./report.ts";

export interface VerifyOptions extends JobControl {
  /** The groups to check. The default is all groups. */
  groups?: readonly number[];
  /** Lends an empty directory outside the store. Only a damaged version needs one. */
  withScratch<T>(action: (dir: string) => Promise<T>): Promise<T>;
}

export function groupsOf(store: Store, chosen?: readonly number[]): readonly number[] {
  return chosen ?? store.groups.map((group) => group.number);
}

/** About how many bytes `verify` will read. */
export function bytesToVerify(store: Store, chosen?: readonly number[]): number {
  const groups = groupsOf(store, chosen);
  let bytes = 0;
  for (const group of groups)
    for (const version of store.warm.versionsOf(group))
      bytes += store.warm.shards.of(version).length * shardBytesOf(version);
  for (const { drive, lane, groups: ofLane } of store.lanesOf(groups)) {
    for (const group of ofLane) bytes += store.stateOf(group).version?.dataBytes ?? 0;
    for (const { state } of drive.hot.volumes.all()) if (state.lane === lane) bytes += state.indexedBytes;
  }
  return bytes;
}

export async function verify(store: Store, options: VerifyOptions): Promise<DamageReport> {
  const verification = new Verification(store, options);
  const groups = groupsOf(store, options.groups);
  const digests = new Map(groups.map((group) => [group, store.tallyOf(group).digest]));
  await verification.checkIdentity();
  for (const { drive, lane, groups: ofLane } of store.lanesOf(groups))
    await store.upkeep.run(() => verification.checkLane(drive, lane, ofLane));
  const { files, lossyGroups } = verification.report;
  for (const group of groups) {
    await store.upkeep.run(async () => {
      await verification.checkGroup(group);
      const damagedFiles = files.filter((damaged) => damaged.group === group).map(({ file }) => basename(file));
      Object.assign(store.stateOf(group), {
        damagedFiles,
        hasLosses: lossyGroups.has(group),
        lookedAtDigest: digests.get(group),
        hasDamage: lossyGroups.has(group) || damagedFiles.length > 0,
      });
    });
  }
  return verification.report;
}

/** Where a volume may have lost needles. */
interface Suspects {
  place: Omit<DamagedFile, "problem">;
  stretches: VolumeCheck["stretches"];
  hollow: Set<number>;
}

class Verification {
  readonly report = new DamageReport();
  readonly #store: Store;
  readonly #options: VerifyOptions;
  readonly #control: JobControl;

  constructor(store: Store, options: VerifyOptions) {
    this.#store = store;
    this.#options = options;
    const onBytes = (bytes: number): void => {
      this.report.checkedBytes += bytes;
      options.onBytes?.(bytes);
    };
    this.#control = { ...options, onBytes };
  }

  async checkIdentity(): Promise<void> {
    for (const { path: disk, failure } of this.#store.drives.all) {
      if (failure !== undefined) this.report.gaps.push({ file: disk, disk, problem: `the disk ${failure}` });
      else if ((await readIdentity(this.#store.disk, disk).catch(keepDamage)) instanceof DamageError)
        this.report.files.push({
          file: relativeIn(this.#store, identityPath(disk)),
          disk,
          problem: "missing or damaged",
        });
    }
  }

  async checkLane({ hot, path: disk }: Drive, lane: number, groups: number[]): Promise<void> {
    const { identity, runTask, access } = this.#store;
    const suspects = new Map<number, Suspects>();
    let outdated: DamageError | undefined;
    for (const { state, path } of hot.volumes.all()) {
      // A crash may have come between the removal of an empty volume and the checkpoint that would have said so.
      const isSpent = state.closed && state.liveBytes === 0 && state.gaps.length === 0;
      if (state.lane !== lane) continue;
      const order = { path, salt: saltOf(identity.storeId, state.number), indexedBytes: state.indexedBytes };
      const { problem, stretches, hollow } = await runTask(checkVolume, order, this.#control);
      const place = { file: relativeIn(this.#store, path), disk, volume: state.number };
      if (problem && !(isSpent && problem === "missing")) this.report.files.push({ ...place, problem });
      suspects.set(state.number, { place, stretches, hollow: new Set(hollow.map(([, offsetBytes]) => offsetBytes)) });
      if (state.gaps.length > 0 && stretches.length === 0)
        outdated = new DamageError("The hot index records a gap in a volume that is now valid.");
      for (const [offsetBytes, lengthBytes] of stretches.length > 0 ? state.gaps : []) {
        this.report.gaps.push({
          ...place,
          problem: `${lengthBytes} bytes at ${offsetBytes} held blobs whose names are lost`,
        });
      }
    }

    // A read-only store has rebuilt its index in another place, so the index on disk is still damaged.
    const atStart = access === "read" ? hot.rebuiltFor : undefined;
    const damage = (await this.#checkEntries(hot, groups, suspects).catch(keepDamage)) ?? atStart ?? outdated;
    const file = relativeIn(this.#store, indexDir(disk));
    if (damage && !this.report.files.some((known) => known.file === file)) {
      this.report.files.push({ file, disk, problem: damage.message });
    }
  }

  async checkGroup(group: number): Promise<void> {
    if (this.#store.isDown(group)) return;
    const { disk, runTask } = this.#store;
    const { state, dataDir, versionDir: dir } = this.#store.groups[group];
    if (isVersionLost(state)) {
      const file = relativeIn(this.#store, groupDir(dataDir, group));
      this.report.gaps.push({ file, group, problem: "the group's latest version is missing" });
      this.report.lossyGroups.add(group);
      return;
    }
    if (!dir) return;

    const logPath = versionLogPath(dataDir, group);
    if ((await readVersionLog(disk, logPath)).damage) {
      this.report.files.push({ file: relativeIn(this.#store, logPath), group, problem: "missing or damaged" });
    }
    const { faults, mayHaveLosses } = await runTask(checkVersionFiles, { dir }, this.#control);
    for (const { name, problem } of faults)
      this.report.files.push({ file: relativeIn(this.#store, `${dir}/${name}`), group, problem });
    if (mayHaveLosses) await this.#nameLosses(group, dir);
  }

  async #checkEntries(hot: HotTier, groups: number[], suspects: Map<number, Suspects>): Promise<undefined> {
    const { clock } = this.#store;
    await hot.index.checkInPlace();
    for (const group of groups) {
      for await (const entries of hot.index.walk(group)) {
        for (const entry of entries) {
          const end = entry.offsetBytes + entry.needleBytes;
          const volume = suspects.get(entry.volume);
          const isHollow = volume?.hollow.has(entry.offsetBytes);
          const isSuspect = isHollow || volume?.stretches.some(([from, to]) => from < end && to > entry.offsetBytes);
          if (!volume || !isSuspect || !(await this.#isLost(hot, entry))) continue;
          this.report.addLostHot(group, entry);
          if (isHollow && !this.report.files.some(({ file }) => file === volume.place.file))
            this.report.files.push({ ...volume.place, problem: `zeros in a live needle at byte ${entry.offsetBytes}` });
        }
        await clock.sleep(0);
      }
    }
  }

  async #isLost(hot: HotTier, { id }: HotEntry): Promise<boolean> {
    const entry = hot.find(this.#store.locate(id));
    if (!entry || !isLive(entry, this.#store.time.reachedMs())) return false;
    try {
      await hot.read(entry, "all");
      return false;
    } catch (error) {
      if (error instanceof DamageError || isReadFault(error)) return true;
      throw error;
    }
  }

  async #nameLosses(group: number, dir: string): Promise<void> {
    const store = this.#store;
    const { runTask, sortRunBytes } = store;
    const order = {
      dir,
      cut: store.stateOf(group).cut,
      group,
      chunks: store.identity.chunks,
      nowMs: store.time.reachedMs(),
    };
    const { losses, unlisted, gaps } = await this.#options.withScratch((scratchDir) =>
      runTask(findLosses, { ...order, scratchDir, runBytes: sortRunBytes }, this.#control),
    );
    for (const loss of losses) {
      const isSuperseded =
        loss.id !== undefined && !store.needsIndexRebuild && store.hotOf(group).find(store.locate(loss.id));
      if (!isSuperseded) this.report.addLost(lostBlob(group, loss));
    }
    this.report.lostCount += unlisted;
    const hasUpperRuns = (store.stateOf(group).onDisk?.runs.length ?? 0) > 1;
    const caveat = hasUpperRuns
      ? ". If that loss is accepted, blobs that they had replaced or deleted may come back"
      : "";
    for (const [first, last] of gaps) {
      const range = [first, last].map((prefix) => prefix.toString(16).padStart(8, "0")).join(" to ");
      this.report.gaps.push({
        file: relativeIn(this.#store, dir),
        group,
        problem: `blobs with keys from ${range} are lost with their names${caveat}`,
      });
      this.report.lossyGroups.add(group);
    }
  }
}
