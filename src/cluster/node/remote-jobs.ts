/**
 * Runs work on another member that may take longer than a message's timeout, such as a merge. The asker repeats one call with
 * the same request id until the job is done. The other member starts the job on the first call, and answers each call within a
 * second.
 */

import type { Clock } from "../../../engine/clock.ts";
import { HUNG_MS } from "../../../engine/drives/disk-watch.ts";
import { CancelledError, StoreError } from "../../../engine/errors.ts";
import type { Job, JobOutcome, ResultOf } from "../wire/calls.ts";
import { Once } from "../wire/once.ts";
import { type Node, stallOf } from "./node.ts";

const WAIT_MS = 1000;
const MOST_RUNNING = 64;
const MOST_KEPT = 256;

/** Runs a job on the member, and waits until it is done. Throws if the member's disk has been stalled for `patienceMs`. */
export async function runJobOn(
  node: Node,
  member: number,
  job: Job,
  signal?: AbortSignal,
  patienceMs = HUNG_MS,
): Promise<JobOutcome> {
  const request = node.newRequestId();
  for (;;) {
    const { isDone, ...outcome } = await node.members[member].call("job", { request, job });
    if (isDone) return outcome;
    const stall = stallOf(node, member, patienceMs);
    if (stall) throw stall;
    if (signal?.aborted) throw new CancelledError("The job was stopped before it was done.");
  }
}

export class Jobs {
  readonly #clock: Clock;
  readonly #run: (job: Job) => Promise<JobOutcome>;
  readonly #once = new Once<JobOutcome>(MOST_RUNNING, MOST_KEPT);

  constructor(clock: Clock, run: (job: Job) => Promise<JobOutcome>) {
    this.#clock = clock;
    this.#run = run;
  }

  answer(request: string, job: Job): Promise<ResultOf<"job">> {
    const running = this.#once.run(request, () => this.#run(job));
    return new Promise((resolve, reject) => {
      const cancelWait = this.#clock.after(WAIT_MS, () => resolve({ isDone: false }));
      void running
        .then(
          (outcome) => resolve({ isDone: true, ...outcome }),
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
