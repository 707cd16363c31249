/**
 * Counts clients' requests by status and latency, for `status` and the metrics. It uses plain arrays, because a metrics
 * library's labels would add a tenth to the cost of a GET.
 */

/** The upper bounds of the latency buckets, in seconds. One more bucket holds the slower requests. */
export const LATENCY_BOUNDS = [
  0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10,
];
const BOUNDS_MS = LATENCY_BOUNDS.map((seconds) => seconds * 1000);

export type Api = "native" | "s3";

/** The counts for one kind of request, since the process started. */
export interface TrafficStatus {
  api: Api;
  kind: "read" | "write";
  /** The number of replies with each HTTP status. */
  answers: Record<string, number>;
  /** The number of requests in each bucket of `LATENCY_BOUNDS`, and then of the slower ones. */
  latencies: number[];
  seconds: number;
}

class Counts {
  readonly answers = new Float64Array(600);
  readonly latencies = new Float64Array(BOUNDS_MS.length + 1);
  totalMs = 0;
}

export class Traffic {
  readonly #counts = { native: [new Counts(), new Counts()], s3: [new Counts(), new Counts()] };

  /** Counts one request. Its latency is the time until its reply begins. */
  note(api: Api, method: string, status: number, startMs: number): void {
    const counts = this.#counts[api][method === "GET" || method === "HEAD" ? 0 : 1];
    const durationMs = performance.now() - startMs;
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && durationMs > BOUNDS_MS[bucket]) bucket++;
    counts.latencies[bucket]++;
    counts.answers[status]++;
    counts.totalMs += durationMs;
  }

  status(): TrafficStatus[] {
    return (["native", "s3"] as const).flatMap((api) =>
      this.#counts[api].map(({ answers, latencies, totalMs }, at) => ({
        api,
        kind: at === 0 ? ("read" as const) : ("write" as const),
        // Status 500 is listed even at zero, so that a monitor sees the first one as an increase.
        answers: Object.fromEntries([...answers.entries()].filter(([status, count]) => count > 0 || status === 500)),
        latencies: [...latencies],
        seconds: totalMs / 1000,
      })),
    );
  }
}
