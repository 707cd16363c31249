/** What all of a host's listeners have in common. */
import { RefusedError } from "../../engine/errors.ts";
import type { Log } from "../../engine/log.ts";

/** How long a stop waits for the requests under way. */
const GRACE_MS = 30_000;

export interface Listening {
  /** IPv6 has brackets. */
  hostname: string;
  port: number;
  tls?: { cert: string; key: string };
  log: Log;
}

export interface RunningServer {
  /** Where a client on this host reaches it. */
  url: string;
  /** Takes no new requests, and finishes those under way. */
  stop(): Promise<void>;
}

export function originOf({ hostname, tls }: Listening, port: number | undefined): string {
  return `${tls ? "https" : "http"}://${{ "0.0.0.0": "127.0.0.1", "[::]": "[::1]" }[hostname] ?? hostname}:${port}`;
}

export function cannotListen({ hostname, port }: Listening, error: unknown, flag: string): RefusedError {
  const { code, message } = error as NodeJS.ErrnoException;
  const reason = code === "EADDRINUSE" ? "the port is in use, or the address is not this host's" : message;
  return new RefusedError(`Cannot listen on ${hostname}:${port}: ${reason}. Check ${flag}.`);
}

export async function untilIdle(underWay: () => number, startMs = performance.now()): Promise<void> {
  while (underWay() > 0 && performance.now() < startMs + GRACE_MS) await Bun.sleep(10);
}
