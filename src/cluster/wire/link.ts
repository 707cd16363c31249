import { RefusedError, UnreachableError } from "../../../engine/errors.ts";

export const PEER_PATH = "/peer";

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

export function httpLink({ token, ca }: Credentials): Link {
  const headers = { "content-type": "application/octet-stream", ...(token && { authorization: `Bearer ${token}` }) };
  return async (url, body, signal, onDate) => {
    let status: number;
    let bytes: Buffer;
    try {
      const response = await fetch(url + PEER_PATH, {
        method: "POST",
        headers,
        body: body as Buffer<ArrayBuffer>,
        signal,
        tls: ca ? { ca } : undefined,
        redirect: "manual",
      });
      status = response.status;
      const wallMs = onDate && Date.parse(response.headers.get("date") ?? "");
      if (wallMs) onDate(wallMs);
      bytes = Buffer.from(await response.arrayBuffer());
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
