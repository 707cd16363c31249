/**
 * Sorts records by their keys, one byte at a time from the front. It reads each key a few times in all, where a comparison sort
 * would read the long prefixes that names share at each of its steps.
 */
import { compareKeys, KEY_AT, valueAtOf } from "./records.ts";

/** Up to this many records, an insertion sort is faster. */
const FEW_RECORDS = 16;

/** One count for each digit. They are all 0 between two passes. */
const counts = new Uint32Array(257);

/** Sorts the offsets in place. Records with equal keys keep their order. */
export function sortRecords(bytes: Buffer, offsets: Uint32Array): Uint32Array {
  const spare = new Uint32Array(offsets.length);
  // Each range is three numbers: its start, its end, and how many leading bytes its keys are known to share.
  const ranges = [0, offsets.length, 0];
  while (ranges.length > 0) {
    const depth = ranges.pop() as number;
    const end = ranges.pop() as number;
    const start = ranges.pop() as number;
    if (end - start <= FEW_RECORDS) insertionSort(bytes, offsets, start, end, depth);
    else distribute(bytes, offsets, spare, start, end, sharedBytesOf(bytes, offsets, start, end, depth), ranges);
  }
  return offsets;
}

/** The key's byte at `depth` plus 1, or 0 if the key has ended. */
function digitOf(bytes: Buffer, record: number, depth: number): number {
  const at = record + KEY_AT + depth;
  return at < valueAtOf(bytes, record) ? bytes[at] + 1 : 0;
}

function sharedBytesOf(bytes: Buffer, offsets: Uint32Array, start: number, end: number, least: number): number {
  const first = offsets[start] + KEY_AT;
  let most = valueAtOf(bytes, offsets[start]) - first;
  for (let at = start + 1; at < end && most > least; at++) {
    const other = offsets[at] + KEY_AT;
    const limit = Math.min(most, valueAtOf(bytes, offsets[at]) - other);
    for (most = least; most < limit && bytes[first + most] === bytes[other + most]; ) most++;
  }
  return most;
}

/** Orders a range by one digit, and adds those of its parts to `ranges` that need more sorting. */
function distribute(
  bytes: Buffer,
  offsets: Uint32Array,
  spare: Uint32Array,
  start: number,
  end: number,
  depth: number,
  ranges: number[],
): void {
  for (let at = start; at < end; at++) {
    spare[at] = offsets[at];
    counts[digitOf(bytes, offsets[at], depth)]++;
  }
  for (let digit = 0, next = start; next < end; digit++) {
    const count = counts[digit];
    if (digit > 0 && count > 1) ranges.push(next, next + count, depth + 1);
    counts[digit] = next;
    next += count;
  }
  for (let at = start; at < end; at++) offsets[counts[digitOf(bytes, spare[at], depth)]++] = spare[at];
  counts.fill(0);
}

function insertionSort(bytes: Buffer, offsets: Uint32Array, start: number, end: number, depth: number): void {
  for (let next = start + 1; next < end; next++) {
    const record = offsets[next];
    let at = next;
    for (; at > start && compareKeys(bytes, offsets[at - 1], bytes, record, depth) > 0; at--)
      offsets[at] = offsets[at - 1];
    offsets[at] = record;
  }
}
