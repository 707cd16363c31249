/** Conditional and range requests, as in sections 13 and 14 of RFC 9110. */
import { hasFileTime, modifiedMsOf } from "../../engine/needle/blob-time.ts";
import type { ByteRange } from "../../engine/needle/read-needle.ts";
import { timeMsOf } from "../../engine/needle/stamp.ts";
import type { Summary } from "../../engine/needle/summary.ts";
import { etagOf } from "../blobs/service/blob-service.ts";
import { Problem } from "./problem.ts";

export interface Conditions {
  match: string | null;
  noneMatch: string | null;
  modifiedSince: string | null;
  unmodifiedSince: string | null;
}

export function conditionsOf(headers: { get(name: string): string | undefined }): Conditions | undefined {
  const match = headers.get("if-match") ?? null;
  const noneMatch = headers.get("if-none-match") ?? null;
  const modifiedSince = headers.get("if-modified-since") ?? null;
  const unmodifiedSince = headers.get("if-unmodified-since") ?? null;
  if ((match ?? noneMatch ?? modifiedSince ?? unmodifiedSince) === null) return undefined;
  return { match, noneMatch, modifiedSince, unmodifiedSince };
}

/** The blob's modification time, rounded down to a whole second like an HTTP date. */
export function modifiedSecondOf(blob: Summary): number {
  return wholeSecond(modifiedMsOf(blob));
}

function wholeSecond(timeMs: number): number {
  return timeMs - (timeMs % 1000);
}

/**
 * The time of the last change, to be compared with a client's date. A recorded time may be earlier than that of the blob that was
 * replaced, because an older file was imported or a clock went back. Only stamps keep their order, so the blob counts as changed at
 * its stamp, unless the date is exactly its own.
 */
function changedMsOf(blob: Summary, dateMs: number): number {
  const modifiedMs = modifiedSecondOf(blob);
  return dateMs === modifiedMs ? modifiedMs : wholeSecond(timeMsOf(blob.stamp));
}

/** Parses an HTTP date. Anything else gives NaN, which fails every comparison. */
function parseDate(text: string | null): number {
  if (text === null || !/^[A-Z][a-z]{2,8},? .*\d\d:\d\d:\d\d/.test(text)) return Number.NaN;
  return Date.parse(text.endsWith("GMT") ? text : `${text} GMT`);
}

function matches(list: string, blob: Summary | undefined, allowsWeak: boolean): boolean {
  if (!blob) return false;
  const etag = etagOf(blob);
  // A tag that has lost its quotes in a shell is understood too.
  const bare = etag.slice(1, -1);
  const accepted = allowsWeak ? ["*", etag, bare, `W/${etag}`] : ["*", etag, bare];
  return list.split(",").some((tag) => accepted.includes(tag.trim()));
}

export class ConditionFailed extends Problem {
  constructor(readonly header: string) {
    super(412, `The blob does not meet the ${header} condition. Read it again to see its present state.`);
  }
}

function checkUnchanged({ match, unmodifiedSince }: Conditions, blob: Summary | undefined): void {
  if (match !== null) {
    if (!matches(match, blob, false)) throw new ConditionFailed("If-Match");
  } else if (blob && changedMsOf(blob, parseDate(unmodifiedSince)) > parseDate(unmodifiedSince)) {
    throw new ConditionFailed("If-Unmodified-Since");
  }
}

export function checkWriteConditions(conditions: Conditions, blob: Summary | undefined): void {
  checkUnchanged(conditions, blob);
  if (conditions.noneMatch !== null && matches(conditions.noneMatch, blob, true))
    throw new ConditionFailed("If-None-Match");
}

/** Returns true for a 304, and throws for a 412. `nowMs` is the store's time, except in a cache, which has only its own clock. */
export function isNotModified(conditions: Conditions, blob: Summary, nowMs = Date.now()): boolean {
  checkUnchanged(conditions, blob);
  if (conditions.noneMatch !== null) return matches(conditions.noneMatch, blob, true);
  const dateMs = parseDate(conditions.modifiedSince);
  // A time in the future comes from a stamp that is ahead. That stands still until the real time catches up, so it proves nothing.
  return changedMsOf(blob, dateMs) <= Math.min(dateMs, nowMs);
}

/** Parses a Range header. Undefined means that it is to be ignored, because it is malformed or has several ranges. */
export function rangeOf(header: string | undefined): ByteRange | undefined {
  const [, first, last] = (header !== undefined && /^bytes=\s*(\d*)-(\d*)$/i.exec(header)) || [];
  if (!first) return last ? { suffix: Number(last) } : undefined;
  const range = { first: Number(first), last: last === "" ? Number.POSITIVE_INFINITY : Number(last) };
  return range.last < range.first ? undefined : range;
}

/** Files with different bytes often have the same time, as in reproducible builds, so a file's time cannot vouch for a range. */
export function passesIfRange(header: string | undefined, blob: Summary, nowMs = Date.now()): boolean {
  return (
    header === undefined ||
    header === etagOf(blob) ||
    (!hasFileTime(blob) && parseDate(header) === modifiedSecondOf(blob) && modifiedSecondOf(blob) <= nowMs)
  );
}

/**
 * Throws a 416 for a range outside the blob. Returns undefined for an empty blob, of which Content-Range can express no range.
 */
export function satisfiable(range: ByteRange, sizeBytes: number): ByteRange | undefined {
  if ("suffix" in range ? range.suffix > 0 : range.first < sizeBytes) return sizeBytes > 0 ? range : undefined;
  throw new Problem(416, `The range lies outside the blob's ${sizeBytes} bytes.`, {
    "content-range": `bytes */${sizeBytes}`,
  });
}
