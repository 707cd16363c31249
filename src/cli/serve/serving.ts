/**
 * The setup that `serve` and `cache` share: the front door, the access rules, the logs, and the files that SIGHUP reloads. It
 * refuses to listen beyond loopback without a token, unless `--insecure` is given.
 */

import { createPrivateKey, X509Certificate } from "node:crypto";
import { closeSync, openSync, statSync } from "node:fs";
import pino from "pino";
import { toDiskError } from "../../../engine/disk/real-disk.ts";
import type { Log } from "../../../engine/log.ts";
import type { Credentials } from "../../cluster/wire/link.ts";
import { openFileLimit } from "../../host/host.ts";
import { AccessLog } from "../../net/access-log.ts";
import { type Endpoint, FrontDoor, type TlsFiles } from "../../net/front-door.ts";
import { LineWriter } from "../../net/line-writer.ts";
import { Access, type Grant, isLoopback } from "../../web/access.ts";
import type { Settings } from "../settings/flags.ts";
import { type OnReload, readPem, readTokens } from "../settings/typed-file.ts";
import { UsageError } from "../settings/usage-error.ts";

const DEFAULT_LISTEN = { hostname: "127.0.0.1", port: 7070 };

export interface Serving {
  listen: Endpoint;
  log: Log;
  door: FrontDoor;
  access: Access;
  /** The credentials for calls to other hosts. A reload changes them in place. */
  credentials: Credentials;
  onReload: OnReload;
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
  const onReload = reloadsOn(log);
  const grants = tokenFile ? grantsIn(tokenFile) : undefined;
  const access = new Access({ grants, insecure, publicBuckets: settings["public-read"] ?? [] });
  const credentials = { token: grants?.keys().next().value, ca: caFile && readPem(caFile, "certificate") };
  const door = new FrontDoor({
    log,
    tls: tlsOf(settings),
    accessLog: accessLogOf(settings, onReload),
    stallMs: settings["stall-timeout"],
    openFiles: openFileLimit(),
  });

  onReload("the tokens", [tokenFile], () => {
    const renewed = grantsIn(tokenFile as string);
    access.replaceTokens(renewed);
    credentials.token = renewed.keys().next().value;
  });
  onReload("the certificate", [settings["tls-cert"], settings["tls-key"]], () =>
    door.renew(tlsOf(settings) as TlsFiles),
  );
  onReload("the trusted certificate", [caFile], () => {
    credentials.ca = readPem(caFile as string, "certificate");
  });
  return { listen, log, door, access, credentials, onReload };
}

/** Handles SIGHUP. Each file is reloaded by itself, so a mistake in one does not hold back the others. */
function reloadsOn(log: Log): OnReload {
  const reloads = new Map<string, () => void>();
  process.on("SIGHUP", () => {
    const reloaded: string[] = [];
    for (const [what, reload] of reloads) {
      try {
        reload();
        reloaded.push(what);
      } catch (error) {
        log.error({ cause: (error as Error).message }, `Could not reload ${what}. What was in use stays in use.`);
      }
    }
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
  } catch {
    throw new UsageError(`${certPath} must be a PEM certificate, and ${keyPath} a PEM private key with no password.`);
  }
  if (!isPair) throw new UsageError(`The key in ${keyPath} is not that of the certificate in ${certPath}.`);
  return tls;
}

function accessLogOf({ "access-log": path }: Settings, onReload: OnReload): AccessLog | undefined {
  if (path === undefined) return undefined;
  if (path === "-") return new AccessLog(new LineWriter(1));
  const open = (): number => {
    try {
      return openSync(path, "a", 0o640);
    } catch (error) {
      throw new UsageError((toDiskError(error, "open the access log", path) as Error).message);
    }
  };
  const writer = new LineWriter(open());
  onReload("the access log", [path], () => closeSync(writer.switchTo(open())));
  return new AccessLog(writer);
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
