/**
 * Parses and stores a bucket's lifecycle rules, which blobs/lifecycle.ts applies. Parsing is strict, because a filter that was
 * ignored would delete more than the client meant.
 */

import type { XmlElement } from "@rgrove/parse-xml";
import { randomLabel } from "../../blobs/large/layout.ts";
import { DAY_MS, type Lifecycle, type LifecycleRule } from "../../blobs/lifecycle.ts";
import { prefixRange } from "../../blobs/service/blob-service.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import { type Call, existingBucket, xmlReply } from "../call/call.ts";
import { xmlBodyOf } from "../call/payload.ts";
import { checkUpgraded, MOST_OBJECT_TAGS, tagsUnder } from "../call/tag-sets.ts";
import { notImplemented, S3Error } from "../protocol/errors.ts";
import {
  checkChildren,
  childOf,
  childrenOf,
  contentOf,
  integerOf,
  Markup,
  malformed,
  markupOf,
  textOf,
} from "../protocol/xml.ts";

const MOST_RULES = 1000;
const FILTERS = ["Prefix", "Tag", "ObjectSizeGreaterThan", "ObjectSizeLessThan"];
/** NoncurrentVersionExpiration is accepted but does nothing, since no bucket here has object versions. */
const ACTIONS = ["Expiration", "AbortIncompleteMultipartUpload", "NoncurrentVersionExpiration"];

function daysOf(parent: XmlElement | undefined, name: string): number | undefined {
  const days = integerOf(parent, name);
  if (days !== undefined && days < 1) throw new S3Error("InvalidArgument", `${name} must be a positive integer.`);
  return days;
}

function dateMsOf(expiration: XmlElement | undefined): number | undefined {
  const text = textOf(expiration, "Date")?.trim();
  if (text === undefined) return undefined;
  const dateMs = /^\d{4}-\d\d-\d\d(T.*(Z|[+-][\d:]+))?$/.test(text) ? Date.parse(text) : Number.NaN;
  if (dateMs % DAY_MS !== 0) throw new S3Error("InvalidArgument", "Date must be a midnight, UTC, in ISO 8601.");
  return dateMs;
}

function ruleOf(bucket: string, rule: XmlElement, id: string): LifecycleRule {
  const outer = childOf(rule, "Filter");
  const filter = childOf(outer, "And") ?? outer;
  if (childrenOf(rule).some(({ name }) => name.endsWith("Transition"))) throw notImplemented("lifecycle transitions");
  checkChildren(rule, ["ID", "Status", "Prefix", "Filter", ...ACTIONS]);
  checkChildren(filter, FILTERS);
  if (filter !== outer) checkChildren(outer, ["And"]);
  if (outer && childOf(rule, "Prefix")) throw malformed("a rule has a Filter or a Prefix, not both.");
  if (childrenOf(filter).length === 0 && filter?.text.trim()) throw malformed("a Filter holds elements, not text.");
  const status = textOf(rule, "Status");
  if (status !== "Enabled" && status !== "Disabled") throw malformed("a rule's Status is Enabled or Disabled.");
  if (!ACTIONS.some((name) => childOf(rule, name)))
    throw new S3Error("InvalidRequest", "At least one action needs to be specified in a rule.");

  const expiration = childOf(rule, "Expiration");
  checkChildren(expiration, ["Days", "Date", "ExpiredObjectDeleteMarker"]);
  const [days, dateMs] = [daysOf(expiration, "Days"), dateMsOf(expiration)];
  if (days !== undefined && dateMs !== undefined) throw malformed("an Expiration has Days or a Date, not both.");
  const prefix = textOf(filter ?? rule, "Prefix") ?? "";
  prefixRange(bucket, prefix);
  const tags = tagsUnder(filter, MOST_OBJECT_TAGS);
  if (
    tags.size > 0 &&
    (childOf(rule, "AbortIncompleteMultipartUpload") || childOf(expiration, "ExpiredObjectDeleteMarker"))
  )
    throw new S3Error(
      "InvalidRequest",
      "A rule with tags cannot have AbortIncompleteMultipartUpload or ExpiredObjectDeleteMarker.",
    );
  return {
    id,
    isEnabled: status === "Enabled",
    prefix,
    tags: tags.size > 0 ? [...tags] : undefined,
    largerThanBytes: integerOf(filter, "ObjectSizeGreaterThan"),
    smallerThanBytes: integerOf(filter, "ObjectSizeLessThan"),
    days,
    dateMs,
    uploadDays: daysOf(childOf(rule, "AbortIncompleteMultipartUpload"), "DaysAfterInitiation"),
  };
}

export async function putBucketLifecycle(call: Call): Promise<Reply> {
  const { bucket } = call.request;
  await existingBucket(call);
  const elements = childrenOf(await xmlBodyOf(call, "LifecycleConfiguration", "BucketLifecycleConfiguration"), "Rule");
  if (elements.length === 0 || elements.length > MOST_RULES) throw malformed(`it must have 1 to ${MOST_RULES} rules.`);
  const ids = elements.map((rule) => textOf(rule, "ID") ?? randomLabel());
  if (new Set(ids).size < ids.length || ids.some((id) => id.length > 255))
    throw new S3Error("InvalidArgument", "Each rule needs an ID of its own, of at most 255 characters.");
  const named = elements.map(
    (rule, at) => new Markup((childOf(rule, "ID") ? "" : contentOf({ ID: ids[at] })) + markupOf(rule).xml),
  );
  const lifecycle: Lifecycle = {
    rules: elements.map((rule, at) => ruleOf(bucket, rule, ids[at])),
    document: contentOf({ Rule: named }),
  };
  // The previous release would ignore the tags, and delete every blob that the rest of the rule matches.
  if (lifecycle.rules.some(({ tags }) => tags)) checkUpgraded(call, "lifecycle rules by tag");
  await call.api.buckets.set(bucket, "lifecycle", lifecycle);
  return emptyReply(200);
}

export async function getBucketLifecycle(call: Call): Promise<Reply> {
  await existingBucket(call);
  const lifecycle = await call.api.buckets.setting<Lifecycle>(call.request.bucket, "lifecycle");
  if (!lifecycle) throw new S3Error("NoSuchLifecycleConfiguration", "The lifecycle configuration does not exist.");
  return xmlReply("LifecycleConfiguration", new Markup(lifecycle.document));
}
