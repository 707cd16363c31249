/**
 * `hayloft serve`. It checks the flags, opens the host, listens, and then starts the background work. On a signal it finishes
 * the requests in progress before it closes the store.
 */

import { existsSync, realpathSync, statSync } from "node:fs";
import { relative, resolve } from "node:path";
import { RefusedError } from "../../../engine/errors.ts";
import { hashDir, warmDir } from "../../../engine/file-names.ts";
import type { Shape } from "../../../engine/identity.ts";
import { DEFAULT_CODE } from "../../../engine/warm/code/reed-solomon.ts";
import type { WarmPolicy } from "../../../engine/warm/cooling/policy.ts";
import { refusalOf } from "../../../engine/warm/placement.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import type { Directory } from "../../cluster/directory/directory.ts";
import { NO_CLUSTER } from "../../cluster/directory/directory-sync.ts";
import { Tree } from "../../fallback/tree.ts";
import { readOnlyTroublesOf, troublesOf } from "../../health/store-troubles.ts";
import type { Surroundings } from "../../host/assemble.ts";
import { defaultOpenFiles, type Host, openHost, withScratch } from "../../host/host.ts";
import { nextSignal } from "../../host/process/signals.ts";
import type { UpkeepPolicy } from "../../host/upkeep/upkeep.ts";
import { type HostApi, hostApiOf } from "../../http/host-api.ts";
import type { RunningServer } from "../../net/front-door.ts";
import type { Fronts } from "../../threads/front.ts";
import type { ThreadCalls } from "../../threads/host/calls.ts";
import { shareHost } from "../../threads/host/owner.ts";
import { serveHostOn } from "../../threads/host/services.ts";
import type { ServingThreads } from "../../threads/serving-threads.ts";
import { directoryOf } from "../settings/directory-settings.ts";
import type { Settings } from "../settings/flags.ts";
import { UsageError } from "../settings/usage-error.ts";
import { advertisedUrl, type Serving, startServing } from "./serving.ts";

const DAY_MS = 24 * 3600 * 1000;
const EVACUATE_AFTER_MS = 600_000;
const FEWEST_OPEN_FILES = 8;

/** Puts the host's services on the fronts. `end` must be called once those have stopped. */
async function frontsOf(
  host: Host,
  api: HostApi,
  threads: ServingThreads<ThreadCalls> | undefined,
  { serveHere }: Serving,
  settings: Settings,
): Promise<{ fronts: Fronts; end?(): Promise<void> }> {
  const { "s3-listen": s3, "s3-domain": domains = [], "public-read": publicBuckets = [] } = settings;
  const options = { s3Domains: s3 ? [...domains, s3.hostname] : [], publicBuckets };
  if (!threads) {
    const front = serveHere();
    serveHostOn(front, host, host.book, api, options);
    return { fronts: front };
  }
  await threads.started;
  const end = await shareHost(host, api, threads.lines, {
    ...options,
    compresses: settings.compress !== "off",
    knowsAbsence: !settings["fallback-dir"]?.length && !host.topology.absentGroups?.size,
    openFiles: openFilesOf(settings, threads.lines.length),
  });
  return { fronts: threads, end };
}

/** How many of the store's files one thread may keep open. The main thread has a share beside the serving threads. */
function openFilesOf({ "open-files": given }: Settings, threads: number): number {
  const sharers = threads > 1 ? threads + 1 : 1;
  return Math.max(FEWEST_OPEN_FILES, Math.floor((given ?? defaultOpenFiles(sharers)) / sharers));
}

function memberOf(settings: Settings, { onReload }: Serving): Surroundings["member"] {
  const {
    zone,
    site,
    "read-quorum": readQuorum,
    capacity: capacityBytes,
    "evacuate-after": evacuateAfterMs = EVACUATE_AFTER_MS,
  } = settings;
  const directory = directoryOf(settings, onReload);
  const peers = settings.peers?.toSorted() ?? [];
  if (!directory && peers.length === 0) return undefined;
  const url = advertisedUrl(settings);
  const member = { url, peers, zone: zone ?? url, site, readQuorum };
  if (directory) return { ...member, directory: { directory, capacityBytes, evacuateAfterMs } };
  if (new Set(peers).size < peers.length) throw new UsageError("--peers names a member twice.");
  if (peers.length < REPLICAS)
    throw new UsageError(`--peers must list every member, this one included: at least ${REPLICAS}.`);
  if (!peers.includes(url))
    throw new UsageError(`This host is ${url}, which is not among --peers. Say which member it is with --advertise.`);
  return member;
}

/** A new store takes the shape of the cluster that it is to join. */
async function shapeOf({ data = [], groups, chunks }: Settings, directory: Directory | undefined): Promise<Shape> {
  if (!directory || data.some((dir) => existsSync(hashDir(dir)))) return { groups, chunks };
  const { map } = await directory.read();
  if (!map) throw new RefusedError(NO_CLUSTER);
  if ((groups ?? map.groups) !== map.groups || (chunks ?? map.chunks) !== map.chunks)
    throw new RefusedError(
      `The cluster in etcd has ${map.groups} groups and ${map.chunks} chunks. Leave out --groups and --chunks.`,
    );
  return { groups: map.groups, chunks: map.chunks };
}

function treesOf({ "fallback-dir": given = [], data = [] }: Settings): Map<string, Tree> {
  const trees = new Map<string, Tree>();
  for (const { bucket, dir } of given) {
    const stats = statSync(dir, { throwIfNoEntry: false });
    if (!stats?.isDirectory()) throw new UsageError(`--fallback-dir ${bucket}=${dir} names no folder.`);
    if (trees.has(bucket)) throw new UsageError(`--fallback-dir names the bucket ${bucket} twice.`);
    const root = realpathSync(dir);
    const inner = data.find((own) =>
      [root, resolve(dir)].some((outer) => !relative(outer, resolve(own)).startsWith("..")),
    );
    if (inner) throw new UsageError(`The store ${inner} lies within the old tree ${dir}, which would serve its files.`);
    trees.set(bucket, new Tree(root, stats.dev));
  }
  return trees;
}

/**
 * Refuses a code that needs more hosts or disks than there are. A host with etcd or a site, or with warm blobs to serve, starts anyway,
 * and its `status` says why nothing is cooled.
 */
function warmPolicyOf({
  "warm-after": afterMs,
  "warm-code": code,
  peers = [],
  etcd = [],
  data = [],
  site,
}: Settings): WarmPolicy {
  const isChecked =
    afterMs !== undefined &&
    etcd.length === 0 &&
    !(site && peers.length > 0) &&
    !data.some((dir) => existsSync(warmDir(dir)));
  const refusal =
    isChecked &&
    (peers.length > 0
      ? refusalOf(code ?? DEFAULT_CODE, "host", peers.length)
      : refusalOf(code ?? DEFAULT_CODE, "disk", data.length));
  if (refusal) throw new UsageError(refusal);
  return { afterMs, code };
}

function policyOf(settings: Settings): UpkeepPolicy {
  return {
    needles: settings["merge-files"],
    ageMs: settings["merge-age"] ?? 15 * DAY_MS,
    mergeRate: settings["merge-rate"],
    repairRate: settings["repair-rate"],
    scrubEveryMs: settings["scrub-every"] ?? 30 * DAY_MS,
    scrubRate: settings["scrub-rate"] ?? 20e6,
    abandonAfterMs: settings["abandon-after"] ?? 7 * DAY_MS,
    fallbackRate: settings["fallback-rate"] ?? 20e6,
    rebuildAfterMs: settings["evacuate-after"] ?? EVACUATE_AFTER_MS,
  };
}

export async function serve(settings: Settings): Promise<number> {
  const { data } = settings;
  if (!data?.length) throw new UsageError("Say where the store is, or is to be: --data DIR.");
  const serving = startServing(settings);
  const { log, credentials } = serving;
  if (settings["s3-keys-file"] && !settings["s3-listen"]) throw new UsageError("--s3-keys-file needs --s3-listen.");
  const member = memberOf(settings, serving);
  const trees = treesOf(settings);
  const warm = warmPolicyOf(settings);
  // The threads load their code while the store is being opened.
  const threads = serving.threads > 1 ? serving.serveInThreads<ThreadCalls>("host") : undefined;
  const shape = await shapeOf(settings, member?.directory?.directory);
  const host = await openHost({
    dataDirs: data,
    trees,
    warm,
    compresses: settings.compress !== "off",
    reserveBytes: settings.reserve,
    access: "create",
    isServing: true,
    member,
    credentials,
    log,
    shape,
    openFiles: openFilesOf(settings, serving.threads),
  });
  try {
    const signal = nextSignal();
    let whyNotReady: string | undefined = "The host is starting.";
    const api = hostApiOf(host, () => whyNotReady);
    const { fronts, end } = await frontsOf(host, api, threads, serving, settings);
    let server: RunningServer | undefined;
    let s3: RunningServer | undefined;
    try {
      server = await fronts.listen("native", serving.listen, "--listen");
      const { live } = host.store.drives;
      for (const directory of host.directories)
        if (live.some(({ path }) => path === directory.path)) directory.announce(server.url);
      if (settings["s3-listen"]) s3 = await fronts.listen("s3", settings["s3-listen"], "--s3-listen");
      await host.serve(policyOf(settings));
      whyNotReady = undefined;
      for (const { problem, next } of troublesOf(host.store, member !== undefined)) log.error({ next }, problem);
      for (const { problem } of readOnlyTroublesOf(host.store, host.topology.absentGroups)) log.warn({}, problem);
      await withScratch(async () => {}).catch(({ message }) =>
        log.warn({ next: "Make it writable, or set TMPDIR." }, `Some checks and repairs will fail. ${message}`),
      );
      log.info({ url: server.url, s3: s3?.url, data: live.map(({ path }) => path).join() }, `Serving on ${server.url}`);
      log.info({ signal: await signal }, "Stopping: finishing the requests under way.");
    } finally {
      whyNotReady = "The host is stopping.";
      // Stop S3 first. Its last requests may need answers from other members, which may in turn need this host's native port.
      await s3?.stop();
      await server?.stop();
      await api.cancelJobs();
      await end?.();
    }
  } finally {
    await host.close();
  }
  log.info({}, "Stopped.");
  return 0;
}
