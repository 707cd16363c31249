/**
 * The one function that decides access, for the native API, S3 and the cache. In this order:
 *
 * 1. A Deny of the bucket's policy, or its block on public ACLs, refuses whoever asks.
 * 2. The caller's own rights allow.
 * 3. An Allow of the policy allows.
 * 4. A blob's cookie, `--public-read` or an ACL allows reading.
 *
 * A blob that has a cookie is never public: what is open to anyone does not include reading it.
 */

import { timingSafeEqual } from "node:crypto";
import { applies, type Statement } from "./policy/policy.ts";
import type { BucketRules } from "./rules/rules.ts";
import { type ActionRule, POLICY_ACTIONS, ruleOf } from "./terms/actions.ts";
import { type Caller, covers } from "./terms/caller.ts";
import { ANY, type Circumstances, LATER, type Question } from "./terms/question.ts";

/** What the decision rests on, apart from the caller and the question. */
export interface Grounds extends Circumstances {
  rulesOf(bucket: string): BucketRules | undefined;
  /** Whether `--public-read` names the bucket. */
  isPublicBucket(bucket: string): boolean;
}

/** `caller` is undefined if the request has no valid credential. */
export function isAllowed(caller: Caller | undefined, question: Question, grounds: Grounds): boolean {
  const rule = ruleOf(question.action);
  if (rule.on === "host") return caller !== undefined && (rule.right === "admin" ? caller.isAdmin : caller.mayMonitor);
  const rules = grounds.rulesOf(question.bucket);
  if (rules && isForbidden(caller, question, rules, grounds)) return false;
  const { name, blob, cookie } = question;
  const ownCookie = typeof blob === "object" ? blob.cookie : "";
  if (caller && hasRight(caller, question, rule) && (ownCookie === "" || !caller.needsCookies)) return true;
  if (rule.right === "admin") return false;

  const isSecret = rule.on === "object" && rule.right === "read" && (ownCookie !== "" || name === ANY);
  const isRestricted = rules?.block?.RestrictPublicBuckets ?? false;
  const allows = (statement: Statement): boolean =>
    !statement.isDeny &&
    !(statement.principals.anyone && isSecret) &&
    !(statement.isPublic && isRestricted) &&
    applies(statement, { caller, question, circumstances: grounds });
  if (rules?.policy?.statements.some(allows)) return true;

  if (cookie !== undefined && (blob === LATER || (ownCookie !== "" && isSameCookie(cookie, ownCookie)))) return true;
  if (isSecret) return false;
  if (question.hasPublicAcl && !rules?.block?.IgnorePublicAcls) return true;
  return (rule.like ?? question.action) === "GetObject" && !isRestricted && grounds.isPublicBucket(question.bucket);
}

/** Whether the bucket's rules refuse the request, whatever rights the caller has. */
export function isForbidden(
  caller: Caller | undefined,
  question: Question,
  { policy, block }: BucketRules,
  circumstances: Circumstances,
): boolean {
  const acl = block?.BlockPublicAcls && question.headers?.get("x-amz-acl");
  if (typeof acl === "string" && /^(?:public|authenticated)-/.test(acl)) return true;
  if (!policy || (caller?.isAdmin && POLICY_ACTIONS.includes(question.action))) return false;
  const found = { caller, question, circumstances };
  return policy.statements.some((statement) => statement.isDeny && applies(statement, found));
}

function hasRight(caller: Caller, { bucket, name }: Question, { on, right }: ActionRule): boolean {
  if (right === "admin") return caller.isAdmin;
  const scopes = right === "write" ? caller.write : caller.read;
  if (on === "any part" || name === LATER) return covers(scopes, bucket);
  return covers(scopes, bucket, on !== "bucket" && typeof name === "string" ? name : "");
}

/** Compares in constant time: the duration depends only on the secret's length. */
function isSameCookie(given: string, secret: string): boolean {
  const wanted = Buffer.from(secret, "latin1");
  const padded = Buffer.alloc(wanted.length);
  padded.write(given, "latin1");
  return timingSafeEqual(padded, wanted) && given.length === secret.length && !/[^ -~]/.test(given);
}
