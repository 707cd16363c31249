/**
 * Schedules the sweep, which deletes what no client has deleted by name: blobs that a lifecycle rule has expired, and pieces
 * that belong to no blob. In a cluster, the leader of group 0 sweeps for all members. `PartSweep` and `applyLifecycles` decide
 * what is safe to delete.
 */

import { Mutex } from "../../../engine/concurrency/mutex.ts";
import { createPace } from "../../../engine/concurrency/pace.ts";
import { keepFailure, StoreError } from "../../../engine/errors.ts";
import type { Loops } from "../../background/loops.ts";
import type { Trouble } from "../../background/trouble.ts";
import { PartSweep, type Unswept } from "../../blobs/large/part-sweep.ts";
import { applyLifecycles } from "../../blobs/lifecycle.ts";
import type { Storage } from "../../blobs/storage.ts";
import type { Topology } from "../../cluster/topology.ts";

const TICK_MS = 1000;
const SHORTEST_REST_MS = 15_000;
/** The rest after a round is this many times as long as the round, so sweeping takes about a twentieth of the time at most. */
const REST_PER_ROUND = 20;
/** The longest rest after a round that left work undone, however long that round waited for a replica. */
const RETRY_MS = 60_000;
const NEXT = "Remove the cause. The sweep is tried again by itself.";

export class Sweeper {
  /** What the last round in the background could not do. */
  troubles: Trouble[] = [];
  readonly #storage: Storage;
  readonly #parts: PartSweep;
  readonly #turn = new Mutex();
  #abandonAfterMs?: number;

  constructor(storage: Storage) {
    this.#storage = storage;
    this.#parts = new PartSweep(storage.blobs, storage.large);
  }

  /** Starts sweeping in the background. Rounds run only while this host is the leader of group 0. */
  start(loops: Loops, topology: Topology, abandonAfterMs: number): void {
    const { clock } = this.#storage.blobs;
    this.#abandonAfterMs = abandonAfterMs;
    let ticksLeft = SHORTEST_REST_MS / TICK_MS;
    let hasFailed = false;
    let lastTookMs = 0;
    loops.repeat(TICK_MS, "sweep", async () => {
      if (!topology.leads(0)) this.troubles = [];
      if (--ticksLeft > 0 || !topology.leads(0)) return;
      const startMs = clock.monotonicMs();
      const outcome = await this.run(loops.signal).catch(keepFailure);
      const tookMs = clock.monotonicMs() - startMs;
      // One round that a hung disk has held up says nothing of what the next will cost.
      const costMs = Math.min(tookMs, lastTookMs);
      lastTookMs = tookMs;
      const restMs = Math.min(REST_PER_ROUND * costMs, outcome ? RETRY_MS : 24 * 3600_000);
      ticksLeft = Math.max(SHORTEST_REST_MS, restMs) / TICK_MS;
      this.troubles = outcome && !(outcome instanceof StoreError) ? [waitingPieces(outcome)] : [];
      // A single failure is most often a race with a merge or a restart, so only a second one in a row is reported.
      if (outcome instanceof StoreError && hasFailed)
        this.troubles = [
          { problem: `Lifecycle rules and the sweep of large blobs wait: ${outcome.message}`, next: NEXT },
        ];
      hasFailed = outcome instanceof StoreError;
      if (outcome instanceof StoreError) throw outcome;
    });
  }

  run(signal: AbortSignal | undefined): Promise<Unswept | undefined> {
    const pace = createPace(this.#storage.blobs.clock, { signal });
    return this.#turn.run(async () => {
      const failure = await applyLifecycles(this.#storage, pace).catch(keepFailure);
      const left = await this.#parts.run({ abandonAfterMs: this.#abandonAfterMs, pace });
      if (failure) throw failure;
      return left;
    });
  }
}

function waitingPieces({ uploads, bytes, cause }: Unswept): Trouble {
  const size = `${(bytes / 2 ** 20).toFixed(1)} MiB`;
  return {
    problem: `The space of deleted or replaced large blobs (${uploads}, with ${size}) waits until every replica can confirm that they are gone: ${cause}`,
    next: NEXT,
  };
}
