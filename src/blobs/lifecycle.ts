/**
 * Applies S3 lifecycle rules: it deletes expired blobs and aborts old multipart uploads. Ages are judged by a time that has
 * surely been reached, and not by one wall clock. A blob is deleted only if it is still the one that was listed, so a client's
 * newer write survives. A change of its tags is such a write.
 */

import type { Pace } from "../../engine/concurrency/pace.ts";
import { mapBounded } from "../../engine/concurrency/settle.ts";
import { DamageError, keepFailure, StoreError } from "../../engine/errors.ts";
import { ageStartMsOf } from "../../engine/needle/blob-time.ts";
import type { NamedSummary, Summary } from "../../engine/needle/summary.ts";
import { isMultipartId, OPEN_UPLOADS, uploadOf } from "./large/layout.ts";
import { type BlobService, prefixRange, startingWith } from "./service/blob-service.ts";
import type { Storage } from "./storage.ts";
import { type Tags, tagsOf } from "./tags.ts";

export const DAY_MS = 24 * 3600 * 1000;
const DELETES_AT_ONCE = 64;
const NEVER = Number.POSITIVE_INFINITY;

export interface LifecycleRule {
  /** The previous release has it only in the document. */
  id?: string;
  isEnabled: boolean;
  prefix: string;
  /** A blob must have all of these tags. The previous release would ignore them, so only a store of format 2 has any. */
  tags?: [key: string, value: string][];
  largerThanBytes?: number;
  smallerThanBytes?: number;
  /** A blob expires at the age of `days` or, if that is not set, at the time `dateMs`. */
  days?: number;
  dateMs?: number;
  /** The age at which a multipart upload is aborted. */
  uploadDays?: number;
}

export interface Lifecycle {
  rules: LifecycleRule[];
  /** The rules as the document that is returned to clients. */
  document: string;
}

/** What the rules ask of a blob. */
export interface Expirable {
  name: string;
  blobBytes: number;
  ageStartMs: number;
  tags: Tags;
}

/** As in S3, an age runs out at the next midnight, UTC. */
function dueMsOf(ageStartMs: number, days: number): number {
  return Math.ceil(ageStartMs / DAY_MS + days) * DAY_MS;
}

/** When the rule expires a blob that has its prefix and its tags. That is infinity if it never does. */
function expiryMsOf(rule: LifecycleRule, blobBytes: number, ageStartMs: number): number {
  const { largerThanBytes = -1, smallerThanBytes = NEVER, days, dateMs = NEVER } = rule;
  if (blobBytes <= largerThanBytes || blobBytes >= smallerThanBytes) return NEVER;
  return days === undefined ? dateMs : dueMsOf(ageStartMs, days);
}

function hasExpired(rule: LifecycleRule, blob: Summary, nowMs: number): boolean {
  return expiryMsOf(rule, blob.blobBytes, ageStartMsOf(blob, nowMs)) <= nowMs;
}

function hasTags({ tags: wanted }: LifecycleRule, tags: Tags): boolean {
  return wanted?.every(([key, value]) => tags.get(key) === value) ?? true;
}

/** The rule that expires the blob first, and when it does. */
export function firstExpiryOf(
  { rules }: Lifecycle,
  blob: Expirable,
): { rule: LifecycleRule; dueMs: number } | undefined {
  let first: { rule: LifecycleRule; dueMs: number } | undefined;
  for (const rule of rules) {
    if (!rule.isEnabled || !blob.name.startsWith(rule.prefix) || !hasTags(rule, blob.tags)) continue;
    const dueMs = expiryMsOf(rule, blob.blobBytes, blob.ageStartMs);
    if (dueMs < (first?.dueMs ?? NEVER)) first = { rule, dueMs };
  }
  return first;
}

/** Deletes what the buckets' rules have expired. One bucket's failure does not hold up the others. */
export async function applyLifecycles(storage: Storage, pace: Pace): Promise<void> {
  let failure: StoreError | undefined;
  for await (const { name } of storage.buckets.having("lifecycle")) {
    const outcome = await applyLifecycle(storage, name, pace).catch(keepFailure);
    if (outcome instanceof StoreError) failure = outcome;
  }
  if (failure) throw failure;
}

async function applyLifecycle({ blobs, buckets, large }: Storage, bucket: string, pace: Pace): Promise<void> {
  const read = (): Promise<Lifecycle | undefined> => {
    buckets.refresh(bucket);
    return buckets.setting<Lifecycle>(bucket, "lifecycle");
  };
  const lifecycle = (await buckets.find(bucket)) && (await read());
  const nowMs = blobs.time.reachedMs();
  let damage: DamageError | undefined;
  for (const rule of lifecycle?.rules.filter(({ isEnabled }) => isEnabled) ?? []) {
    const range = prefixRange(bucket, rule.prefix);
    const { days, dateMs = NEVER, uploadDays } = rule;
    for await (const page of days !== undefined || dateMs <= nowMs ? blobs.pages(range) : []) {
      const expired = page.filter((blob) => hasExpired(rule, blob, nowMs));
      // Read the rules again, so that a withdrawn rule stops at once and touches no blob that was written after that.
      if (expired.length > 0 && (await read())?.document !== lifecycle?.document) return;
      // One blob that cannot be read must not keep the rest from expiring.
      const outcomes = await mapBounded(expired, DELETES_AT_ONCE, (blob) =>
        expire(blobs, rule, blob).catch(keepDamage),
      );
      damage ??= outcomes.find((outcome) => outcome !== undefined);
      await pace(0);
    }
    if (uploadDays === undefined) continue;
    for await (const page of blobs.pages(startingWith(OPEN_UPLOADS + range.startId))) {
      const due = page
        .filter((open) => dueMsOf(ageStartMsOf(open, nowMs), uploadDays) <= nowMs)
        .map(({ id }) => uploadOf(id));
      for (const upload of due) if (isMultipartId(upload.id)) await large.uploads.close(upload);
    }
  }
  if (damage) throw damage;
}

/** A listing shows no tags, so the blob's head is read for them. Any change of its tags gives a blob a new stamp. */
async function expire(blobs: BlobService, rule: LifecycleRule, listed: NamedSummary): Promise<undefined> {
  if (rule.tags) {
    const head = (await blobs.read(blobs.addressOf(listed.id), "none"))?.head;
    if (head?.summary.stamp !== listed.stamp || !hasTags(rule, tagsOf(head))) return;
  }
  await blobs.deleteExactly(listed);
}

function keepDamage(error: unknown): DamageError {
  if (error instanceof DamageError) return error;
  throw error;
}
