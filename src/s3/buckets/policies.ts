/** The S3 operations on a bucket's policy and its public access block. Both are part of the store's access rules. */

import { MalformedPolicyError } from "../../access/policy/malformed.ts";
import { MAX_POLICY_BYTES, parsePolicy } from "../../access/policy/parse-policy.ts";
import { type BucketRules, lostRulesError } from "../../access/rules/rules.ts";
import type { BucketSettings, PublicAccessBlock } from "../../access/rules/stored-rules.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import { textOfTyped } from "../../web/typed-text.ts";
import { type Call, existingBucket, xmlReply } from "../call/call.ts";
import { smallBodyOf, xmlBodyOf } from "../call/payload.ts";
import { hasPublicListing } from "../call/public-access.ts";
import { S3Error } from "../protocol/errors.ts";
import { checkChildren, malformed, textOf } from "../protocol/xml.ts";

const BLOCK_ROOT = "PublicAccessBlockConfiguration";
const SWITCHES = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"] as const;

/** The bucket's rules as they are now, whichever host has changed them. */
async function currentRulesOf(call: Call): Promise<BucketRules> {
  const { api, request, permit } = call;
  await Promise.all([existingBucket(call), api.book.refresh()]);
  await permit.confirm(call.question);
  if (permit.rules.areLost && request.method === "GET") throw lostRulesError();
  return permit.rulesOf(request.bucket) ?? {};
}

async function set({ api, request: { bucket } }: Call, settings: BucketSettings): Promise<void> {
  await api.book.change({ kind: "set bucket", bucket, settings });
}

export async function getBucketPolicy(call: Call): Promise<Reply> {
  const { policyText } = await currentRulesOf(call);
  if (policyText === undefined) throw new S3Error("NoSuchBucketPolicy", "The bucket has no policy.");
  return { status: 200, headers: { "content-type": "application/json" }, body: policyText };
}

/** A policy is often a file that someone has typed, so it may have a byte-order mark or be UTF-16. */
function policyTextOf(bytes: Uint8Array): string {
  if (bytes.length > 2 * MAX_POLICY_BYTES + 2) throw new MalformedPolicyError("A policy is at most 20 KiB.");
  const text = textOfTyped(bytes);
  if (text === undefined) throw new MalformedPolicyError("The policy is neither UTF-8 nor UTF-16.");
  if (Buffer.byteLength(text) > MAX_POLICY_BYTES) throw new MalformedPolicyError("A policy is at most 20 KiB.");
  return text;
}

export async function putBucketPolicy(call: Call): Promise<Reply> {
  await existingBucket(call);
  const policy = policyTextOf(await smallBodyOf(call));
  const { isPublic } = parsePolicy(policy, call.request.bucket);
  if ((await currentRulesOf(call)).block?.BlockPublicPolicy && isPublic)
    throw new S3Error("AccessDenied", "The policy allows something to anyone, and the bucket has BlockPublicPolicy.");
  await set(call, { policy });
  return emptyReply(204);
}

export async function deleteBucketPolicy(call: Call): Promise<Reply> {
  await existingBucket(call);
  await set(call, { policy: undefined });
  return emptyReply(204);
}

export async function getBucketPolicyStatus(call: Call): Promise<Reply> {
  const { policy } = await currentRulesOf(call);
  const isPublic =
    policy?.isPublic || call.permit.isPublicBucket(call.request.bucket) || (await hasPublicListing(call));
  return xmlReply("PolicyStatus", { IsPublic: isPublic });
}

export async function getPublicAccessBlock(call: Call): Promise<Reply> {
  const { block } = await currentRulesOf(call);
  if (!block) throw new S3Error("NoSuchPublicAccessBlockConfiguration", "The bucket has no public access block.");
  return xmlReply(BLOCK_ROOT, { ...block });
}

export async function putPublicAccessBlock(call: Call): Promise<Reply> {
  await existingBucket(call);
  const root = await xmlBodyOf(call, BLOCK_ROOT);
  checkChildren(root, SWITCHES);
  const block = {} as PublicAccessBlock;
  for (const name of SWITCHES) {
    const text = textOf(root, name)?.trim().toLowerCase() ?? "false";
    if (text !== "true" && text !== "false") throw malformed(`${name} must be true or false.`);
    block[name] = text === "true";
  }
  await currentRulesOf(call);
  await set(call, { block });
  return emptyReply(200);
}

export async function deletePublicAccessBlock(call: Call): Promise<Reply> {
  await existingBucket(call);
  await set(call, { block: undefined });
  return emptyReply(204);
}
