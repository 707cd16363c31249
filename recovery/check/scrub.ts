/**
 * The scrub reads all of a host's data on a schedule, and reports the groups in which it finds damage as suspects. It does not
 * hold `store.upkeep`, so a slow scrub delays no merge or repair. Instead, it ignores faults in files that were replaced while
 * it read them. Its progress is saved in the `scrub` file, so a restart neither postpones a scrub nor starts it over.
 */

import type { JobControl } from "../../engine/concurrency/pace.ts";
import { decodeDocument, encodeDocument } from "../../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../../engine/disk/whole-file.ts";
import { DamageError, ignoreDiskError, keepDamage } from "../../engine/errors.ts";
import { ATTRIBUTES, scrubPath } from "../../engine/file-names.ts";
import { saltOf } from "../../engine/hot/volume-format.ts";
import type { Store } from "../../engine/store.ts";
import { checkWarmFiles } from "../warm/check-warm.ts";
import { checkVersionFiles, type FileFault } from "./check-version.ts";
import { checkVolume } from "./check-volume.ts";
import { groupsOf } from "./verify.ts";

const INSTALL_PAUSE_MS = 50;
const SAVE_EVERY_MS = 60_000;

/** The contents of the `scrub` file. */
export interface ScrubState {
  /** When the last scrub began. A new store counts its creation as one. */
  startedMs: number;
  /** The next step of the running scrub, or null between scrubs. There is a step for each lane, and then for each group. */
  nextStep: number | null;
}

export class Scrub {
  readonly #store: Store;
  readonly #onSuspect: (group: number) => void;
  #state?: ScrubState;

  constructor(store: Store, onSuspect: (group: number) => void) {
    this.#store = store;
    this.#onSuspect = onSuspect;
  }

  async isDue(everyMs: number): Promise<boolean> {
    this.#state ??= await this.#load();
    return this.#state.nextStep !== null || Math.abs(this.#store.time.nowMs() - this.#state.startedMs) >= everyMs;
  }

  /** Resumes an interrupted scrub, or starts a new one. */
  async run(control: JobControl): Promise<void> {
    const { identity, clock } = this.#store;
    this.#state ??= await this.#load();
    const state = this.#state;
    if (state.nextStep === null) {
      state.startedMs = this.#store.time.nowMs();
      state.nextStep = 0;
    }
    try {
      for (let savedMs = clock.monotonicMs(); state.nextStep < identity.lanes + identity.groups; state.nextStep++) {
        const step = state.nextStep;
        await (step < identity.lanes
          ? this.#checkLane(step, control)
          : this.#checkGroup(step - identity.lanes, control));
        if (clock.monotonicMs() - savedMs < SAVE_EVERY_MS) continue;
        savedMs = clock.monotonicMs();
        await this.#save(state);
      }
      state.nextStep = null;
    } finally {
      await this.#save(state);
    }
  }

  async #load(): Promise<ScrubState> {
    const { disk } = this.#store;
    const reading = readWhole(disk, scrubPath(this.#store.drives.requireLive()[0].path), 4096).then((bytes) =>
      decodeDocument<ScrubState>("scrub", bytes),
    );
    const stored = await reading.catch(keepDamage);
    return stored instanceof DamageError ? this.#save({ startedMs: this.#store.time.nowMs(), nextStep: null }) : stored;
  }

  async #save(state: ScrubState): Promise<ScrubState> {
    const { disk } = this.#store;
    await replaceWhole(disk, scrubPath(this.#store.drives.requireLive()[0].path), encodeDocument("scrub", state)).catch(
      ignoreDiskError,
    );
    return state;
  }

  /** Checks the lane with this number on every disk. */
  async #checkLane(number: number, control: JobControl): Promise<void> {
    const store = this.#store;
    const { identity, runTask } = store;
    for (const { drive, groups } of store.lanesOf(groupsOf(store)).filter(({ lane }) => lane === number)) {
      const { hot } = drive;
      for (const { state, path } of hot.volumes.all().filter((volume) => volume.state.lane === number)) {
        const order = { path, salt: saltOf(identity.storeId, state.number), indexedBytes: state.indexedBytes };
        const { stretches, hollow } = await runTask(checkVolume, order, control);
        const isLive = ([id, offsetBytes]: [string, number]): boolean => {
          const entry = hot.find(store.locate(id));
          return entry?.volume === state.number && entry.offsetBytes === offsetBytes;
        };
        await hot.preload(hollow.map(([id]) => store.locate(id)));
        if ((stretches.length === 0 && !hollow.some(isLive)) || !hot.volumes.has(state.number)) continue;
        for (const group of groups) this.#onSuspect(group);
      }
    }
  }

  async #checkGroup(number: number, control: JobControl): Promise<void> {
    await checkWarmFiles(this.#store, number, control);
    const group = this.#store.groups[number];
    // A merge may move the runs to a new directory meanwhile. The files that have gone with the old one are checked there.
    let only: string[] | undefined;
    for (let dir = group.versionDir; dir && !this.#store.isDown(number); dir = group.versionDir) {
      const { state } = group;
      const { faults } = await this.#store.runTask(checkVersionFiles, { dir, only }, control);
      if (faults.length === 0) return;
      const hasMoved = group.state !== state || group.isInstalling;
      const isUnread = ({ name, problem }: FileFault): boolean => name === ATTRIBUTES || problem === "missing";
      if (!hasMoved || !faults.every(isUnread)) return this.#onSuspect(number);
      if (faults[0].name !== ATTRIBUTES) only = faults.map(({ name }) => name);
      await this.#store.clock.sleep(INSTALL_PAUSE_MS);
    }
  }
}
