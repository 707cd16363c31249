/** Finds the host that is running on a config file's store, so that a command that is given the same file can ask it. */
import { X509Certificate } from "node:crypto";
import { rootCertificates } from "node:tls";
import { runningHostIn } from "../../host/process/data-directory.ts";
import { credentialsOf } from "../settings/credentials.ts";
import type { Settings } from "../settings/flags.ts";
import { readPem } from "../settings/typed-file.ts";
import { UsageError } from "../settings/usage-error.ts";
import type { Connection } from "./remote-host.ts";

const LOOPBACK_FOR: Record<string, string | undefined> = { "0.0.0.0": "127.0.0.1", "[::]": "[::1]" };

/** How to reach the running host. Undefined if the command is to open the store itself. */
export function connectionOf(settings: Settings): Connection | undefined {
  const { server, config, data = [], "tls-cert": certFile } = settings;
  if (server) return { url: server, ...credentialsOf(settings) };
  const announced = config ? runningHostIn(data) : undefined;
  if (!announced) return undefined;
  const url = new URL(announced);
  url.hostname = LOOPBACK_FOR[url.hostname] ?? url.hostname;
  const { token, ca } = credentialsOf(settings);
  if (url.protocol !== "https:" || !certFile) return { url: url.origin, token, ca };
  const chain = readPem(certFile, "certificate");
  return {
    url: url.origin,
    token,
    ca: [ca ?? rootCertificates.join("\n"), chain].join("\n"),
    serverName: nameIn(chain, certFile),
  };
}

/** A certificate seldom names the address that its host listens on, so it is checked against a name that it does have. */
function nameIn(chain: string, path: string): string | undefined {
  try {
    return /DNS:([^,]+)/.exec(new X509Certificate(chain).subjectAltName ?? "")?.[1].replace("*", "host");
  } catch {
    throw new UsageError(`${path} must be a PEM certificate.`);
  }
}
