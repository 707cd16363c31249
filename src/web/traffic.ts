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

/** The counts of one kind of request are its answers by status, its latencies by bucket, and its total time. */
const LATENCIES_AT = 600;
const TOTAL_MS_AT = LATENCIES_AT + BOUNDS_MS.length + 1;
const KIND_LENGTH = TOTAL_MS_AT + 1;
const KINDS = (["native", "s3"] as const).flatMap((api) => (["read", "write"] as const).map((kind) => ({ api, kind })));

function newMemory(): SharedArrayBuffer {
  return new SharedArrayBuffer(KINDS.length * KIND_LENGTH * Float64Array.BYTES_PER_ELEMENT);
}

export class Traffic {
  /** The first counts are this thread's. Each of the others is written by one serving thread. */
  readonly #counts: Float64Array[];

  constructor(memory = newMemory()) {
    this.#counts = [new Float64Array(memory)];
  }

  /** Returns the memory for another thread's `Traffic`, whose counts are then part of this one's status. */
  addThread(): SharedArrayBuffer {
    const memory = newMemory();
    this.#counts.push(new Float64Array(memory));
    return memory;
  }

  /** Counts one request. Its latency is the time until its reply begins. */
  note(api: Api, method: string, status: number, startMs: number): void {
    const [counts] = this.#counts;
    const at = ((api === "s3" ? 2 : 0) + (method === "GET" || method === "HEAD" ? 0 : 1)) * KIND_LENGTH;
    const durationMs = performance.now() - startMs;
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && durationMs > BOUNDS_MS[bucket]) bucket++;
    counts[at + LATENCIES_AT + bucket]++;
    counts[at + status]++;
    counts[at + TOTAL_MS_AT] += durationMs;
  }

  status(): TrafficStatus[] {
    return KINDS.map((kind, index) => {
      const sums = Array.from({ length: KIND_LENGTH }, (_, at) =>
        this.#counts.reduce((sum, counts) => sum + counts[index * KIND_LENGTH + at], 0),
      );
      // Status 500 is listed even at zero, so that a monitor sees the first one as an increase.
      const answers = [...sums.slice(0, LATENCIES_AT).entries()].filter(
        ([status, count]) => count > 0 || status === 500,
      );
      return {
        ...kind,
        answers: Object.fromEntries(answers),
        latencies: sums.slice(LATENCIES_AT, TOTAL_MS_AT),
        seconds: sums[TOTAL_MS_AT] / 1000,
      };
    });
  }
}
