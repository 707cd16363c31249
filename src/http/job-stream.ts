/**
 * Answers a long job, such as a merge, with a stream of JSON lines. A progress line is sent twice a second, because a proxy
 * would cut a silent connection. The last line has the result or the error.
 */

import { BusyError, InputError, StoreError } from "../../engine/errors.ts";
import type { Progress, Watcher } from "../host/operations/requests.ts";
import type { Reply } from "../net/exchange.ts";

const PROGRESS_EVERY_MS = 500;
const MOST_JOBS = 16;

/** One line of a job's answer. */
export type JobLine<Result> = { progress: Progress } | { result: Result } | { error: string; usage: boolean };

export class JobStreams {
  readonly #running = new Map<AbortController, Promise<unknown>>();

  /** Starts the job and streams its progress. The job is cancelled if its client disconnects. */
  respond<Result>(job: (watcher: Watcher) => Promise<Result>): Reply {
    if (this.#running.size >= MOST_JOBS) throw new BusyError("Too many jobs are under way.");
    const cancelling = new AbortController();
    let progress: Progress = { done_bytes: 0, total_bytes: 0 };
    let last: JobLine<Result> | undefined;
    let wake = (): void => {};
    const onProgress = (latest: Progress): void => {
      progress = latest;
    };
    const finished = job({ signal: cancelling.signal, onProgress })
      .then((result) => ({ result }), lineOfFailure)
      .then((line) => {
        last = line;
        this.#running.delete(cancelling);
        wake();
      });
    this.#running.set(cancelling, finished);

    const bytesOf = (line: JobLine<Result>): Buffer => Buffer.from(`${JSON.stringify(line)}\n`);
    async function* lines(): AsyncGenerator<Buffer> {
      do {
        yield bytesOf({ progress });
        if (last) break;
        await new Promise<void>((resolve) => {
          wake = resolve;
          setTimeout(resolve, PROGRESS_EVERY_MS);
        });
      } while (!last);
      yield bytesOf(last);
    }
    // The second header makes nginx pass each line on at once.
    const headers = { "content-type": "application/x-ndjson", "x-accel-buffering": "no" };
    const body = { [Symbol.asyncIterator]: lines, close: () => cancelling.abort(), marksItsEnd: true };
    return { status: 200, headers, body };
  }

  async cancelAll(): Promise<void> {
    for (const cancelling of this.#running.keys()) cancelling.abort();
    await Promise.all(this.#running.values());
  }
}

/** The last line of a job that has failed. A bug is rethrown, and stops the process. */
function lineOfFailure(error: unknown): { error: string; usage: boolean } {
  if (!(error instanceof StoreError)) throw error;
  return { error: error.message, usage: error instanceof InputError };
}
