/**
 * Applies S3 lifecycle rules: it deletes expired blobs and aborts old multipart uploads. Ages are judged by a time that has
 * surely been reached, and not by one wall clock. A blob is deleted only if it is still the one that was listed, so a client's
 * newer write survives.
 */

import type { Pace } from "../../engine/concurrency/pace.ts";
import { mapBounded } from "../../engine/concurrency/settle.ts";
import { keepFailure, StoreError } from "../../engine/errors.ts";
import { ageStartMsOf } from "../../engine/needle/blob-time.ts";
import type { Summary } from "../../engine/needle/summary.ts";
import { isMultipartId, OPEN_UPLOADS, uploadOf } from "./large/layout.ts";
import { prefixRange, startingWith } from "./service/blob-service.ts";
import type { Storage } from "./storage.ts";

export const DAY_MS = 24 * 3600 * 1000;
const DELETES_AT_ONCE = 64;

export interface LifecycleRule {
  isEnabled: boolean;
  prefix: string;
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

/** As in S3, an age runs out at the next midnight, UTC. */
function dueMsOf(blob: Summary, days: number, nowMs: number): number {
  return Math.ceil(ageStartMsOf(blob, nowMs) / DAY_MS + days) * DAY_MS;
}

function hasExpired(rule: LifecycleRule, blob: Summary, nowMs: number): boolean {
  const { largerThanBytes = -1, smallerThanBytes = Number.POSITIVE_INFINITY, days, dateMs } = rule;
  if (blob.blobBytes <= largerThanBytes || blob.blobBytes >= smallerThanBytes) return false;
  return (days === undefined ? (dateMs as number) : dueMsOf(blob, days, nowMs)) <= nowMs;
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
  for (const rule of lifecycle?.rules.filter(({ isEnabled }) => isEnabled) ?? []) {
    const range = prefixRange(bucket, rule.prefix);
    const { days, dateMs = Number.POSITIVE_INFINITY, uploadDays } = rule;
    for await (const page of days !== undefined || dateMs <= nowMs ? blobs.pages(range) : []) {
      const expired = page.filter((blob) => hasExpired(rule, blob, nowMs));
      // Read the rules again, so that a withdrawn rule stops at once and touches no blob that was written after that.
      if (expired.length > 0 && (await read())?.document !== lifecycle?.document) return;
      await mapBounded(expired, DELETES_AT_ONCE, (blob) => blobs.deleteExactly(blob));
      await pace(0);
    }
    if (uploadDays === undefined) continue;
    for await (const page of blobs.pages(startingWith(OPEN_UPLOADS + range.startId))) {
      const due = page.filter((open) => dueMsOf(open, uploadDays, nowMs) <= nowMs).map(({ id }) => uploadOf(id));
      for (const upload of due) if (isMultipartId(upload.id)) await large.uploads.close(upload);
    }
  }
}
