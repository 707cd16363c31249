/** Checks AWS Signature V2, the older scheme with which boto3 still presigns URLs and forms unless it is told otherwise. */

import { isSameSignature } from "../../access/signatures.ts";
import type { Caller } from "../../access/terms/caller.ts";
import { S3Error } from "../protocol/errors.ts";
import type { Fields, S3Request } from "../protocol/request.ts";
import type { Signer } from "./keys.ts";
import { hmac, type Keys, wrongSignature } from "./keys.ts";
import { checkSkew } from "./signature-v4.ts";

/** The only query parameters that the signature covers. */
const SIGNED_PARAMETER =
  /^(?:accelerate|acl|analytics|cors|delete|inventory|lifecycle|location|logging|metrics|notification|object-lock|partNumber|policy|policyStatus|publicAccessBlock|replication|requestPayment|restore|select|select-type|tagging|torrent|uploadId|uploads|versionId|versioning|versions|website|response-(?:cache-control|content-(?:disposition|encoding|language|type)|expires))$/;

export function signatureV2(secret: string, text: string): string {
  return hmac(secret, Buffer.from(text, "latin1"), "sha1").digest("base64");
}

export function checkHeaderV2(request: S3Request, authorization: string, keys: Keys, nowMs: number): Signer {
  const { headers } = request;
  const [, accessKey, signature] = /^AWS (\S+):(\S+)$/.exec(authorization) ?? [];
  if (!signature) throw new S3Error("InvalidArgument", "The Authorization header must be AWS KEY:SIGNATURE.");
  checkSkew(Date.parse(headers.get("x-amz-date") ?? headers.get("date") ?? ""), nowMs);
  const date = headers.has("x-amz-date") ? "" : (headers.get("date") as string);
  return check(request, headers, date, keys.callerOf(accessKey), signature);
}

export function checkQueryV2(request: S3Request, hoisted: Fields, keys: Keys, nowMs: number): Signer {
  const { query } = request;
  const expires = query.get("Expires") ?? "";
  if (!/^\d+$/.test(expires) || !query.has("Signature"))
    throw new S3Error("AccessDenied", "The query needs a Signature, Expires and an AWSAccessKeyId.");
  if (nowMs >= Number(expires) * 1000) throw new S3Error("AccessDenied", "Request has expired");
  const caller = keys.callerOf(query.get("AWSAccessKeyId") as string);
  return check(request, new Map([...hoisted, ...request.headers]), expires, caller, query.get("Signature") as string);
}

function check(request: S3Request, headers: Fields, date: string, caller: Caller, signature: string): Signer {
  const secret = caller.signer?.secret as string;
  const { method, bucket, key, path, isVirtualHost, query } = request;
  const amz = [...headers.keys()].filter((name) => name.startsWith("x-amz-")).sort();
  const lines = [method, headers.get("content-md5") ?? "", headers.get("content-type") ?? "", date];
  const start = [...lines, ...amz.map((name) => `${name}:${headers.get(name)}`)].join("\n");
  const signed = [...query.keys()]
    .filter((name) => SIGNED_PARAMETER.test(name))
    .sort()
    .map((name) => (query.get(name) ? `${name}=${Buffer.from(query.get(name) as string).toString("latin1")}` : name));
  const end = signed.length > 0 ? `?${signed.join("&")}` : "";
  const resources = [
    isVirtualHost ? `/${bucket}${path}` : path,
    ...(key === "" && bucket !== "" ? [`/${bucket}/`] : []),
  ];
  if (!resources.some((resource) => isSameSignature(signature, signatureV2(secret, `${start}\n${resource}${end}`))))
    throw wrongSignature();
  return { caller };
}
