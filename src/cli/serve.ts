import { createPrivateKey, X509Certificate } from "node:crypto";
import pino from "pino";
import { openHost } from "../host/host.ts";
import { isLoopback } from "../http/access.ts";
import { type ServerOptions, startServer } from "../http/server.ts";
import type { Settings } from "./flags.ts";
import { readToken, readTypedFile } from "./typed-file.ts";
import { UsageError } from "./usage-error.ts";

const DEFAULT_LISTEN = { hostname: "127.0.0.1", port: 7070 };
const DEFAULT_MERGE_AGE_MS = 15 * 24 * 3600 * 1000;

function readPem(path: string, what: string): string {
  return `${readTypedFile(path, what).replace(/\n+/g, "\n").trim()}\n`;
}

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
  const token = tokenFile && readToken(tokenFile);
  return { ...listen, insecure, token, publicBuckets: settings["public-read"] ?? [], tls: tlsOf(settings) };
}

/** Resolves with the first signal. A second one ends the process at once. */
function nextSignal(): Promise<string> {
  const names = ["SIGTERM", "SIGINT"];
  return new Promise((resolve) => {
    const onSignal = (name: string): void => {
      for (const other of names) process.off(other, onSignal);
      resolve(name);
    };
    for (const name of names) process.on(name, onSignal);
  });
}

export async function serve(settings: Settings): Promise<number> {
  const { data, groups, chunks } = settings;
  if (!data) throw new UsageError("Say where the store is, or is to be: --data DIR.");
  const serverOptions = serverOptionsOf(settings);
  const destination = pino.destination({ dest: 2, sync: true, maxLength: 1024 * 1024 });
  // A log on a full disk must not stop the host.
  destination.on("error", () => {});
  const log = pino(
    { base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    destination,
  );

  const host = await openHost({
    dataDir: data,
    access: "create",
    log,
    shape: { groups, chunks },
    openFiles: settings["open-files"],
  });
  try {
    const signal = nextSignal();
    const server = startServer(host, { ...serverOptions, log });
    host.directory.announce(server.url);
    host.upkeep.startChores({
      needles: settings["merge-files"],
      ageMs: settings["merge-age"] ?? DEFAULT_MERGE_AGE_MS,
      bytesPerSecond: settings["merge-rate"],
    });
    for (const problem of (await host.operations.status()).problems) log.error({}, problem);
    log.info({ url: server.url, data: host.directory.path }, `Serving on ${server.url}`);

    log.info({ signal: await signal }, "Stopping: finishing the requests under way.");
    await server.stop();
  } finally {
    await host.close();
  }
  log.info({}, "Stopped.");
  return 0;
}
