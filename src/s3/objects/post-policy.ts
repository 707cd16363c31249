/**
 * Checks the signed policy of a browser's upload, which says when it expires and what the form's fields may be. A field that no
 * condition covers is refused, so whoever holds the form cannot add anything that the signer has not allowed.
 */

import { isSameSignature } from "../../access/signatures.ts";
import type { Caller } from "../../access/terms/caller.ts";
import { hmac, type Keys, wrongSignature } from "../auth/keys.ts";
import { signatureV2 } from "../auth/signature-v2.ts";
import { V4 } from "../auth/signature-v4.ts";
import { S3Error } from "../protocol/errors.ts";
import type { Fields } from "../protocol/request.ts";

/** The fields that need no condition in the policy. */
const FREE_FIELD = /^(?:policy|signature|awsaccesskeyid|x-amz-signature|x-amz-checksum-.*|x-ignore-.*)$/;

export interface SizeBounds {
  leastBytes: number;
  mostBytes: number;
}

function invalid(reason: string): S3Error {
  return new S3Error("InvalidPolicyDocument", `Invalid Policy: ${reason}`);
}

function denied(reason: string): S3Error {
  return new S3Error("AccessDenied", `Invalid according to Policy: ${reason}`);
}

/** Checks the form's signature, and returns who has signed it. Undefined if it has none. */
export function signerOfForm(fields: Fields, keys: Keys): Caller | undefined {
  const isV4 = fields.has("x-amz-credential") || fields.has("x-amz-signature");
  const names = isV4 ? ["x-amz-credential", "x-amz-signature", "policy"] : ["awsaccesskeyid", "signature", "policy"];
  if (!names.some((name) => fields.has(name))) return undefined;
  const [credential, signature, policy] = names.map((name) => {
    const value = fields.get(name);
    if (value === undefined) throw new S3Error("InvalidArgument", `Bucket POST must contain a field named '${name}'.`);
    return value;
  });
  if (isV4 && fields.get("x-amz-algorithm") !== V4)
    throw new S3Error("InvalidArgument", `x-amz-algorithm must be ${V4}.`);
  const wanted = isV4
    ? hmac(keys.signingKeyOf(credential).key, policy).digest("hex")
    : signatureV2(keys.secretOf(credential), policy);
  if (!isSameSignature(signature, wanted)) throw wrongSignature();
  return keys.callerOf(isV4 ? keys.signingKeyOf(credential).accessKey : credential);
}

function conditionsIn(policy: string, nowMs: number): unknown[][] {
  let parsed: { expiration?: unknown; conditions?: unknown } | null;
  try {
    parsed = JSON.parse(Buffer.from(policy, "base64").toString());
  } catch {
    throw invalid("it is not JSON in base64.");
  }
  const { expiration, conditions } = parsed ?? {};
  const expiresMs =
    typeof expiration === "string" && /^\d{4}-\d\d-\d\dT[\d:.]+Z$/.test(expiration)
      ? Date.parse(expiration)
      : Number.NaN;
  if (Number.isNaN(expiresMs)) throw invalid("it needs an expiration such as 2030-01-01T00:00:00Z.");
  if (!Array.isArray(conditions)) throw invalid("it needs a list of conditions.");
  if (nowMs >= expiresMs) throw denied("Policy expired.");
  return conditions.flatMap((condition) => {
    if (Array.isArray(condition)) return [condition];
    const entries = typeof condition === "object" ? Object.entries(condition ?? {}) : [];
    if (entries.length === 0) throw invalid("a condition is empty.");
    return entries.map(([name, value]) => ["eq", `$${name}`, value]);
  });
}

/**
 * Checks a signed form against its policy, and returns the sizes allowed for the file. `fields` must have lower-case names, and
 * include the request's bucket.
 */
export function checkPolicy(fields: Fields, nowMs: number): SizeBounds {
  const bounds = { leastBytes: 0, mostBytes: Number.POSITIVE_INFINITY };
  const covered = new Set<string>();
  let failure: S3Error | undefined;
  for (const condition of conditionsIn(fields.get("policy") as string, nowMs)) {
    const [operator, first, second] = condition.map(String);
    const kind = condition.length === 3 ? operator.toLowerCase() : "";
    if (kind === "content-length-range" && /^\d+$/.test(first) && /^\d+$/.test(second)) {
      bounds.leastBytes = Math.max(bounds.leastBytes, Number(first));
      bounds.mostBytes = Math.min(bounds.mostBytes, Number(second));
    } else if ((kind === "eq" || kind === "starts-with") && first.startsWith("$")) {
      const name = first.slice(1).toLowerCase();
      const value = fields.get(name) ?? "";
      // A browser uses the last of several types, so each of them must meet the condition.
      const values = name === "content-type" ? value.split(",").map((type) => type.trim()) : [value];
      if (kind === "eq" ? value !== second : !values.every((one) => one.startsWith(second)))
        failure ??= denied(`Policy Condition failed: ${JSON.stringify(condition)}`);
      covered.add(name);
    } else {
      throw invalid(`${JSON.stringify(condition).slice(0, 200)} is no condition.`);
    }
  }
  if (failure) throw failure;
  const extra = [...fields.keys()].find((name) => !covered.has(name) && !FREE_FIELD.test(name));
  if (extra !== undefined) throw denied(`Extra input fields: ${extra}`);
  return bounds;
}
