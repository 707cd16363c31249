import { relative } from "node:path";
import type { JobControl } from "../engine/concurrency/pace.ts";
import { DamageError, isReadFault, keepDamage } from "../engine/errors.ts";
import { groupDir, identityPath, indexDir, versionLogPath } from "../engine/file-names.ts";
import type { HotEntry } from "../engine/hot/index-records.ts";
import { saltOf } from "../engine/hot/volume-format.ts";
import { readIdentity } from "../engine/identity.ts";

import { isLive } from "../engine/needle/summary.ts";
import type { Store } from "../engine/store.ts";
import { isVersionLost } from "../engine/version/group.ts";
import { readVersionLog } from "../engine/version/version-log.ts";
import { checkVersionFiles, findLosses } from "./check-version.ts";
import { checkVolume, type VolumeCheck } from "./check-volume.ts";
import { DamageReport, lostBlob } from "./report.ts";

export interface VerifyOptions extends JobControl {
  /** All of them, if not given. */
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
  const lanes = new Set(groups.map((group) => group % store.identity.lanes));
  let bytes = 0;
  for (const group of groups) bytes += store.groups[group].state.version?.dataBytes ?? 0;
  for (const { state } of store.hot.volumes.all()) if (lanes.has(state.lane)) bytes += state.indexedBytes;
  return bytes;
}

/** Reads everything and changes nothing. Merges get their turn between one group or lane and the next. */
export async function verify(store: Store, options: VerifyOptions): Promise<DamageReport> {
  const verification = new Verification(store, options);
  const groups = groupsOf(store, options.groups);
  await verification.checkIdentity();
  for (const [lane, ofLane] of Map.groupBy(groups, (group) => group % store.identity.lanes)) {
    await store.upkeep.run(() => verification.checkLane(lane, ofLane));
  }
  const { files, lossyGroups } = verification.report;
  for (const group of groups) {
    await store.upkeep.run(async () => {
      await verification.checkGroup(group);
      store.groups[group].state.hasDamage = lossyGroups.has(group) || files.some((damaged) => damaged.group === group);
    });
  }
  return verification.report;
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
    const { disk, dataDir } = this.#store.options;
    if ((await readIdentity(disk, dataDir).catch(keepDamage)) instanceof DamageError) {
      this.report.files.push({ file: this.#relative(identityPath(dataDir)), problem: "missing or damaged" });
    }
  }

  async checkLane(lane: number, groups: number[]): Promise<void> {
    const { hot, identity, options } = this.#store;
    const damaged = new Map<number, VolumeCheck["stretches"]>();
    let outdated: DamageError | undefined;
    for (const { state, path } of hot.volumes.all()) {
      // A crash may have come between the removal of an empty volume and the checkpoint that would have said so.
      const isSpent = state.closed && state.liveBytes === 0 && state.gaps.length === 0;
      if (state.lane !== lane) continue;
      const order = { path, salt: saltOf(identity.storeId, state.number), indexedBytes: state.indexedBytes };
      const { problem, stretches } = await options.runTask(checkVolume, order, this.#control);
      const place = { file: this.#relative(path), volume: state.number };
      if (problem && !(isSpent && problem === "missing")) this.report.files.push({ ...place, problem });
      if (stretches.length > 0) damaged.set(state.number, stretches);
      if (state.gaps.length > 0 && stretches.length === 0)
        outdated = new DamageError("It has a gap where the volume is sound again.");
      for (const [offsetBytes, lengthBytes] of stretches.length > 0 ? state.gaps : []) {
        this.report.gaps.push({
          ...place,
          problem: `${lengthBytes} bytes at ${offsetBytes} held blobs whose names are lost`,
        });
      }
    }

    // A store that may not write has rebuilt its index on the side, and the one on disk is as broken as it was.
    const atStart = options.access === "read" ? hot.rebuiltFor : undefined;
    const damage = (await this.#checkEntries(groups, damaged).catch(keepDamage)) ?? atStart ?? outdated;
    const file = this.#relative(indexDir(options.dataDir));
    if (damage && !this.report.files.some((known) => known.file === file)) {
      this.report.files.push({ file, problem: damage.message });
    }
  }

  async checkGroup(group: number): Promise<void> {
    const { disk, dataDir, runTask } = this.#store.options;
    const { state, versionDir: dir } = this.#store.groups[group];
    if (isVersionLost(state)) {
      const file = this.#relative(groupDir(dataDir, group));
      this.report.gaps.push({ file, group, problem: "the group's latest version is missing" });
      this.report.lossyGroups.add(group);
      return;
    }
    if (!dir) return;

    const logPath = versionLogPath(dataDir, group);
    if ((await readVersionLog(disk, logPath)).damage) {
      this.report.files.push({ file: this.#relative(logPath), group, problem: "missing or damaged" });
    }
    const { faults, mayHaveLosses } = await runTask(checkVersionFiles, { dir }, this.#control);
    for (const { name, problem } of faults)
      this.report.files.push({ file: this.#relative(`${dir}/${name}`), group, problem });
    if (mayHaveLosses) await this.#nameLosses(group, dir);
  }

  async #checkEntries(groups: number[], damaged: Map<number, VolumeCheck["stretches"]>): Promise<undefined> {
    const { hot, options } = this.#store;
    await hot.index.checkInPlace();
    for (const group of groups) {
      for await (const entries of hot.index.walk(group)) {
        for (const entry of entries) {
          const end = entry.offsetBytes + entry.needleBytes;
          const isSuspect = damaged.get(entry.volume)?.some(([from, to]) => from < end && to > entry.offsetBytes);
          if (isSuspect && (await this.#isLost(entry))) {
            this.report.addLostHot(group, entry);
          }
        }
        await options.clock.sleep(0);
      }
    }
  }

  async #isLost({ id }: HotEntry): Promise<boolean> {
    const { hot, options } = this.#store;
    const entry = hot.find(this.#store.locate(id));
    if (!entry || !isLive(entry, options.clock.nowMs())) return false;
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
    const { runTask, clock, sortRunBytes } = store.options;
    const order = {
      dir,
      cut: store.groups[group].state.cut,
      group,
      chunks: store.identity.chunks,
      nowMs: clock.nowMs(),
    };
    const { losses, unlisted, gaps } = await this.#options.withScratch((scratchDir) =>
      runTask(findLosses, { ...order, scratchDir, runBytes: sortRunBytes }, this.#control),
    );
    for (const loss of losses) {
      const isSuperseded = loss.id !== undefined && !store.needsIndexRebuild && store.hot.find(store.locate(loss.id));
      if (!isSuperseded) this.report.addLost(lostBlob(group, loss));
    }
    this.report.lostCount += unlisted;
    for (const [first, last] of gaps) {
      const range = [first, last].map((prefix) => prefix.toString(16).padStart(8, "0")).join(" to ");
      this.report.gaps.push({
        file: this.#relative(dir),
        group,
        problem: `blobs with keys from ${range} are lost with their names`,
      });
      this.report.lossyGroups.add(group);
    }
  }

  #relative(path: string): string {
    return relative(this.#store.options.dataDir, path);
  }
}
