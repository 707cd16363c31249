/**
 * Reads a volume's records in order, and tells damage from a write that a crash has torn. Every frame says how much of the
 * volume had been synced before it was written. A fault below such an offset is damage, so the scan reports it and continues at
 * the next record that it can find. The first fault that nothing shows to have been synced is taken for a torn tail, and
 * neither it nor anything after it is reported.
 */
import type { ReadAhead } from "../disk/read-ahead.ts";
import { inspectNeedle, NEEDLE_HEADER_BYTES, needleBytesOf } from "../needle/needle.ts";
import { looksHollow } from "./holes.ts";
import {
  decodeFrame,
  FRAME_MAGIC,
  type Frame,
  type FramedNeedle,
  frameBytesOf,
  MARK_BYTES,
  MAX_FRAME_BYTES,
} from "./volume-format.ts";

/** A stretch of a volume, and what it turned out to be. */
export interface Finding {
  offsetBytes: number;
  endBytes: number;
  needle?: FramedNeedle;
  /**
   * What is wrong with the stretch, if anything. "needle" is a damaged needle whose name is known, and "hollow" is one whose
   * body has been punched out (see holes.ts). "frame" is damage that loses no needle. "gap" is an unreadable stretch that is
   * long enough to have held needles.
   */
  fault?: "needle" | "hollow" | "frame" | "gap";
  /** The synced offset in the stretch's frame, or 0 if it has no valid frame. */
  syncedBytes: number;
}

export interface ScanOptions {
  source: ReadAhead;
  salt: number;
  /** Where the scan begins. It must be the start of a record. */
  startBytes: number;
  sizeBytes: number;
  /** The offset up to which the caller knows the volume to have been synced. */
  syncedBytes: number;
}

const SMALLEST_RECORD_BYTES = NEEDLE_HEADER_BYTES + frameBytesOf("");

/** Yields the volume's records up to any torn tail. The end of the last finding is where the volume should end. */
export async function* scanVolume(options: ScanOptions): AsyncGenerator<Finding> {
  let { syncedBytes } = options;
  // The findings from a possible tear on. They are at most one batch, since the next batch's frames vouch for all of it.
  const doubtful: Finding[] = [];
  for (let offsetBytes = options.startBytes; offsetBytes < options.sizeBytes; ) {
    const finding = (await readRecord(options, offsetBytes)) ?? (await resynchronize(options, offsetBytes));
    offsetBytes = finding.endBytes;
    syncedBytes = Math.max(syncedBytes, finding.syncedBytes);
    doubtful.push(finding);
    while (doubtful.length > 0 && (isAsWritten(doubtful[0]) || doubtful[0].offsetBytes < syncedBytes)) {
      yield doubtful.shift() as Finding;
    }
  }
}

function isAsWritten({ fault, needle }: Finding): boolean {
  return fault === undefined || needle?.knownDamaged === true;
}

async function frameAt({ source, salt }: ScanOptions, offsetBytes: number): Promise<Frame | undefined> {
  return decodeFrame(await source.read(offsetBytes, MAX_FRAME_BYTES), salt, offsetBytes);
}

async function readRecord(options: ScanOptions, offsetBytes: number): Promise<Finding | undefined> {
  const needleBytes = needleBytesOf(await options.source.read(offsetBytes, NEEDLE_HEADER_BYTES));
  if (needleBytes === undefined) {
    const mark = await frameAt(options, offsetBytes);
    if (!mark || mark.needle) return undefined;
    return { offsetBytes, endBytes: offsetBytes + MARK_BYTES, syncedBytes: mark.syncedBytes };
  }

  const bytes = await options.source.read(offsetBytes, needleBytes);
  const { head, intact } = inspectNeedle(bytes);
  const isHollow =
    !intact && head && bytes.length === needleBytes && looksHollow(bytes, offsetBytes, head.summary.sizeBytes);
  const frame = await frameAt(options, offsetBytes + needleBytes);
  const framed = frame?.needle?.needleBytes === needleBytes ? frame.needle : undefined;
  const needle = framed ?? (head && { summary: head.summary, needleBytes });
  if (!needle) return undefined;
  const isSame = head?.summary.stamp === needle.summary.stamp && head.summary.id === needle.summary.id;
  const valid = intact && isSame;
  // A frame does not repeat the recorded time.
  if (isSame) needle.summary.recordedMs = head.summary.recordedMs;
  return {
    offsetBytes,
    endBytes: offsetBytes + needleBytes + frameBytesOf(needle.summary.id),
    needle,
    fault: isHollow && framed ? "hollow" : !valid ? "needle" : framed ? undefined : "frame",
    syncedBytes: frame?.syncedBytes ?? 0,
  };
}

/** Skips bytes at which no valid record starts. The next valid frame says what was there, or where the next record begins. */
async function resynchronize(options: ScanOptions, offsetBytes: number): Promise<Finding> {
  let endBytes = options.sizeBytes;
  for (let from = offsetBytes + 1; ; ) {
    const at = await options.source.find(FRAME_MAGIC, from);
    if (at === undefined) break;
    from = at + 1;
    const frame = await frameAt(options, at);
    if (!frame) continue;
    const { needle, syncedBytes } = frame;
    const recordAt = at - (needle?.needleBytes ?? 0);
    if (needle && recordAt === offsetBytes) {
      return { offsetBytes, endBytes: at + frameBytesOf(needle.summary.id), needle, fault: "needle", syncedBytes };
    }
    if (recordAt > offsetBytes) {
      endBytes = recordAt;
      break;
    }
  }
  const fault = endBytes - offsetBytes < SMALLEST_RECORD_BYTES ? "frame" : "gap";
  return { offsetBytes, endBytes, fault, syncedBytes: 0 };
}
