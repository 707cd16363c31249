import { Mutex } from "../../engine/concurrency/mutex.ts";
import { createPace } from "../../engine/concurrency/pace.ts";
import { PartSweep } from "../blobs/large/part-sweep.ts";
import { applyLifecycles } from "../blobs/lifecycle.ts";
import type { Storage } from "../blobs/storage.ts";
import type { Loops } from "./loops.ts";
import type { Topology } from "./topology.ts";

const TICK_MS = 1000;
const SHORTEST_REST_MS = 15_000;
/** A round takes at most a twentieth of the time. */
const REST_A_ROUND = 20;

/** Deletes what nobody has deleted by name: blobs that a lifecycle rule has expired, and pieces that no blob has. */
export class Sweeper {
  readonly #storage: Storage;
  readonly #parts: PartSweep;
  readonly #turn = new Mutex();
  #abandonAfterMs?: number;

  constructor(storage: Storage) {
    this.#storage = storage;
    this.#parts = new PartSweep(storage.blobs, storage.large);
  }

  /** In a cluster, the host that leads the first group does it for all. */
  start(loops: Loops, topology: Topology, abandonAfterMs: number): void {
    const { clock } = this.#storage.blobs;
    this.#abandonAfterMs = abandonAfterMs;
    let ticksLeft = SHORTEST_REST_MS / TICK_MS;
    loops.repeat(TICK_MS, "sweep", async () => {
      if (--ticksLeft > 0 || !topology.leads(0)) return;
      const startMs = clock.monotonicMs();
      try {
        await this.run(loops.signal);
      } finally {
        const restMs = Math.min(REST_A_ROUND * (clock.monotonicMs() - startMs), 24 * 3600_000);
        ticksLeft = Math.max(SHORTEST_REST_MS, restMs) / TICK_MS;
      }
    });
  }

  run(signal: AbortSignal | undefined): Promise<void> {
    const pace = createPace(this.#storage.blobs.clock, { signal });
    return this.#turn.run(async () => {
      try {
        await applyLifecycles(this.#storage, pace);
      } finally {
        await this.#parts.run({ abandonAfterMs: this.#abandonAfterMs, pace });
      }
    });
  }
}
