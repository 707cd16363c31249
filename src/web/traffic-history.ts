/**
 * Remembers the last hour of a host's request counts, so that the console's charts are full when the page opens. It only reads
 * the counters that `Traffic` keeps anyway, and so adds nothing to a request.
 */

import { LATENCY_BOUNDS, type Traffic } from "./traffic.ts";

export const SAMPLE_EVERY_MS = 10_000;
/** An hour has one more sample than it has intervals. */
const MOST_SAMPLES = 3_600_000 / SAMPLE_EVERY_MS + 1;

/** The counts of both APIs from the start of the process until one moment. The difference of two samples gives rates. */
export interface TrafficSample {
  uptime_seconds: number;
  reads: number;
  writes: number;
  /** Replies with a status of 500 or more. They count neither as reads nor as writes. */
  errors: number;
  /** The number of requests in each bucket of `LATENCY_BOUNDS`, and then of the slower ones. */
  latencies: number[];
}

export class TrafficHistory {
  readonly #traffic: Traffic;
  readonly #samples: TrafficSample[] = [];

  constructor(traffic: Traffic) {
    this.#traffic = traffic;
  }

  record(uptimeSeconds: number): void {
    if (this.#samples.push(this.#sample(uptimeSeconds)) > MOST_SAMPLES) this.#samples.shift();
  }

  /** The samples that were recorded after `afterSeconds` of uptime, oldest first, and then one of the present. */
  since(afterSeconds: number, uptimeSeconds: number): TrafficSample[] {
    return [...this.#samples.filter((sample) => sample.uptime_seconds > afterSeconds), this.#sample(uptimeSeconds)];
  }

  #sample(uptimeSeconds: number): TrafficSample {
    const latencies = new Array<number>(LATENCY_BOUNDS.length + 1).fill(0);
    const sample = { uptime_seconds: uptimeSeconds, reads: 0, writes: 0, errors: 0, latencies };
    for (const { kind, answers, latencies: own } of this.#traffic.status()) {
      for (const [status, count] of Object.entries(answers))
        sample[Number(status) >= 500 ? "errors" : (`${kind}s` as const)] += count;
      for (const [at, count] of own.entries()) latencies[at] += count;
    }
    return sample;
  }
}
