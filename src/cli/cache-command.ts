import { systemClock } from "../../engine/clock.ts";
import { keepFailure, RefusedError } from "../../engine/errors.ts";
import { addressOf } from "../../engine/needle/address.ts";
import type { Neighbours } from "../cache/cache-server.ts";
import { rankedFor, Upstreams } from "../cache/upstreams.ts";
import { NO_CLUSTER } from "../cluster/directory/steward.ts";
import { type ClusterMap, urlsOf } from "../cluster/membership/cluster-map.ts";
import { Loops } from "../host/loops.ts";
import { directoryOf } from "./directory-settings.ts";
import type { Settings } from "./flags.ts";
import { advertisedUrl, serverLog, serverOptionsOf } from "./serving.ts";
import { nextSignal } from "./signals.ts";
import { readPem } from "./typed-file.ts";
import { UsageError } from "./usage-error.ts";

const DEFAULT_LISTEN = { hostname: "127.0.0.1", port: 7080 };
const REFRESH_EVERY_MS = 1000;

export async function runCache(given: Settings): Promise<number> {
  const settings = { listen: DEFAULT_LISTEN, ...given };
  const { peers = [], caches = [], size = 2 ** 30, "max-stale": maxStaleMs = 10_000, "tls-ca": caFile } = settings;
  const directory = directoryOf(settings);
  if (!directory && peers.length === 0)
    throw new UsageError("Say where the stores are: --etcd URL,... or --peers URL,...");
  if (directory && caches.length > 0)
    throw new UsageError("With --etcd, caches find each other there. Leave out --caches.");
  const options = {
    ...serverOptionsOf(settings),
    sizeBytes: size,
    maxStaleMs,
    ca: caFile && readPem(caFile, "certificate"),
    log: serverLog(),
  };
  if (caches.length > 0 && !caches.includes(advertisedUrl(settings)))
    throw new UsageError(
      `This cache is ${advertisedUrl(settings)}, which is not among --caches. Say which it is with --advertise.`,
    );

  let map: ClusterMap | undefined = (await directory?.read())?.map;
  if (directory && !map) throw new RefusedError(NO_CLUSTER);
  let stores = map ? urlsOf(map) : peers;
  const neighbours: Neighbours = {
    self: "",
    caches,
    storesFor(id) {
      // A replica spares the store a hop. Any other will do.
      const replicas =
        (id !== undefined &&
          map?.replicas[addressOf(id, map.groups).group]?.map((member) => (map as ClusterMap).members[member].url)) ||
        [];
      const key = id ?? String(Math.random());
      return replicas.length > 0 ? rankedFor(key, replicas) : rankedFor(key, stores);
    },
  };
  const open =
    options.token !== undefined &&
    (await new Upstreams(options.ca).send(stores, "/status", { method: "HEAD" }).catch(keepFailure));
  if (open instanceof Response && open.status !== 401)
    throw new RefusedError("The stores have no token, and a cache lets in whom they do. Give them --token-file too.");

  const signal = nextSignal();
  const server = (await import("../cache/cache-server.ts")).startCacheServer(neighbours, options);
  neighbours.self = settings.advertise ?? (settings.listen.port === 0 ? server.url : advertisedUrl(settings));
  const loops = new Loops(systemClock, options.log);
  if (directory) {
    loops.repeat(REFRESH_EVERY_MS, "read the directory", async () => {
      await directory.attend("caches", neighbours.self);
      neighbours.caches = await directory.present("caches");
      map = (await directory.read()).map ?? map;
      stores = urlsOf(map as ClusterMap);
    });
  }
  options.log.info({ url: server.url }, `Caching on ${server.url}`);
  await signal;
  await loops.stop();
  await directory?.leave().catch(keepFailure);
  await server.stop();
  return 0;
}
