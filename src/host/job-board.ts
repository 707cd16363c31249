import type { Clock } from "../../engine/clock.ts";
import type { JobControl } from "../../engine/concurrency/pace.ts";
import { BusyError, CancelledError } from "../../engine/errors.ts";

export interface JobStatus {
  kind: string;
  /** What it works on, such as "group 7". */
  subject: string;
  started: string;
  done_bytes: number;
  /** 0 if it is not known. */
  total_bytes: number;
}

/** The long jobs of a host, asked for or not. */
export class JobBoard {
  readonly running = new Set<JobStatus>();
  /** By kind. A job that is stopped, or has to wait its turn, counts as neither. */
  readonly ended = new Map<string, { done: number; failed: number }>();
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** `action` gets a control whose bytes count as the job's. */
  async run<T, Control extends JobControl>(
    { kind, subject = "", totalBytes = 0 }: { kind: string; subject?: string; totalBytes?: number },
    control: Control,
    action: (control: Control) => Promise<T>,
  ): Promise<T> {
    const started = new Date(this.#clock.nowMs()).toISOString();
    const job: JobStatus = { kind, subject, started, done_bytes: 0, total_bytes: totalBytes };
    const counts = this.ended.get(kind) ?? { done: 0, failed: 0 };
    const onBytes = (bytes: number): void => {
      job.done_bytes += bytes;
      if (totalBytes > 0) job.total_bytes = Math.max(totalBytes, job.done_bytes);
      control.onBytes?.(bytes);
    };
    this.ended.set(kind, counts);
    this.running.add(job);
    try {
      const result = await action({ ...control, onBytes });
      counts.done++;
      return result;
    } catch (error) {
      if (!(error instanceof CancelledError || error instanceof BusyError)) counts.failed++;
      throw error;
    } finally {
      this.running.delete(job);
    }
  }
}
