/** Work that one member asks of another, and that may outlast any message. */
import type { Clock } from "../../engine/clock.ts";
import { CancelledError, StoreError } from "../../engine/errors.ts";
import type { MergedGroup } from "../host/topology.ts";
import type { Node } from "./node.ts";
import type { Job, ResultOf } from "./wire/calls.ts";
import { Once } from "./wire/once.ts";

const WAIT_MS = 1000;
const MOST_RUNNING = 64;
const MOST_KEPT = 256;

/** Asks until the job is done. */
export async function runJobOn(
  node: Node,
  member: number,
  job: Job,
  signal?: AbortSignal,
): Promise<MergedGroup | undefined> {
  const request = node.newRequestId();
  for (;;) {
    const { isDone, merged } = await node.members[member].call("job", { request, job });
    if (isDone) return merged;
    if (signal?.aborted) throw new CancelledError("The job was stopped before it was done.");
  }
}

export class Jobs {
  readonly #clock: Clock;
  readonly #run: (job: Job) => Promise<MergedGroup | undefined>;
  readonly #once = new Once<MergedGroup | undefined>(MOST_RUNNING, MOST_KEPT);

  constructor(clock: Clock, run: (job: Job) => Promise<MergedGroup | undefined>) {
    this.#clock = clock;
    this.#run = run;
  }

  answer(request: string, job: Job): Promise<ResultOf<"job">> {
    const running = this.#once.run(request, () => this.#run(job));
    return new Promise((resolve, reject) => {
      const cancelWait = this.#clock.after(WAIT_MS, () => resolve({ isDone: false }));
      void running
        .then(
          (merged) => resolve({ isDone: true, merged }),
          (error) => {
            // To the asker, this host's stop is one more way of not answering.
            reject(error instanceof CancelledError ? new StoreError("The replica is stopping.") : error);
          },
        )
        .finally(cancelWait);
    });
  }

  settled(): Promise<void> {
    return this.#once.settled();
  }
}
