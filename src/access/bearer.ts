/** Finds the caller of a request to the native API, by its bearer token. That is a token of the token file or of a stored key. */

import type { Request } from "../net/exchange.ts";
import { type Authority, Permit } from "./permit.ts";
import { hashOfToken, TOKEN_START } from "./rules/rules.ts";
import { ADMIN, type Caller } from "./terms/caller.ts";
import { bearerIn, type Tokens } from "./tokens.ts";

const UNCHECKED: Caller = { ...ADMIN, needsCookies: true };

/** The caller, as far as the token file tells. A key is held to its limits even on a server that has no tokens. */
export function fileCallerOf(
  tokens: Tokens,
  token: string | undefined,
  hash = token && hashOfToken(token),
): Caller | undefined {
  if (!tokens.areRequired) return token?.startsWith(TOKEN_START) ? undefined : UNCHECKED;
  return hash ? tokens.callerByToken(hash) : undefined;
}

/**
 * Without `needsRules`, a token of the token file is admitted without a look at the rules. That is for the routes about the host:
 * they have to work while the rules cannot be read, and members read the rules through one of them.
 */
export function permitOfBearer(authority: Authority, request: Request, needsRules: boolean): Permit | Promise<Permit> {
  const { tokens, book } = authority;
  const token = bearerIn(request.headers);
  const hash = token && hashOfToken(token);
  const caller = fileCallerOf(tokens, token, hash);
  if (caller || !hash || !token?.startsWith(TOKEN_START)) {
    const fault = token === undefined || caller ? undefined : "The Bearer token is not one of this server's.";
    const waiting = needsRules ? book.whenCurrent() : undefined;
    return (
      waiting?.then(() => new Permit(authority, request, caller, fault)) ??
      new Permit(authority, request, caller, fault)
    );
  }
  const known = book.rules.callerByToken(hash);
  const waiting = known ? book.whenCurrent() : book.refresh();
  if (!waiting) return new Permit(authority, request, known);
  return waiting.then(() => {
    const key = book.rules.callerByToken(hash);
    return new Permit(authority, request, key, key ? undefined : "No key has that token. It may have been deleted.");
  });
}
