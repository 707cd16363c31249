import { createPrivateKey, X509Certificate } from "node:crypto";
import { realpathSync, statSync } from "node:fs";
import { relative, resolve } from "node:path";
import pino from "pino";
import { REPLICAS } from "../cluster/membership/cluster-map.ts";
import { Tree } from "../fallback/tree.ts";
import type { Surroundings } from "../host/assemble.ts";
import { openHost } from "../host/host.ts";
import { troublesOf } from "../host/troubles.ts";
import type { UpkeepPolicy } from "../host/upkeep.ts";
import { isLoopback } from "../http/access.ts";
import type { RunningServer } from "../http/listening.ts";
import { type ServerOptions, startServer } from "../http/server.ts";
import type { S3Options } from "../s3/server.ts";
import { credentialsOf } from "./credentials.ts";
import type { Settings } from "./flags.ts";
import { nextSignal } from "./signals.ts";
import { readPem, readS3Keys, readTokens } from "./typed-file.ts";
import { UsageError } from "./usage-error.ts";

const DEFAULT_LISTEN = { hostname: "127.0.0.1", port: 7070 };
const DAY_MS = 24 * 3600 * 1000;

function tlsOf({ "tls-cert": certPath, "tls-key": keyPath }: Settings): ServerOptions["tls"] {
  if (!certPath && !keyPath) return undefined;
  if (!certPath || !keyPath) throw new UsageError("--tls-cert and --tls-key go together.");
  const tls = { cert: readPem(certPath, "certificate"), key: readPem(keyPath, "private key") };
  let isPair: boolean;
  try {
    isPair = new X509Certificate(tls.cert).checkPrivateKey(createPrivateKey(tls.key));
  } catch {
    throw new UsageError(`${certPath} must be a PEM certificate, and ${keyPath} a PEM private key with no password.`);
  }
  if (!isPair) throw new UsageError(`The key in ${keyPath} is not that of the certificate in ${certPath}.`);
  return tls;
}

function serverOptionsOf(settings: Settings): Omit<ServerOptions, "log"> {
  const { listen = DEFAULT_LISTEN, insecure = false, "token-file": tokenFile } = settings;
  if (tokenFile && insecure) throw new UsageError("Give --token-file or --insecure, not both.");
  if (!tokenFile && !insecure && !isLoopback(listen.hostname)) {
    throw new UsageError(
      `Anyone who reaches ${listen.hostname} could read and delete every blob. Set --token-file, or else --insecure.`,
    );
  }
  const grants = tokenFile ? readTokens(tokenFile) : undefined;
  const [token, first] = [...(grants ?? [])][0] ?? [];
  if (first && first.right !== "admin")
    throw new UsageError(`The first line of ${tokenFile} must be the admin token, with nothing after it.`);
  return { ...listen, token, grants, insecure, publicBuckets: settings["public-read"] ?? [], tls: tlsOf(settings) };
}

function s3OptionsOf(settings: Settings): Omit<S3Options, "log"> | undefined {
  const {
    "s3-listen": listen,
    "s3-keys-file": keysFile,
    "s3-domain": domains = [],
    "public-read": publicBuckets = [],
  } = settings;
  if (!listen && !keysFile) return undefined;
  if (!listen || !keysFile) throw new UsageError("--s3-listen and --s3-keys-file go together.");
  return { ...listen, secrets: readS3Keys(keysFile), domains, publicBuckets, tls: tlsOf(settings) };
}

function memberOf(settings: Settings): Surroundings["member"] {
  const { listen = DEFAULT_LISTEN, zone, "read-quorum": readQuorum } = settings;
  if (!settings.peers?.length) return undefined;
  const peers = settings.peers.toSorted();
  if (new Set(peers).size < peers.length) throw new UsageError("--peers names a member twice.");
  if (peers.length < REPLICAS)
    throw new UsageError(`--peers must list every member, this one included: at least ${REPLICAS}.`);
  const url =
    settings.advertise ??
    new URL(`${settings["tls-cert"] ? "https" : "http"}://${listen.hostname}:${listen.port}`).origin;
  if (!peers.includes(url))
    throw new UsageError(`This host is ${url}, which is not among --peers. Say which member it is with --advertise.`);
  return { url, peers, zone: zone ?? url, readQuorum };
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
  };
}

export async function serve(settings: Settings): Promise<number> {
  const { data, groups, chunks } = settings;
  if (!data?.length) throw new UsageError("Say where the store is, or is to be: --data DIR.");
  const serverOptions = serverOptionsOf(settings);
  const s3Options = s3OptionsOf(settings);
  const member = memberOf(settings);
  const trees = treesOf(settings);
  // The token file may be a pipe, which can be read only once.
  const credentials = { ...credentialsOf({ ...settings, "token-file": undefined }), token: serverOptions.token };
  const destination = pino.destination({ dest: 2, sync: true, maxLength: 1024 * 1024 });
  // A log on a full disk must not stop the host.
  destination.on("error", () => {});
  const log = pino(
    { base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    destination,
  );

  const host = await openHost({
    dataDirs: data,
    trees,
    reserveBytes: settings.reserve,
    access: "create",
    isServing: true,
    member,
    credentials,
    log,
    shape: { groups, chunks },
    openFiles: settings["open-files"],
  });
  try {
    const signal = nextSignal();
    const server = startServer(host, { ...serverOptions, log });
    let s3: RunningServer | undefined;
    try {
      const { live } = host.store.drives;
      for (const directory of host.directories)
        if (live.some(({ path }) => path === directory.path)) directory.announce(server.url);
      s3 = s3Options && (await (await import("../s3/server.ts")).startS3Server(host, { ...s3Options, log }));
      await host.serve(policyOf(settings));
      for (const { problem, next } of troublesOf(host.store, member !== undefined)) log.error({ next }, problem);
      log.info({ url: server.url, s3: s3?.url, data: live.map(({ path }) => path).join() }, `Serving on ${server.url}`);
      log.info({ signal: await signal }, "Stopping: finishing the requests under way.");
    } finally {
      // S3 first: its last requests may need answers from peers, who may need ours.
      await s3?.stop();
      await server.stop();
    }
  } finally {
    await host.close();
  }
  log.info({}, "Stopped.");
  return 0;
}
