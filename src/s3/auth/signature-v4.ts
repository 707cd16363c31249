/**
 * Checks AWS Signature V4, in the Authorization header or in a presigned URL. The signature must cover the Host header and
 * every x-amz header that is present, so none can be added to a signed request. A signed header is valid within 15 minutes of
 * the store's time, and a presigned URL for at most a week. The body is checked later, by `Payload`.
 */

import { isSameSignature } from "../../access/signatures.ts";
import { S3Error } from "../protocol/errors.ts";
import { decoded, pathEncoded, type S3Request, uriEncoded } from "../protocol/request.ts";
import type { Signer } from "./keys.ts";
import { hmac, type Keys, wrongSignature } from "./keys.ts";

export const V4 = "AWS4-HMAC-SHA256";
export const UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD";
const MOST_SKEW_MS = 15 * 60_000;
const LONGEST_LIFE_SECONDS = 7 * 24 * 3600;
const HEADER = /^\S+ +Credential=([^,]+), *SignedHeaders=([^,]+), *Signature=(\w+)$/;

interface Claim {
  credential: string;
  signedHeaders: string;
  signature: string;
  /** The time of signing, such as 20261220T041200Z. */
  time: string;
  payloadHash: string;
}

/** The last time and list of headers are cached, because consecutive requests tend to share them. */
let lastTime = { text: "", ms: Number.NaN };
let lastSigned = { text: "", names: [""] };

/** Parses a time such as 20261220T041200Z. Anything else gives NaN. */
function parseTime(text: string): number {
  if (text !== lastTime.text) {
    const iso = text.replace(/^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$/, "$1-$2-$3T$4:$5:$6Z");
    lastTime = { text, ms: iso === text ? Number.NaN : Date.parse(iso) };
  }
  return lastTime.ms;
}

export function checkSkew(timeMs: number, nowMs: number): void {
  if (Number.isNaN(timeMs))
    throw new S3Error("AccessDenied", "AWS authentication requires a valid Date or x-amz-date header.");
  if (Math.abs(timeMs - nowMs) <= MOST_SKEW_MS) return;
  const message = `The request's time is over 15 minutes from the server's, ${new Date(nowMs).toISOString()}. Check both clocks.`;
  throw new S3Error("RequestTimeTooSkewed", message).with({
    RequestTime: new Date(timeMs).toISOString(),
    ServerTime: new Date(nowMs).toISOString(),
    MaxAllowedSkewMilliseconds: MOST_SKEW_MS,
  });
}

export function checkHeaderV4(request: S3Request, authorization: string, keys: Keys, nowMs: number): Signer {
  const { headers } = request;
  const match = HEADER.exec(authorization);
  if (!match)
    throw new S3Error("AuthorizationHeaderMalformed", "It must have a Credential, SignedHeaders and a Signature.");
  const time = headers.get("x-amz-date") ?? timeOfDate(headers.get("date") ?? "");
  checkSkew(parseTime(time), nowMs);
  const payloadHash = headers.get("x-amz-content-sha256");
  if (payloadHash === undefined)
    throw new S3Error("InvalidRequest", "Missing required header for this request: x-amz-content-sha256.");
  return check(
    request,
    { credential: match[1], signedHeaders: match[2], signature: match[3], time, payloadHash },
    keys,
  );
}

function timeOfDate(date: string): string {
  return new Date(date).toJSON()?.replace(/[-:]|\.\d+/g, "") ?? date;
}

export function checkQueryV4(request: S3Request, keys: Keys, nowMs: number): Signer {
  const parameter = (name: string): string => {
    const value = request.query.get(`X-Amz-${name}`);
    if (value === undefined) throw new S3Error("AuthorizationQueryParametersError", `The query lacks X-Amz-${name}.`);
    return value;
  };
  const time = parameter("Date");
  const seconds = /^-?\d+$/.test(parameter("Expires")) ? Number(parameter("Expires")) : Number.NaN;
  if (parameter("Algorithm") !== V4 || Number.isNaN(parseTime(time) + seconds))
    throw new S3Error(
      "AuthorizationQueryParametersError",
      "X-Amz-Algorithm, X-Amz-Date or X-Amz-Expires is malformed.",
    );
  if (seconds > LONGEST_LIFE_SECONDS)
    throw new S3Error(
      "AuthorizationQueryParametersError",
      `X-Amz-Expires must be at most a week: ${LONGEST_LIFE_SECONDS} seconds.`,
    );
  if (nowMs >= parseTime(time) + seconds * 1000) throw new S3Error("AccessDenied", "Request has expired");
  if (nowMs < parseTime(time) - MOST_SKEW_MS) throw new S3Error("AccessDenied", "Request is not valid yet");
  const payloadHash = request.query.get("X-Amz-Content-Sha256") ?? request.headers.get("x-amz-content-sha256");
  return check(
    { ...request, pairs: request.pairs.filter(([name]) => name !== "X-Amz-Signature") },
    {
      credential: parameter("Credential"),
      signedHeaders: parameter("SignedHeaders"),
      signature: parameter("Signature"),
      time,
      payloadHash: payloadHash ?? UNSIGNED_PAYLOAD,
    },
    keys,
  );
}

function canonicalQuery(pairs: S3Request["pairs"]): string {
  if (pairs.length === 0) return "";
  return pairs
    .map(([name, value]) => `${uriEncoded(name)} ${uriEncoded(value)}`)
    .sort()
    .join("&")
    .replaceAll(" ", "=");
}

function canonicalHeaders({ headers }: S3Request, signedHeaders: string): string {
  if (signedHeaders !== lastSigned.text) lastSigned = { text: signedHeaders, names: signedHeaders.split(";") };
  const { names } = lastSigned;
  for (const name of headers.keys()) {
    // The payload's hash is signed in a line of its own.
    if ((name === "host" || name.startsWith("x-amz-")) && name !== "x-amz-content-sha256" && !names.includes(name))
      throw new S3Error("AccessDenied", `The header ${name} is present in the request and not signed.`);
  }
  let text = "";
  for (const name of names) text += `${name}:${headers.get(name)?.replace(/[ \t]+/g, " ") ?? ""}\n`;
  return text;
}

function check(request: S3Request, claim: Claim, keys: Keys): Signer {
  const { signedHeaders, signature, time } = claim;
  const { key, scope, accessKey } = keys.signingKeyOf(claim.credential);
  const caller = keys.callerOf(accessKey);
  if (!scope.startsWith(time.slice(0, 8)))
    throw new S3Error("AuthorizationHeaderMalformed", "The credential's day is not that of the request.");
  const rest = `${canonicalQuery(request.pairs)}\n${canonicalHeaders(request, signedHeaders)}\n${signedHeaders}\n${claim.payloadHash}`;
  const canonicalOf = (path: string): string => `${request.method}\n${path}\n${rest}`;
  const toSignOf = (path: string): string =>
    `${V4}\n${time}\n${scope}\n${Bun.SHA256.hash(Buffer.from(canonicalOf(path), "latin1"), "hex")}`;
  const fits = (path: string): boolean => isSameSignature(signature, hmac(key, toSignOf(path)).digest("hex"));
  // Some clients sign the path as they send it, and others as it should be encoded. Both name the same key.
  if (!fits(request.path) && !fits(pathEncoded(decoded(request.path)))) {
    const hint = ` The signature covers the Host header, which has arrived as "${request.headers.get("host") ?? ""}". A proxy must pass it on unchanged: in nginx, proxy_set_header Host $http_host.`;
    throw wrongSignature(hint).with({
      AWSAccessKeyId: accessKey,
      StringToSign: toSignOf(request.path),
      SignatureProvided: signature,
      CanonicalRequest: canonicalOf(request.path),
    });
  }
  return { caller, seed: { key, scope, time, signature } };
}
