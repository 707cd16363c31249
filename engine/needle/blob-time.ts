/**
 * The times of a blob. Nearly always they are the time in its stamp. In format 2, a needle records another time in two cases: the
 * store's stamps have run ahead because a clock once was, or the blob was imported from a file. The stamp alone still orders writes.
 */
import { timeMsOf } from "./stamp.ts";
import { FILE_TIME, type Summary, WRITE_TIME } from "./summary.ts";

type Timed = Pick<Summary, "stamp" | "flags" | "recordedMs">;

/** Stamps that are ahead of the time by less than this are taken as true. The clocks of a cluster may differ by as much. */
export const STAMPS_AHEAD_MS = 60_000;

/** A recorded time of 0 means that it is unknown, so an earlier file gets this time. */
export const EARLIEST_FILE_MS = 1;

/** The time that clients see as `Last-Modified`. */
export function modifiedMsOf({ stamp, recordedMs }: Timed): number {
  return recordedMs || timeMsOf(stamp);
}

/** When the blob came into this store. Cooling goes by it, so that an import of old files is not erasure-coded batch by batch. */
export function storedMsOf({ stamp, flags, recordedMs }: Timed): number {
  return (flags & WRITE_TIME && recordedMs) || timeMsOf(stamp);
}

/**
 * The time from which an age is counted if it decides a deletion. A clock that is behind looks just like stamps that are ahead, and
 * records too early a time. Once that clock is set right, the stamp's time has been reached, so such a stamp is believed.
 */
export function ageStartMsOf(blob: Timed, reachedMs: number): number {
  const stampMs = timeMsOf(blob.stamp);
  return stampMs <= reachedMs ? stampMs : storedMsOf(blob);
}

export function hasFileTime({ flags }: Timed): boolean {
  return (flags & FILE_TIME) !== 0;
}
