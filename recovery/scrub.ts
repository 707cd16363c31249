import type { JobControl } from "../engine/concurrency/pace.ts";
import { decodeDocument, encodeDocument } from "../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../engine/disk/whole-file.ts";
import { DamageError, ignoreDiskError, keepDamage } from "../engine/errors.ts";
import { scrubPath } from "../engine/file-names.ts";
import { saltOf } from "../engine/hot/volume-format.ts";
import type { Store } from "../engine/store.ts";
import { checkVersionFiles } from "./check-version.ts";
import { checkVolume } from "./check-volume.ts";

const SAVE_EVERY_MS = 60_000;

/** The `scrub` file, so that restarts neither put a scrub off nor start it over. */
export interface ScrubState {
  /** When the last scrub began. A new store counts its creation as one. */
  startedMs: number;
  /** Of the scrub under way: lanes come first, then groups. Null between scrubs. */
  nextStep: number | null;
}

/**
 * Reads everything on a schedule, and names the groups that need a closer look. It holds no lock, so a slow scrub delays
 * no merge or repair; what has been replaced under it is passed over.
 */
export class Scrub {
  readonly #store: Store;
  readonly #onSuspect: (group: number) => void;
  #state?: ScrubState;

  constructor(store: Store, onSuspect: (group: number) => void) {
    this.#store = store;
    this.#onSuspect = onSuspect;
  }

  /** Returns true if it has finished a scrub. */
  async runIfDue(everyMs: number, control: JobControl): Promise<boolean> {
    const { identity, options } = this.#store;
    this.#state ??= await this.#load();
    const state = this.#state;
    if (state.nextStep === null) {
      if (Math.abs(options.clock.nowMs() - state.startedMs) < everyMs) return false;
      state.startedMs = options.clock.nowMs();
      state.nextStep = 0;
    }
    try {
      for (let savedMs = state.startedMs; state.nextStep < identity.lanes + identity.groups; state.nextStep++) {
        const step = state.nextStep;
        await (step < identity.lanes
          ? this.#checkLane(step, control)
          : this.#checkGroup(step - identity.lanes, control));
        if (options.clock.nowMs() - savedMs < SAVE_EVERY_MS) continue;
        savedMs = options.clock.nowMs();
        await this.#save(state);
      }
      state.nextStep = null;
      return true;
    } finally {
      await this.#save(state);
    }
  }

  async #load(): Promise<ScrubState> {
    const { disk, dataDir, clock } = this.#store.options;
    const reading = readWhole(disk, scrubPath(dataDir), 4096).then((bytes) =>
      decodeDocument<ScrubState>("scrub", bytes),
    );
    const stored = await reading.catch(keepDamage);
    return stored instanceof DamageError ? this.#save({ startedMs: clock.nowMs(), nextStep: null }) : stored;
  }

  async #save(state: ScrubState): Promise<ScrubState> {
    const { disk, dataDir } = this.#store.options;
    await replaceWhole(disk, scrubPath(dataDir), encodeDocument("scrub", state)).catch(ignoreDiskError);
    return state;
  }

  async #checkLane(lane: number, control: JobControl): Promise<void> {
    const { hot, identity, options } = this.#store;
    for (const { state, path } of hot.volumes.all().filter((volume) => volume.state.lane === lane)) {
      const order = { path, salt: saltOf(identity.storeId, state.number), indexedBytes: state.indexedBytes };
      const { stretches } = await options.runTask(checkVolume, order, control);
      if (stretches.length === 0 || !hot.volumes.has(state.number)) continue;
      for (let group = lane; group < identity.groups; group += identity.lanes) this.#onSuspect(group);
    }
  }

  async #checkGroup(number: number, control: JobControl): Promise<void> {
    const group = this.#store.groups[number];
    const { state, versionDir: dir } = group;
    if (!dir) return;
    const { faults } = await this.#store.options.runTask(checkVersionFiles, { dir }, control);
    if (faults.length > 0 && group.state === state) this.#onSuspect(number);
  }
}
