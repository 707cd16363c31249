/** Shares an open host with its serving threads, and keeps what they know of it up to date. */
import { randomBytes } from "node:crypto";
import { timeMsOf, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { Publisher } from "../../../engine/views/publisher.ts";
import { WarmPublisher } from "../../../engine/views/warm-publisher.ts";
import type { Host } from "../../host/host.ts";
import type { HostApi } from "../../http/host-api.ts";
import type { Line } from "../line.ts";
import { processTimeMs } from "../thread-calls.ts";
import type { Conditions, HostSetup, ThreadCalls } from "./calls.ts";
import { ownerCallsOf } from "./owner-calls.ts";

const REVIEW_EVERY_MS = 100;
/** A smaller change of the time is not worth a message. */
const DRIFT_MS = 250;

type Options = Pick<HostSetup, "compresses" | "knowsAbsence" | "openFiles" | "publicBuckets" | "s3Domains">;

/** Returns the function that ends the sharing. Call it once the threads have stopped serving, and before the host is closed. */
export async function shareHost(
  host: Host,
  api: HostApi,
  lines: readonly Line<ThreadCalls>[],
  options: Options,
): Promise<() => Promise<void>> {
  const { store, topology } = host;
  let conditions = conditionsOf(host);
  const sendConditions = (): void => {
    const next = conditionsOf(host);
    if (isAlike(conditions, next)) return;
    conditions = next;
    for (const line of lines) line.tell("conditions", next);
  };
  const publisher = new Publisher(
    store,
    (news) => {
      for (const line of lines) line.tell("news", news);
    },
    randomBytes(4).readInt32LE(),
  );
  const aliveUntil = new SharedArrayBuffer(4);
  const tick = (): void => {
    sendConditions();
    const second = store.needsIndexRebuild ? 0 : Math.ceil(processTimeMs() / 1000) + 1;
    Atomics.store(new Int32Array(aliveUntil), 0, second);
  };
  tick();
  const standingEdition = topology.hasReplicas ? new SharedArrayBuffer(4) : undefined;
  await Promise.all(
    lines.map((line) => {
      line.offer(ownerCallsOf(host, api, line, sendConditions));
      const traffic = host.traffic.addThread();
      return line.call("setUp", {
        ...options,
        publication: publisher.publication,
        standingEdition,
        aliveUntil,
        traffic,
        memberBytes: topology.memberBytes?.addThread(),
        conditions,
      });
    }),
  );
  store.publisher = publisher;
  if (standingEdition) shareStanding(host, lines, new Int32Array(standingEdition));

  const warmPublisher = new WarmPublisher(store, (places) => {
    for (const line of lines) line.tell("warmPlaces", places);
  });
  warmPublisher.review();
  const ticking = setInterval(() => {
    tick();
    warmPublisher.review();
  }, REVIEW_EVERY_MS);
  let isSharing = true;
  const reviewing = (async () => {
    for (; isSharing; await store.clock.sleep(REVIEW_EVERY_MS)) await publisher.review();
  })();
  return async () => {
    isSharing = false;
    clearInterval(ticking);
    await reviewing;
  };
}

/** The edition changes at once, so that no thread goes by the old standing. The new one follows when the change is complete. */
function shareStanding({ topology }: Host, lines: readonly Line<ThreadCalls>[], cell: Int32Array): void {
  const onChange = (): void => {
    const edition = Atomics.add(cell, 0, 1) + 1;
    queueMicrotask(() => {
      if (cell[0] !== edition) return;
      const standing = topology.standing?.();
      for (const line of lines) line.tell("standing", { edition, standing });
    });
  };
  topology.watchStanding?.(onChange);
  onChange();
}

function conditionsOf({ store: { time, stamps }, topology }: Host): Conditions {
  const [nowMs, atMs] = [time.nowMs(), processTimeMs()];
  return {
    nowOffsetMs: nowMs - atMs,
    latestOffsetMs: time.latestMs() - atMs,
    aheadStamp: timeMsOf(stamps.highest) > nowMs + DRIFT_MS ? stamps.highest : ZERO_STAMP,
    format: topology.format,
  };
}

function isAlike(a: Conditions, b: Conditions): boolean {
  const drifts = [
    a.nowOffsetMs - b.nowOffsetMs,
    a.latestOffsetMs - b.latestOffsetMs,
    timeMsOf(a.aheadStamp) - timeMsOf(b.aheadStamp),
  ];
  return a.format === b.format && drifts.every((driftMs) => Math.abs(driftMs) < DRIFT_MS);
}
