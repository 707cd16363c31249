/**
 * The times of a blob. Nearly always they are the time in its stamp. In format 2, a needle records another time in three cases: the
 * store's stamps have run ahead because a clock once was, the blob was imported from a file, or only its metadata has been changed.
 * The stamp alone still orders writes.
 *
 * A needle that needs a file's time and the time of its write has both flags, and the two times share the 48 bits of its recorded time:
 *
 *   bits 0 to 31  the file's time in seconds    bits 32 to 47  the time of the write in days, rounded up
 */
import { timeMsOf } from "./stamp.ts";
import { FILE_TIME, isRevised, REVISED, type Summary, TIME_FLAGS, WRITE_TIME } from "./summary.ts";

type Timed = Pick<Summary, "stamp" | "flags" | "recordedMs">;

/** Stamps that are ahead of the time by less than this are taken as true. The clocks of a cluster may differ by as much. */
export const STAMPS_AHEAD_MS = 60_000;

/** A recorded time of 0 means that it is unknown, so an earlier file gets this time. */
export const EARLIEST_FILE_MS = 1;

const BOTH_TIMES = FILE_TIME | WRITE_TIME;
const DAY_MS = 24 * 3600 * 1000;
const SECONDS_LIMIT = 2 ** 32;

/** What a needle has to record if it is written at `nowMs` with a stamp of `stampMs`, from a file of `fileMs` if that is given. */
export function timeToRecord(nowMs: number, stampMs: number, fileMs?: number): Omit<Timed, "stamp"> | undefined {
  if (fileMs === undefined || fileMs > nowMs)
    return stampMs > nowMs + STAMPS_AHEAD_MS ? { flags: WRITE_TIME, recordedMs: nowMs } : undefined;
  const keptMs = Math.max(EARLIEST_FILE_MS, Math.floor(fileMs));
  // A stamp that is ahead by less than a day is as good as the rounded time, and costs the file's time no precision.
  if (stampMs <= nowMs + DAY_MS || nowMs >= SECONDS_LIMIT * 1000) return { flags: FILE_TIME, recordedMs: keptMs };
  return { flags: BOTH_TIMES, recordedMs: bothTimesOf(nowMs, keptMs) };
}

/** What a needle has to record if it changes only the blob's metadata, so that `Last-Modified` and the blob's age stay. */
export function timeToKeep(blob: Timed, reachedMs: number): Omit<Timed, "stamp"> {
  const { stamp, flags, recordedMs } = blob;
  // Under a stamp that is still ahead, the recorded time stays open to the doubt that `ageStartMsOf` describes.
  if (isRevised(blob) || (flags & WRITE_TIME && timeMsOf(stamp) > reachedMs))
    return { flags: flags & TIME_FLAGS, recordedMs };
  return recordedMs
    ? { flags: REVISED | BOTH_TIMES, recordedMs: bothTimesOf(timeMsOf(stamp), modifiedMsOf(blob)) }
    : { flags: REVISED | WRITE_TIME, recordedMs: timeMsOf(stamp) };
}

/** The time that clients see as `Last-Modified`. */
export function modifiedMsOf({ stamp, flags, recordedMs }: Timed): number {
  if (!recordedMs) return timeMsOf(stamp);
  return hasBothTimes(flags) ? Math.max(EARLIEST_FILE_MS, (recordedMs % SECONDS_LIMIT) * 1000) : recordedMs;
}

/**
 * When the needle came into this store. Cooling goes by it, so that old files that are imported, or old blobs that get tags, are not
 * erasure-coded batch by batch.
 */
export function storedMsOf(blob: Timed): number {
  return isRevised(blob) ? timeMsOf(blob.stamp) : writtenMsOf(blob);
}

function writtenMsOf({ stamp, flags, recordedMs }: Timed): number {
  if (!recordedMs || !(flags & WRITE_TIME)) return timeMsOf(stamp);
  return hasBothTimes(flags) ? Math.floor(recordedMs / SECONDS_LIMIT) * DAY_MS : recordedMs;
}

/**
 * The time from which an age is counted if it decides a deletion. A clock that is behind looks just like stamps that are ahead, and
 * records too early a time. Once that clock is set right, the stamp's time has been reached, so such a stamp is believed.
 */
export function ageStartMsOf(blob: Timed, reachedMs: number): number {
  if (isRevised(blob)) return writtenMsOf(blob);
  const stampMs = timeMsOf(blob.stamp);
  return stampMs <= reachedMs ? stampMs : storedMsOf(blob);
}

export function hasFileTime({ flags }: Timed): boolean {
  return (flags & FILE_TIME) !== 0;
}

function bothTimesOf(writtenMs: number, fileMs: number): number {
  return Math.ceil(writtenMs / DAY_MS) * SECONDS_LIMIT + Math.floor(fileMs / 1000);
}

function hasBothTimes(flags: number): boolean {
  return (flags & BOTH_TIMES) === BOTH_TIMES;
}
