/**
 * `hayloft cache`. It finds the stores and the other caches, from its flags or from etcd, and serves until a signal stops it. A
 * cache admits whomever the stores admit, so a cache that has a token uses only stores that require one too. The main
 * thread does the finding and checking, and passes what it learns on to the serving threads.
 */

import { systemClock } from "../../../engine/clock.ts";
import { keepFailure, RefusedError } from "../../../engine/errors.ts";
import { ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { Loops } from "../../background/loops.ts";
import { ASK_EDITION_EVERY_MS, EditionWatch } from "../../cache/edition-watch.ts";
import type { Neighbours } from "../../cache/neighbours.ts";
import { Upstreams } from "../../cache/upstreams.ts";
import { NO_CLUSTER } from "../../cluster/directory/directory-sync.ts";
import { urlsOf } from "../../cluster/map/cluster-map.ts";
import { nextSignal } from "../../host/process/signals.ts";
import { DEFAULT_STALL_MS } from "../../net/front-door.ts";
import { shareCache } from "../../threads/cache/cache-fronts.ts";
import type { CacheThreadCalls } from "../../threads/cache/calls.ts";
import { directoryOf } from "../settings/directory-settings.ts";
import type { Settings } from "../settings/flags.ts";
import { UsageError } from "../settings/usage-error.ts";
import { advertisedUrl, startServing } from "./serving.ts";

const DEFAULT_LISTEN = { hostname: "127.0.0.1", port: 7080 };
const REFRESH_EVERY_MS = 1000;

export async function runCache(given: Settings): Promise<number> {
  const settings = { listen: DEFAULT_LISTEN, ...given };
  const { peers = [], caches = [], size = 2 ** 30, "max-stale": maxStaleMs = 10_000 } = settings;
  const { log, credentials, onReload, threads, serveHere, serveInThreads } = startServing(settings);
  const fronts = threads > 1 ? serveInThreads<CacheThreadCalls>("cache") : serveHere();
  const directory = directoryOf(settings, onReload);
  if (!directory && peers.length === 0)
    throw new UsageError("Say where the stores are: --etcd URL,... or --peers URL,...");
  if (directory && caches.length > 0)
    throw new UsageError("With --etcd, caches find each other there. Leave out --caches.");
  if (caches.length > 0 && !caches.includes(advertisedUrl(settings)))
    throw new UsageError(
      `This cache is ${advertisedUrl(settings)}, which is not among --caches. Say which it is with --advertise.`,
    );

  const map = (await directory?.read())?.map;
  if (directory && !map) throw new RefusedError(NO_CLUSTER);
  const needsNoName = settings.listen.port === 0 || (!directory && caches.length === 0);
  const self = settings.advertise ?? (needsNoName ? "" : advertisedUrl(settings));
  const guarded = credentials.token === undefined ? undefined : new Set<string>();
  const neighbours: Neighbours = { self, caches, stores: map ? urlsOf(map) : peers, map, guarded, edition: ZERO_STAMP };
  const stallMs = settings["stall-timeout"] ?? DEFAULT_STALL_MS;
  const upstreams = new Upstreams(credentials, stallMs);
  /**
   * Updates `guarded`, and returns a store that needs no token, if there is one. The probe names an invalid bucket, so such a
   * store answers 400 without doing any work.
   */
  const checkStores = async (urls: readonly string[]): Promise<string | undefined> => {
    const answers = await Promise.all(
      urls.map((url) => upstreams.headOf([url], { method: "GET", target: "/buckets?after=-", headers: {} })),
    );
    const statuses = answers.map((answer) => answer?.status);
    for (const [at, url] of urls.entries()) guarded?.[statuses[at] === 401 ? "add" : "delete"](url);
    return urls.find((_, at) => statuses[at] === 400);
  };
  const open = guarded && (await checkStores(neighbours.stores));
  if (open)
    throw new RefusedError(`${open} has no token, and a cache lets in whom the stores do. Give it --token-file too.`);

  const signal = nextSignal();
  const passOn = await shareCache(fronts, { sizeBytes: size, maxStaleMs, stallMs, neighbours });
  const server = await fronts.listen("cache", settings.listen, "--listen");
  neighbours.self ||= server.url;
  const loops = new Loops(systemClock, log);
  if (directory) {
    loops.repeat(REFRESH_EVERY_MS, "read the directory", async () => {
      await directory.attend("caches", neighbours.self);
      neighbours.caches = await directory.present("caches");
      await passOn(neighbours);
      neighbours.map = (await directory.read()).map ?? neighbours.map;
      if (neighbours.map) neighbours.stores = urlsOf(neighbours.map);
      await passOn(neighbours);
    });
  }
  const editions = new EditionWatch(upstreams, (edition) => passOn(Object.assign(neighbours, { edition })));
  loops.repeat(ASK_EDITION_EVERY_MS, "ask for changes of access", async () => editions.askSome(neighbours.stores));
  if (guarded) {
    loops.repeat(REFRESH_EVERY_MS, "check the stores' tokens", async () => {
      const url = await checkStores(neighbours.stores);
      await passOn(neighbours);
      if (url) throw new RefusedError(`${url} has no token, so it is not used.`);
    });
  }
  log.info({ url: server.url }, `Caching on ${server.url}`);
  await signal;
  await loops.stop();
  await directory?.leave().catch(keepFailure);
  await server.stop();
  return 0;
}
