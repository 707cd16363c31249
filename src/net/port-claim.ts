/**
 * Keeps a second process off a port that threads share. With SO_REUSEPORT the kernel would let it join, and would send it a part
 * of the clients. So a process first binds the port alone, which fails if anyone listens there. A lock covers the moment between
 * that test and its threads' own binding.
 */
import { RefusedError } from "../../engine/errors.ts";

const LOCK_TRIES = 100;
const LOCK_PAUSE_MS = 50;

export interface Endpoint {
  /** An IPv6 address is in brackets. */
  hostname: string;
  port: number;
}

const ignoring = { data(): void {} };

/** Runs `listen` with the endpoint as Bun takes it, and turns its failure into advice. `flag` is the flag that named the endpoint. */
export function bind<Listener>(
  { hostname, port }: Endpoint,
  flag: string,
  listen: (address: Endpoint) => Listener,
): Listener {
  try {
    return listen({ hostname: hostname.replace(/^\[|\]$/g, ""), port });
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const isTaken = code === "EADDRINUSE" || code === "EADDRNOTAVAIL";
    const reason = isTaken ? "the port is in use, or the address is not this host's" : (code ?? message);
    throw new RefusedError(`Cannot listen on ${hostname}:${port}: ${reason}. Check ${flag}.`);
  }
}

/** Calls `listen` once the port is known to be free. If the port is 0, the endpoint that it gets has a free one. */
export async function withClaimedPort<T>(
  asked: Endpoint,
  flag: string,
  listen: (endpoint: Endpoint) => Promise<T>,
): Promise<T> {
  const test = (endpoint: Endpoint): Endpoint => {
    const listener = bind(endpoint, flag, (address) => Bun.listen({ ...address, socket: ignoring }));
    const { port } = listener;
    listener.stop(true);
    return { ...endpoint, port };
  };
  const endpoint = asked.port === 0 ? test(asked) : asked;
  const lock = await lockPort(endpoint.port);
  try {
    return await listen(test(endpoint));
  } finally {
    lock?.stop(true);
  }
}

/**
 * The lock is an abstract socket, which belongs to the same network namespace as the port, and ends with its process. Where a
 * sandbox forbids such sockets, or something else keeps the name, the host starts without the lock.
 */
async function lockPort(port: number): Promise<Bun.UnixSocketListener<undefined> | undefined> {
  for (let tries = 0; tries < LOCK_TRIES; tries++) {
    try {
      return Bun.listen({ unix: `\0hayloft-port-${port}`, socket: ignoring });
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EADDRINUSE") return undefined;
    }
    await Bun.sleep(LOCK_PAUSE_MS);
  }
  return undefined;
}
