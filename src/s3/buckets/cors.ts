/** The S3 operations that put and get a bucket's CORS rules. web/cors.ts applies the rules. */

import { emptyReply, type Reply } from "../../net/exchange.ts";
import type { CorsRule } from "../../web/cors.ts";
import { type Call, existingBucket, xmlReply } from "../call/call.ts";
import { xmlBodyOf } from "../call/payload.ts";
import { S3Error } from "../protocol/errors.ts";
import { checkChildren, childrenOf, integerOf, malformed, textOf } from "../protocol/xml.ts";

const METHODS = ["GET", "HEAD", "PUT", "POST", "DELETE"];
const MOST_RULES = 100;
const MOST_BYTES = 64 * 1024;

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
