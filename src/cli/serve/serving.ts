/**
 * The setup that `serve` and `cache` share: the front door, the access rules, the logs, and the files that SIGHUP reloads. It
 * refuses to listen beyond loopback without a token, unless `--insecure` is given.
 */

import { createPrivateKey, X509Certificate } from "node:crypto";
import { closeSync, openSync, statSync } from "node:fs";
import { availableParallelism } from "node:os";
import { createSecureContext } from "node:tls";
import pino from "pino";
import { toDiskError } from "../../../engine/disk/real-disk.ts";
import type { Log } from "../../../engine/log.ts";
import { type Grant, isLoopback } from "../../access/tokens.ts";
import type { Credentials } from "../../cluster/wire/link.ts";
import { openFileLimit } from "../../host/host.ts";
import type { TlsFiles } from "../../net/front-door.ts";
import { LineWriter } from "../../net/line-writer.ts";
import type { Endpoint } from "../../net/port-claim.ts";
import { Front, type FrontSettings, type Fronts } from "../../threads/front.ts";
import type { Methods } from "../../threads/line.ts";
import { ServingThreads, type ThreadStart } from "../../threads/serving-threads.ts";
import type { Settings } from "../settings/flags.ts";
import { type OnReload, readPem, readS3Keys, readTokens } from "../settings/typed-file.ts";
import { UsageError } from "../settings/usage-error.ts";

const DEFAULT_LISTEN = { hostname: "127.0.0.1", port: 7070 };

const MOST_DEFAULT_THREADS = 16;

export interface Serving {
  listen: Endpoint;
  log: Log;
  threads: number;
  /** The credentials for calls to other hosts. A reload changes them in place. */
  credentials: Credentials;
  onReload: OnReload;
  /** Makes this thread the one that serves. */
  serveHere(): Front;
  /** Starts the serving threads instead. */
  serveInThreads<Calls extends Methods<Calls>>(role: ThreadStart["role"]): ServingThreads<Calls>;
}

export function startServing(settings: Settings): Serving {
  const { listen = DEFAULT_LISTEN, insecure = false, "token-file": tokenFile, "tls-ca": caFile } = settings;
  if (tokenFile && insecure) throw new UsageError("Give --token-file or --insecure, not both.");
  if (!tokenFile && !insecure && !isLoopback(listen.hostname)) {
    throw new UsageError(
      `Anyone who reaches ${listen.hostname} could read and delete every blob. Set --token-file, or else --insecure.`,
    );
  }
  const log = serverLog();
  const { "s3-keys-file": keysFile, threads = Math.min(availableParallelism(), MOST_DEFAULT_THREADS) } = settings;
  let fronts: Fronts | undefined;
  const onReload = reloadsOn(log, () => fronts?.renew(current));
  const grants = tokenFile ? grantsIn(tokenFile) : undefined;
  const credentials = { token: grants?.keys().next().value, ca: caFile && readPem(caFile, "certificate") };
  const current: FrontSettings = {
    tls: tlsOf(settings),
    tokens: { grants, insecure },
    secrets: keysFile && settings["s3-listen"] ? readS3Keys(keysFile) : undefined,
    credentials,
    stallMs: settings["stall-timeout"],
    openFiles: openFileLimit(),
  };
  const accessLog = accessLogOf(settings, onReload);

  onReload("the tokens", [tokenFile], () => {
    current.tokens.grants = grantsIn(tokenFile as string);
    credentials.token = current.tokens.grants.keys().next().value;
  });
  onReload("the certificate", [settings["tls-cert"], settings["tls-key"]], () => {
    current.tls = tlsOf(settings);
  });
  onReload("the trusted certificate", [caFile], () => {
    credentials.ca = readPem(caFile as string, "certificate");
  });
  onReload("the S3 keys", [keysFile], () => {
    current.secrets = readS3Keys(keysFile as string);
  });
  const use = <Own extends Fronts>(own: Own): Own => {
    fronts = own;
    return own;
  };
  return {
    listen,
    log,
    threads,
    credentials,
    onReload,
    serveHere: () => use(new Front(current, log, accessLog)),
    serveInThreads: (role) => use(new ServingThreads(threads, role, current, log, accessLog)),
  };
}

/** Handles SIGHUP. Each file is reloaded by itself, so a mistake in one does not hold back the others. */
function reloadsOn(log: Log, apply: () => Promise<void> | undefined): OnReload {
  const reloads = new Map<string, () => void>();
  process.on("SIGHUP", async () => {
    const reloaded: string[] = [];
    for (const [what, reload] of reloads) {
      try {
        reload();
        reloaded.push(what);
      } catch (error) {
        log.error({ cause: (error as Error).message }, `Could not reload ${what}. What was in use stays in use.`);
      }
    }
    await apply();
    log.info({ reloaded }, "Reloaded.");
  });
  return (what, paths, reload) => {
    if (paths.every((path) => path && statSync(path, { throwIfNoEntry: false })?.isFile())) reloads.set(what, reload);
  };
}

function grantsIn(tokenFile: string): Map<string, Grant> {
  const grants = readTokens(tokenFile);
  if (grants.values().next().value?.right === "admin") return grants;
  throw new UsageError(`The first line of ${tokenFile} must be the admin token, with nothing after it.`);
}

function tlsOf({ "tls-cert": certPath, "tls-key": keyPath }: Settings): TlsFiles | undefined {
  if (!certPath && !keyPath) return undefined;
  if (!certPath || !keyPath) throw new UsageError("--tls-cert and --tls-key go together.");
  const tls = { cert: readPem(certPath, "certificate"), key: readPem(keyPath, "private key") };
  let isPair: boolean;
  try {
    isPair = new X509Certificate(tls.cert).checkPrivateKey(createPrivateKey(tls.key));
    // This also reads the rest of the chain, so that no thread fails to.
    if (isPair) createSecureContext(tls);
  } catch {
    throw new UsageError(`${certPath} must be a PEM certificate, and ${keyPath} a PEM private key with no password.`);
  }
  if (!isPair) throw new UsageError(`The key in ${keyPath} is not that of the certificate in ${certPath}.`);
  return tls;
}

function accessLogOf({ "access-log": path }: Settings, onReload: OnReload): LineWriter | undefined {
  if (path === undefined) return undefined;
  if (path === "-") return new LineWriter(1);
  const open = (): number => {
    try {
      return openSync(path, "a", 0o640);
    } catch (error) {
      throw new UsageError((toDiskError(error, "open the access log", path) as Error).message);
    }
  };
  const writer = new LineWriter(open());
  onReload("the access log", [path], () => closeSync(writer.switchTo(open())));
  return writer;
}

/** The URL by which others are to reach this process. */
export function advertisedUrl({ advertise, listen = DEFAULT_LISTEN, "tls-cert": cert }: Settings): string {
  if (advertise) return advertise;
  if (listen.port === 0 || ["0.0.0.0", "[::]"].includes(listen.hostname))
    throw new UsageError(
      `Others cannot reach ${listen.hostname}:${listen.port}. Say which URL is this host's with --advertise.`,
    );
  return new URL(`${cert ? "https" : "http"}://${listen.hostname}:${listen.port}`).origin;
}

function serverLog(): Log {
  return pino(
    { base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    new LineWriter(2),
  );
}
