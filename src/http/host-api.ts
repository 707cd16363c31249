/** Answers the routes that are about the host and not about blobs. They run in the thread that has the store. */

import { BusyError, InputError } from "../../engine/errors.ts";
import type { Host } from "../host/host.ts";
import type { BucketsStatus } from "../host/operations/bucket-status.ts";
import { jsonReply, type Reply } from "../net/exchange.ts";
import { queryOf, type RequestTarget } from "../web/request-target.ts";
import { LATENCY_BOUNDS } from "../web/traffic.ts";
import { SAMPLE_EVERY_MS, TrafficHistory } from "../web/traffic-history.ts";
import { jobRequestOf } from "./job-queries.ts";
import { JobStreams } from "./job-stream.ts";

type Job = "merge" | "verify" | "recover" | "upgrade";
export type HostRoute = "health" | "readiness" | "status" | "metrics" | "inspect" | Job;

/** The caller has checked the request's rights. */
export interface HostApi {
  answer(route: HostRoute, target: RequestTarget): Reply | Promise<Reply>;
  /** `isQuick` says that the message is part of a quick read, which any thread can answer. */
  answerPeer(message: Buffer, isQuick: boolean): Promise<Buffer>;
  usage(buckets: readonly string[]): Promise<BucketsStatus>;
  cancelJobs(): Promise<void>;
}

export function aliveReply(): Reply {
  return jsonReply({ status: "ok" });
}

const uptimeSeconds = (): number => performance.now() / 1000;

/** The uptime after which `?history=SECONDS` wants samples. Without a value, it wants all of them. */
function historyStartOf(target: RequestTarget): number | undefined {
  const text = queryOf(target).get("history");
  if (text === undefined) return undefined;
  if (/^(\d+(\.\d+)?)?$/.test(text)) return Number(text);
  throw new InputError("history must be empty, or the uptime in seconds after which samples are wanted.");
}

/** `whyNotReady` says why the process is not ready. The state of its store is checked here. */
export function hostApiOf(host: Host, whyNotReady: () => string | undefined): HostApi {
  const { operations, store, topology, traffic } = host;
  const jobs = new JobStreams();
  const history = new TrafficHistory(traffic);
  history.record(uptimeSeconds());
  setInterval(() => history.record(uptimeSeconds()), SAMPLE_EVERY_MS).unref();
  const health = (): Reply => {
    if (store.needsIndexRebuild) throw new BusyError("The hot index is being rebuilt.");
    return aliveReply();
  };
  const job = (kind: Job) => (target: RequestTarget) => {
    const request = jobRequestOf(kind, queryOf(target));
    return jobs.respond<unknown>((watcher) => operations[kind](request, watcher));
  };
  const answers: Record<HostRoute, (target: RequestTarget) => Reply | Promise<Reply>> = {
    health,
    readiness() {
      const reason = whyNotReady() ?? topology.whyNotServing();
      if (reason !== undefined) throw new BusyError(reason);
      return health();
    },
    async status(target) {
      const afterSeconds = historyStartOf(target);
      return jsonReply({
        ...(await operations.status()),
        uptime_seconds: uptimeSeconds(),
        traffic: traffic.status(),
        latency_bounds: LATENCY_BOUNDS,
        history: afterSeconds === undefined ? undefined : history.since(afterSeconds, uptimeSeconds()),
      });
    },
    metrics: async () =>
      (await import("./metrics.ts")).metricsReply(
        await operations.status(),
        traffic.status(),
        host.jobs,
        topology.siteBytes?.(),
      ),
    async inspect(target) {
      const [bucket = "", name = "", alt = ""] = ["bucket", "name", "alt"].map((field) => queryOf(target).get(field));
      return jsonReply(await operations.inspect({ bucket, name, alt }));
    },
    merge: job("merge"),
    verify: job("verify"),
    recover: job("recover"),
    upgrade: job("upgrade"),
  };
  return {
    answer: (route, target) => answers[route](target),
    answerPeer: (message) => topology.answer(message),
    usage: (buckets) => operations.usage(buckets),
    cancelJobs: () => jobs.cancelAll(),
  };
}
