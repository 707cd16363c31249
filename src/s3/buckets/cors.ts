import { isBucketName } from "../../../engine/needle/address.ts";
import { type Call, emptyReply, existingBucket, type Reply, type S3Api, xmlReply } from "../call.ts";
import { S3Error } from "../errors.ts";
import { xmlBodyOf } from "../payload/payload.ts";
import type { S3Request } from "../request.ts";
import { checkChildren, childrenOf, integerOf, malformed, textOf } from "../xml.ts";

const METHODS = ["GET", "HEAD", "PUT", "POST", "DELETE"];
const MOST_RULES = 100;
const MOST_BYTES = 64 * 1024;
const VARY = { vary: "Origin, Access-Control-Request-Headers, Access-Control-Request-Method" };

/** The fields have the names of the XML's elements. */
type CorsRule = {
  ID?: string;
  AllowedOrigin: string[];
  AllowedMethod: string[];
  AllowedHeader: string[];
  ExposeHeader: string[];
  MaxAgeSeconds?: number;
};

export async function putBucketCors(call: Call): Promise<Reply> {
  await existingBucket(call);
  const rules = childrenOf(await xmlBodyOf(call, "CORSConfiguration"), "CORSRule").map((element): CorsRule => {
    const all = (name: string): string[] => childrenOf(element, name).map(({ text }) => text.trim());
    const rule = {
      ID: textOf(element, "ID"),
      AllowedOrigin: all("AllowedOrigin"),
      AllowedMethod: all("AllowedMethod"),
      AllowedHeader: all("AllowedHeader"),
      ExposeHeader: all("ExposeHeader"),
      MaxAgeSeconds: integerOf(element, "MaxAgeSeconds"),
    };
    checkChildren(element, Object.keys(rule));
    if (rule.AllowedOrigin.length === 0 || rule.AllowedMethod.length === 0)
      throw malformed("a rule needs an origin and a method.");
    if (!rule.AllowedMethod.every((method) => METHODS.includes(method)))
      throw new S3Error("InvalidRequest", `A rule's methods are among ${METHODS.join(", ")}.`);
    if (
      ![...rule.AllowedOrigin, ...rule.AllowedHeader, ...rule.ExposeHeader].every(
        (text) => /^[!-~]+$/.test(text) && text.split("*").length <= 2,
      )
    )
      throw new S3Error("InvalidRequest", "An origin or a header's name is ASCII, with no space and at most one '*'.");
    return rule;
  });
  if (rules.length === 0 || rules.length > MOST_RULES || JSON.stringify(rules).length > MOST_BYTES)
    throw malformed(`it must have 1 to ${MOST_RULES} rules, in 64 KiB.`);
  await call.api.buckets.set(call.request.bucket, "cors", rules);
  return emptyReply(200);
}

export async function getBucketCors(call: Call): Promise<Reply> {
  await existingBucket(call);
  const rules = await call.api.buckets.setting<CorsRule[]>(call.request.bucket, "cors");
  if (!rules) throw new S3Error("NoSuchCORSConfiguration", "The CORS configuration does not exist.");
  return xmlReply("CORSConfiguration", { CORSRule: rules });
}

function fits(pattern: string, text: string): boolean {
  const [start, end] = pattern.split("*");
  if (end === undefined) return pattern === text;
  return text.length >= start.length + end.length && text.startsWith(start) && text.endsWith(end);
}

/** For a request with an Origin, be it a preflight or not. */
export async function corsHeadersOf(
  { buckets }: S3Api,
  { bucket, method, headers }: S3Request,
): Promise<Record<string, string>> {
  const origin = headers.get("origin") ?? "";
  const wanted = headers.get("access-control-request-method") ?? method;
  const names = (headers.get("access-control-request-headers") ?? "")
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  const rules = isBucketName(bucket) ? await buckets.setting<CorsRule[]>(bucket, "cors") : undefined;
  const rule = rules?.find(
    ({ AllowedOrigin, AllowedMethod, AllowedHeader }) =>
      AllowedMethod.includes(wanted) &&
      AllowedOrigin.some((pattern) => fits(pattern, origin)) &&
      names.every((name) => AllowedHeader.some((pattern) => fits(pattern.toLowerCase(), name))),
  );
  if (!rule) return VARY;
  const isOpen = rule.AllowedOrigin.includes("*");
  return {
    ...VARY,
    "access-control-allow-origin": isOpen ? "*" : origin,
    "access-control-allow-methods": rule.AllowedMethod.join(", "),
    ...(!isOpen && { "access-control-allow-credentials": "true" }),
    ...(names.length > 0 && { "access-control-allow-headers": names.join(", ") }),
    ...(rule.ExposeHeader.length > 0 && { "access-control-expose-headers": rule.ExposeHeader.join(", ") }),
    ...(rule.MaxAgeSeconds !== undefined && { "access-control-max-age": String(rule.MaxAgeSeconds) }),
  };
}

/** A browser sends it unsigned, whatever the URL says. */
export async function preflight(api: S3Api, request: S3Request): Promise<Reply> {
  if (!request.headers.has("origin") || !request.headers.has("access-control-request-method"))
    throw new S3Error("BadRequest", "A preflight needs the headers Origin and Access-Control-Request-Method.");
  if ((await corsHeadersOf(api, request)) === VARY)
    throw new S3Error("AccessForbidden", "No CORS rule of the bucket allows this origin, method and headers.");
  return emptyReply(200);
}
