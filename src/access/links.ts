/**
 * Share links: URLs that let anyone read one blob until a time. A link is signed with its maker's credential, and is judged as a
 * request of that maker each time that it is used. So it ends with the key or the token, and nothing has to be stored for it.
 */

import type { BlobName } from "../../engine/needle/address.ts";
import type { Request } from "../net/exchange.ts";
import { Problem } from "../web/problem.ts";
import type { Query } from "../web/request-target.ts";
import { type Authority, Permit } from "./permit.ts";
import { isSameSignature } from "./signatures.ts";
import type { Caller } from "./terms/caller.ts";

export const LONGEST_LINK_SECONDS = 7 * 24 * 3600;

function signatureOf(secret: string, { bucket, name, alt }: BlobName, expires: string): string {
  return new Bun.CryptoHasher("sha256", secret)
    .update(JSON.stringify(["link", bucket, name, alt, expires]))
    .digest("base64url");
}

/** The query of a link that works until that second. */
export function linkQueryOf(
  { id, secret }: NonNullable<Caller["signer"]>,
  blob: BlobName,
  expiresSecond: number,
): string {
  const expires = String(expiresSecond);
  return `expires=${expires}&by=${id}&signature=${signatureOf(secret, blob, expires)}`;
}

/** The permit of the link's maker. It holds only for reading this blob. */
export async function permitOfLink(
  authority: Authority,
  request: Request,
  blob: BlobName,
  query: Query,
): Promise<Permit> {
  const { tokens, book, time } = authority;
  const [expires = "", id = "", signature = ""] = ["expires", "by", "signature"].map((name) => query.get(name));
  const find = (): Caller | undefined => tokens.callerBySigner(id) ?? book.rules.callerByAccessKey(id);
  await (find() ? book.whenCurrent() : book.refresh());
  const permit = new Permit(authority, request, find());
  const secret = permit.caller?.signer?.secret;
  if (secret === undefined || !isSameSignature(signature, signatureOf(secret, blob, expires)))
    throw new Problem(403, "This link is incomplete, or the key that made it no longer works.");
  if (!(time.nowMs() < 1000 * Number(expires))) throw new Problem(403, "This link has expired. Ask for a new one.");
  return permit;
}
