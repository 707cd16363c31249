/** Tracks a host's long jobs, both background work and commands, so that `status` and the metrics can show their progress. */

import type { Clock } from "../../engine/clock.ts";
import type { JobControl } from "../../engine/concurrency/pace.ts";
import { BusyError, CancelledError } from "../../engine/errors.ts";

export interface JobStatus {
  kind: string;
  /** What the job works on, such as "group 7". */
  subject: string;
  started: string;
  done_bytes: number;
  /** 0 if the total is not known. */
  total_bytes: number;
  /** `percent` and `seconds_left` are null until they are known. The time left is estimated from the rate so far. */
  percent: number | null;
  seconds_left: number | null;
}

interface JobOrder {
  kind: string;
  subject?: string;
  /** A function is for a total that may become known only after the start. It is asked again for as long as it gives 0. */
  totalBytes?: number | (() => number);
}

export class JobBoard {
  /**
   * How many jobs of each kind have ended. A job that is cancelled, or has to wait its turn, counts as neither done nor failed.
   */
  readonly ended = new Map<string, { done: number; failed: number }>();
  readonly #clock: Clock;
  /** The running jobs, each with the monotonic time of its start. */
  readonly #running = new Map<JobStatus, number>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get running(): JobStatus[] {
    return Array.from(this.#running, ([job, startMs]) => {
      const { done_bytes: done, total_bytes: total } = job;
      const seconds = (this.#clock.monotonicMs() - startMs) / 1000;
      if (total === 0) return { ...job };
      const left = done > 0 ? Math.ceil((seconds * (total - done)) / done) : null;
      return { ...job, percent: Math.floor((100 * done) / total), seconds_left: left };
    });
  }

  /** Runs `action` as a job. The bytes that it reports to its control count as the job's progress. */
  async run<T, Control extends JobControl>(
    { kind, subject = "", totalBytes = 0 }: JobOrder,
    control: Control,
    action: (control: Control) => Promise<T>,
  ): Promise<T> {
    const started = new Date(this.#clock.nowMs()).toISOString();
    const expected = (): number => (typeof totalBytes === "number" ? totalBytes : totalBytes());
    const job: JobStatus = {
      kind,
      subject,
      started,
      done_bytes: 0,
      total_bytes: expected(),
      percent: null,
      seconds_left: null,
    };
    const counts = this.ended.get(kind) ?? { done: 0, failed: 0 };
    const onBytes = (bytes: number): void => {
      job.done_bytes += bytes;
      job.total_bytes ||= expected();
      if (job.total_bytes > 0) job.total_bytes = Math.max(job.total_bytes, job.done_bytes);
      control.onBytes?.(bytes);
    };
    this.ended.set(kind, counts);
    this.#running.set(job, this.#clock.monotonicMs());
    try {
      const result = await action({ ...control, onBytes });
      counts.done++;
      return result;
    } catch (error) {
      if (!(error instanceof CancelledError || error instanceof BusyError)) counts.failed++;
      throw error;
    } finally {
      this.#running.delete(job);
    }
  }
}
