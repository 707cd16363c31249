/**
 * Runs each heavy task in a Worker of its own, so that it does not hold up the event loop. There is no limit here, because the
 * callers have their own: for merges, versions being adopted, scrubs, checks of new shards, and decoders.
 */

import type { JobControl } from "../../../engine/concurrency/pace.ts";
import type { Task, TaskRunner } from "../../../engine/concurrency/task.ts";
import { CancelledError, type PackedError, unpackError } from "../../../engine/errors.ts";
import { workerUrl } from "./self.ts";

/** An idle Worker is ended, which returns all the memory that its tasks used. */
const IDLE_MS = 2000;
/** One Worker waits longer, for the next background merge. A new one takes over a second of CPU time to compile its code. */
const SPARE_IDLE_MS = 15_000;

export type ToWorker = "cancel" | { name: string; input: unknown; bytesPerSecond?: number };
export type FromWorker = { bytes: number } | { output: unknown } | { error: PackedError };

export class TaskWorkers {
  readonly #idle = new Map<Worker, Timer>();

  readonly run: TaskRunner = (task, input, control) => this.#run(task, input, control);

  /** Ends the idle Workers. Call it only when no task is running. */
  close(): void {
    for (const worker of this.#idle.keys()) this.#take(worker).terminate();
  }

  #take(worker: Worker): Worker {
    clearTimeout(this.#idle.get(worker));
    this.#idle.delete(worker);
    return worker;
  }

  #endAfter(worker: Worker, idleMs: number): void {
    clearTimeout(this.#idle.get(worker));
    this.#idle.set(
      worker,
      setTimeout(() => this.#take(worker).terminate(), idleMs),
    );
  }

  async #run<Input, Output>({ name }: Task<Input, Output>, input: Input, control: JobControl): Promise<Output> {
    const { bytesPerSecond, signal, onBytes } = control;
    if (signal?.aborted) throw new CancelledError("The job was stopped before it was done.");
    // The Worker that was used last is taken, so that those which are not needed stay idle and end.
    const idle = [...this.#idle.keys()].at(-1);
    const worker = idle ? this.#take(idle) : new Worker(workerUrl(), { smol: true });
    const send = (message: ToWorker): void => worker.postMessage(message);
    const cancel = (): void => send("cancel");
    const outcome = Promise.withResolvers<Output>();
    worker.onerror = ({ message }) => outcome.reject(new Error(`The worker failed: ${message}`));
    worker.onmessage = ({ data }: MessageEvent<FromWorker>) => {
      if ("bytes" in data) onBytes?.(data.bytes);
      else if ("error" in data) outcome.reject(unpackError(data.error));
      else outcome.resolve(data.output as Output);
    };
    signal?.addEventListener("abort", cancel);
    send({ name, input, bytesPerSecond });
    try {
      return await outcome.promise;
    } finally {
      signal?.removeEventListener("abort", cancel);
      const spare = [...this.#idle.keys()].at(-1);
      if (spare) this.#endAfter(spare, IDLE_MS);
      this.#endAfter(worker, SPARE_IDLE_MS);
    }
  }
}
