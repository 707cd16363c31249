/** The transport between hosts: a message is the body of one HTTP POST to `/peer`, and its answer is the response's body. */

import { RefusedError, UnreachableError } from "../../../engine/errors.ts";
import { HttpClient, wholeBodyOf } from "../../net/client.ts";

export const PEER_PATH = "/peer";
/** The target of a message that the receiver need not pass on to its main thread. */
export const QUICK_TARGET = `${PEER_PATH}?quick`;
/** Far above any answer of a Hayloft host. */
const MOST_ANSWER_BYTES = 1024 * 1024 * 1024;

/**
 * Carries a message to a host and its answer back. It fails with a `StoreError` that names the host, and obeys `signal`. `onDate`
 * is told the answer's `Date` header, which is the only way to read the clock of a host that speaks protocol 1.
 */
export type Link = (
  url: string,
  message: Buffer,
  signal: AbortSignal,
  onDate?: (wallMs: number) => void,
) => Promise<Buffer>;

export interface Credentials {
  token?: string;
  /** A certificate to trust, as PEM. */
  ca?: string;
}

/** The link reads `credentials` for each message, so they may change while it is in use. */
export function httpLink(credentials: Credentials, target = PEER_PATH): Link {
  const client = new HttpClient(credentials);
  return async (url, body, signal, onDate) => {
    const { token } = credentials;
    const headers = { "content-type": "application/octet-stream", ...(token && { authorization: `Bearer ${token}` }) };
    let status: number;
    let bytes: Buffer;
    try {
      const answer = await client.send(url, {
        method: "POST",
        target,
        headers,
        body,
        signal,
        isRepeatable: true,
      });
      status = answer.status;
      const wallMs = onDate && Date.parse(answer.headers.get("date") ?? "");
      if (wallMs) onDate(wallMs);
      bytes = await wholeBodyOf(answer, MOST_ANSWER_BYTES);
    } catch (error) {
      const { code = "" } = error as { code?: unknown };
      if (/CERT|SIGNATURE|TLS/.test(String(code)))
        throw new RefusedError(`${url} has a certificate that is not trusted (${code}). Give it with --tls-ca.`);
      throw new UnreachableError(`${url} ${signal.aborted ? "does not answer" : "cannot be reached"}.`);
    }
    if (status === 200) return bytes;
    if (status === 401)
      throw new RefusedError(`${url} refuses this host's token. All members need the same --token-file.`);
    if (status === 403)
      throw new RefusedError(
        `${url} has no token, and answers only as localhost. All members need the same --token-file.`,
      );
    throw new UnreachableError(
      `${url} ${status === 503 ? "is stopping or overloaded" : `answers ${status}, unlike a Hayloft host`}.`,
    );
  };
}
