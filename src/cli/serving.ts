/** What `serve` and `cache` make of their flags alike. */
import { createPrivateKey, X509Certificate } from "node:crypto";
import pino from "pino";
import type { Log } from "../../engine/log.ts";
import { isLoopback } from "../http/access.ts";
import type { ServerOptions } from "../http/server.ts";
import type { Settings } from "./flags.ts";
import { readPem, readTokens } from "./typed-file.ts";
import { UsageError } from "./usage-error.ts";

const DEFAULT_LISTEN = { hostname: "127.0.0.1", port: 7070 };

export function tlsOf({ "tls-cert": certPath, "tls-key": keyPath }: Settings): ServerOptions["tls"] {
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

export function serverOptionsOf(settings: Settings): Omit<ServerOptions, "log"> {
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

/** The URL by which others are to reach this process. */
export function advertisedUrl({ advertise, listen = DEFAULT_LISTEN, "tls-cert": cert }: Settings): string {
  if (advertise) return advertise;
  if (listen.port === 0 || ["0.0.0.0", "[::]"].includes(listen.hostname))
    throw new UsageError(
      `Others cannot reach ${listen.hostname}:${listen.port}. Say which URL is this host's with --advertise.`,
    );
  return new URL(`${cert ? "https" : "http"}://${listen.hostname}:${listen.port}`).origin;
}

export function serverLog(): Log {
  const destination = pino.destination({ dest: 2, sync: true, maxLength: 1024 * 1024 });
  // A log on a full disk must not stop the host.
  destination.on("error", () => {});
  return pino(
    { base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    destination,
  );
}
