import { BusyError, InputError, StoreError } from "../../engine/errors.ts";
import type { Progress, Watcher } from "../host/requests.ts";

const PROGRESS_EVERY_MS = 500;
const MOST_JOBS = 16;

/** One line of a job's answer. The last is its result or its error. */
export type JobLine<Result> = { progress: Progress } | { result: Result } | { error: string; usage: boolean };

/** Answers long jobs with a line of JSON twice a second, since a silent connection would be cut. */
export class JobStreams {
  readonly #running = new Map<AbortController, Promise<void>>();

  /** The job is cancelled if its client goes away. */
  respond<Result>(job: (watcher: Watcher) => Promise<Result>): Response {
    if (this.#running.size >= MOST_JOBS) throw new BusyError("Too many jobs are under way.");
    const cancelling = new AbortController();
    let isClientGone = false;
    const stream = new ReadableStream<string>({
      start: (controller) => {
        const send = (line: JobLine<Result>): void => {
          if (!isClientGone) controller.enqueue(`${JSON.stringify(line)}\n`);
        };
        let progress: Progress = { done_bytes: 0, total_bytes: 0 };
        const onProgress = (latest: Progress): void => {
          progress = latest;
        };
        send({ progress });
        const timer = setInterval(() => (controller.desiredSize ?? 0) > 0 && send({ progress }), PROGRESS_EVERY_MS);
        const finished = job({ signal: cancelling.signal, onProgress })
          .then((result) => send({ result }))
          .catch((error) => {
            if (!(error instanceof StoreError)) throw error;
            send({ error: error.message, usage: error instanceof InputError });
          })
          .finally(() => {
            clearInterval(timer);
            this.#running.delete(cancelling);
            if (!isClientGone) controller.close();
          });
        this.#running.set(cancelling, finished);
      },
      cancel: () => {
        isClientGone = true;
        cancelling.abort();
      },
    });
    return new Response(stream, { headers: { "content-type": "application/x-ndjson" } });
  }

  async cancelAll(): Promise<void> {
    for (const cancelling of this.#running.keys()) cancelling.abort();
    await Promise.all(this.#running.values());
  }
}
