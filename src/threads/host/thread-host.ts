/** Builds a host's services in a serving thread, on what the owner shares and offers. */
import { systemClock } from "../../../engine/clock.ts";
import { FileCache } from "../../../engine/disk/file-cache.ts";
import { realDisk } from "../../../engine/disk/real-disk.ts";
import { addressOf } from "../../../engine/needle/address.ts";
import { StoreTime } from "../../../engine/time/store-time.ts";
import { StoreView } from "../../../engine/views/store-view.ts";
import { WarmView } from "../../../engine/views/warm-view.ts";
import { HealthyReads } from "../../../engine/warm/healthy-reads.ts";
import { RuleBook, type RuleSource } from "../../access/rules/rule-book.ts";
import { type SpoolFile, Spools } from "../../blobs/service/spool.ts";
import { storageOf } from "../../blobs/storage.ts";
import type { Standing } from "../../cluster/membership/standing.ts";
import { QuickReads } from "../../cluster/quorum/quick-reads.ts";
import { QuickShards } from "../../cluster/quorum/quick-shards.ts";
import { type QuickReplica, quickHandlersOf } from "../../cluster/replica/quick-replica.ts";
import { answerMessage } from "../../cluster/wire/answer.ts";
import { httpLink, QUICK_TARGET } from "../../cluster/wire/link.ts";
import { MemberBytes } from "../../cluster/wire/member-bytes.ts";
import { aliveReply, type HostApi, type HostRoute } from "../../http/host-api.ts";
import type { Reply } from "../../net/exchange.ts";
import type { RequestTarget } from "../../web/request-target.ts";
import { Traffic } from "../../web/traffic.ts";
import type { Front } from "../front.ts";
import type { Line } from "../line.ts";
import { processTimeMs } from "../thread-calls.ts";
import type { HostSetup, OwnerCalls, ThreadCalls } from "./calls.ts";
import { serveHostOn } from "./services.ts";
import { itemsOf, ThreadBlobs } from "./thread-blobs.ts";

/** The wall clock is used while it is this close to the store's time, so that the two agree to the millisecond on a healthy host. */
const CLOSE_MS = 1000;

export function offerHostRole(line: Line<OwnerCalls>, front: Front): void {
  line.offer<Pick<ThreadCalls, "setUp">>({ setUp: (setup) => setUp(line, front, setup) });
}

function setUp(line: Line<OwnerCalls>, front: Front, setup: HostSetup): void {
  const { publication, knowsAbsence, compresses } = setup;
  let { conditions } = setup;
  const timeAt = (offsetMs: number): number => {
    const [wallMs, carriedMs] = [Date.now(), processTimeMs() + offsetMs];
    return Math.abs(wallMs - carriedMs) < CLOSE_MS ? wallMs : Math.floor(carriedMs);
  };
  // A standalone host goes by its wall clock, so its threads follow a change of that clock at once, without the owner's word.
  const nowMs = setup.standingEdition ? (): number => timeAt(conditions.nowOffsetMs) : Date.now;
  const latestMs = (): number => Math.max(timeAt(conditions.latestOffsetMs), nowMs());
  const time = new StoreTime({ nowMs, latestMs, reachedMs: () => 0 });
  const files = new FileCache(realDisk, setup.openFiles);
  const warmView = new WarmView(files);
  const warm = new HealthyReads(warmView, systemClock);
  const view = new StoreView(publication, files, () => Math.max(time.latestMs(), Date.now()), warm);
  line.offer<Pick<ThreadCalls, "news" | "warmPlaces" | "conditions">>({
    news: (news) => view.hear(news),
    warmPlaces: (places) => warmView.hear(places),
    conditions(next) {
      conditions = next;
    },
  });

  const groups = publication.editions.byteLength / 4;
  const locate = (id: string): ReturnType<typeof addressOf> => addressOf(id, groups);
  const link = setup.standingEdition && httpLink(front.credentials, QUICK_TARGET);
  const bytes = new MemberBytes(setup.memberBytes);
  const replica =
    setup.standingEdition &&
    link &&
    replicaOf(line, view, warm, new QuickShards(link, systemClock, bytes), new Int32Array(setup.standingEdition));
  const quick = replica && new QuickReads(replica, link, systemClock, bytes);
  const stamps = {
    get highest() {
      return conditions.aheadStamp;
    },
  };
  const book = new RuleBook(ruleSourceOver(line), systemClock);
  const hasQuota = (bucket: string): boolean => book.rules.ofBucket(bucket)?.quota !== undefined;
  const storage = storageOf(
    { clock: systemClock, time, stamps, locate },
    new ThreadBlobs({ line, view, quick, knowsAbsence, nowMs, hasQuota }),
    new Spools(systemClock, () => openSpool(line)),
    { formatOf: () => conditions.format, compresses },
  );
  const handlers = replica && quickHandlersOf(replica, locate);
  const answerQuickly =
    handlers && ((message: Buffer) => answerMessage(message, () => ({ handlers, greet: () => null }), bytes));
  serveHostOn(
    front,
    { ...storage, traffic: new Traffic(setup.traffic) },
    book,
    hostApiOver(line, new Int32Array(setup.aliveUntil), answerQuickly),
    setup,
  );
}

function replicaOf(
  line: Line<OwnerCalls>,
  view: StoreView,
  warm: HealthyReads,
  shards: QuickShards,
  currentEdition: Int32Array,
): QuickReplica {
  let known: { edition: number; standing: Standing | undefined } | undefined;
  line.offer<Pick<ThreadCalls, "standing">>({
    standing(news) {
      known = news;
    },
  });
  return {
    standing: () => (known?.edition === Atomics.load(currentEdition, 0) ? known.standing : undefined),
    knownUpTo: (address) => view.knownUpTo(address),
    readCached: (address) => view.readCached(address),
    read: (address, span, fetch = shards.fetcherFor(known?.standing)) => view.read(address, span, fetch),
    isLikelyWarm: (address) => view.isLikelyWarm(address),
    readRange: (range) => warm.readRange(range),
  };
}

function ruleSourceOver(line: Line<OwnerCalls>): RuleSource {
  return {
    newsAfter: (args) => line.call("ruleNews", args),
    change: (change) => line.call("changeRules", change),
  };
}

async function openSpool(line: Line<OwnerCalls>): Promise<SpoolFile> {
  const spool = await line.call("openSpool", undefined);
  return {
    read: async (offsetBytes, lengthBytes) =>
      (await line.call("readSpool", { spool, offsetBytes, lengthBytes })).blobs[0] as Buffer,
    write: (offsetBytes, blobs) => line.call("writeSpool", { spool, offsetBytes, blobs }),
    close: () => line.call("close", spool),
  };
}

async function askOwner(line: Line<OwnerCalls>, route: HostRoute, target: RequestTarget): Promise<Reply> {
  const { cursor, ...reply } = await line.call("answer", { route, target });
  if (cursor === undefined) return reply;
  const close = (): void => line.tell("close", cursor);
  // The only streams are those of jobs, whose last line shows their end.
  const body = { [Symbol.asyncIterator]: () => itemsOf<Uint8Array>(line, cursor), close, marksItsEnd: true };
  return { ...reply, body };
}

function hostApiOver(
  line: Line<OwnerCalls>,
  aliveUntil: Int32Array,
  answerQuickly?: (message: Buffer) => Promise<Buffer>,
): HostApi {
  return {
    // Anyone may ask /healthz, however busy the host is, so it must not take up a request while the owner answers.
    answer: (route, target) =>
      route === "health" && processTimeMs() < 1000 * Atomics.load(aliveUntil, 0)
        ? aliveReply()
        : askOwner(line, route, target),
    async answerPeer(message, isQuick) {
      if (isQuick && answerQuickly) return answerQuickly(message);
      return (await line.call("answerPeer", { blobs: [message] })).blobs[0] as Buffer;
    },
    usage: (buckets) => line.call("usage", buckets),
    cancelJobs: () => line.call("cancelJobs", undefined),
  };
}
