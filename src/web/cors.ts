/** Applies a bucket's CORS rules. They are set through S3, and hold on every port. */

import { isBucketName } from "../../engine/needle/address.ts";
import type { Buckets } from "../blobs/buckets.ts";
import { emptyReply, type Reply, type Request } from "../net/exchange.ts";
import { Problem } from "./problem.ts";

/** One CORS rule. Its fields are named after the elements of S3's XML. */
export type CorsRule = {
  ID?: string;
  AllowedOrigin: string[];
  AllowedMethod: string[];
  AllowedHeader: string[];
  ExposeHeader: string[];
  MaxAgeSeconds?: number;
};

/** What a web page wants to do. For a preflight, this describes the request that is to follow. */
export interface CorsQuestion {
  origin: string;
  method: string;
  /** The names of the request's headers, in lower case. */
  headerNames: string[];
}

export function corsQuestionOf({ method, headers }: Request): CorsQuestion {
  const origin = headers.get("origin") ?? "";
  // No browser sends this header outside a preflight, but S3 goes by it in any request.
  if (method !== "OPTIONS")
    return { origin, method: headers.get("access-control-request-method") ?? method, headerNames: [] };
  const headerNames = (headers.get("access-control-request-headers") ?? "")
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  return { origin, method: headers.get("access-control-request-method") ?? "", headerNames };
}

function fits(pattern: string, text: string): boolean {
  const [start, end] = pattern.split("*");
  if (end === undefined) return pattern === text;
  return text.length >= start.length + end.length && text.startsWith(start) && text.endsWith(end);
}

/** The CORS headers for a request that has an Origin. Undefined unless a rule allows the request. */
export async function corsHeadersOf(
  buckets: Buckets,
  bucket: string,
  request: Request,
): Promise<Record<string, string> | undefined> {
  const { origin, method, headerNames } = corsQuestionOf(request);
  const rules = isBucketName(bucket) ? await buckets.setting<CorsRule[]>(bucket, "cors") : undefined;
  const rule = rules?.find(
    ({ AllowedOrigin, AllowedMethod, AllowedHeader }) =>
      AllowedMethod.includes(method) &&
      AllowedOrigin.some((pattern) => fits(pattern, origin)) &&
      headerNames.every((name) => AllowedHeader.some((pattern) => fits(pattern.toLowerCase(), name))),
  );
  if (!rule) return undefined;
  const isOpen = rule.AllowedOrigin.includes("*");
  return {
    "access-control-allow-origin": isOpen ? "*" : origin,
    "access-control-allow-methods": rule.AllowedMethod.join(", "),
    ...(!isOpen && { "access-control-allow-credentials": "true" }),
    ...(headerNames.length > 0 && { "access-control-allow-headers": headerNames.join(", ") }),
    ...(rule.ExposeHeader.length > 0 && { "access-control-expose-headers": rule.ExposeHeader.join(", ") }),
    ...(rule.MaxAgeSeconds !== undefined && { "access-control-max-age": String(rule.MaxAgeSeconds) }),
  };
}

export function isPreflight({ method, headers }: Request): boolean {
  return method === "OPTIONS" && headers.has("origin") && headers.has("access-control-request-method");
}

export const NO_CORS_RULE = "No CORS rule of the bucket allows this origin, method and headers.";

/** Answers a preflight. No token is needed, because browsers send none with it. */
export function answerPreflight({ corsHeaders }: Request): Reply {
  if (!corsHeaders) throw new Problem(403, NO_CORS_RULE);
  return emptyReply(200);
}
