/**
 * The journal of a hot index that is kept in memory: the file header, then one batch for each commit.
 *
 *   batch     0  "HJNL"    4  length of the segments, u32    8  CRC-32 of the segments, seeded with that of the batch before
 *            12  CRC-32 of the above, seeded with the batch's offset    16  segments
 *   segment   0  partition, u16    2  1 if it replaces all of the partition, else 0    3  length of the records, u32
 *             7  records (see sort/records.ts)
 *
 * A partition is the keys that begin with the same two bytes, which makes it one group's entries, or the checkpoint.
 */
import { crc32, hasValidCrc, stampCrc } from "../../disk/checksums.ts";
import type { DiskFile } from "../../disk/disk.ts";
import { checkFileHeader, FILE_HEADER_BYTES } from "../../disk/file-header.ts";
import { ReadAhead } from "../../disk/read-ahead.ts";
import { DamageError } from "../../errors.ts";

const BATCH_MAGIC = Buffer.from("HJNL");
const BATCH_HEADER_BYTES = 16;
const SEGMENT_HEADER_BYTES = 7;

export interface Segment {
  partition: number;
  replacesAll: boolean;
  records: Buffer;
}

/** Where the next batch goes, and the CRC that it continues. */
export interface JournalEnd {
  offsetBytes: number;
  crc: number;
}

export const JOURNAL_START: JournalEnd = { offsetBytes: FILE_HEADER_BYTES, crc: 0 };

export function partitionOf(key: string): number {
  return (key.charCodeAt(0) << 8) | key.charCodeAt(1);
}

/** Writes a batch at `end`, and returns the new end. It does not sync. */
export async function writeBatch(file: DiskFile, end: JournalEnd, segments: readonly Segment[]): Promise<JournalEnd> {
  const parts = segments.flatMap(({ partition, replacesAll, records }) => {
    const header = Buffer.allocUnsafe(SEGMENT_HEADER_BYTES);
    header.writeUInt16LE(partition, 0);
    header[2] = Number(replacesAll);
    header.writeUInt32LE(records.length, 3);
    return [header, records];
  });
  const batch = Buffer.concat([Buffer.alloc(BATCH_HEADER_BYTES), ...parts]);
  const crc = crc32(batch.subarray(BATCH_HEADER_BYTES), end.crc);
  batch.set(BATCH_MAGIC);
  batch.writeUInt32LE(batch.length - BATCH_HEADER_BYTES, 4);
  batch.writeUInt32LE(crc, 8);
  stampCrc(batch.subarray(0, BATCH_HEADER_BYTES), end.offsetBytes >>> 0);
  await file.write(end.offsetBytes, [batch]);
  return { offsetBytes: end.offsetBytes + batch.length, crc };
}

/**
 * Calls `onSegment` for each segment of each valid batch, and returns the end of the last one. The records are lent for the call.
 * An invalid batch at the end is a commit that a crash has torn. One that another batch follows is damage.
 */
export async function readJournal(file: DiskFile, onSegment: (segment: Segment) => void): Promise<JournalEnd> {
  const source = new ReadAhead(file);
  checkFileHeader(await source.read(0, FILE_HEADER_BYTES), "journal");
  let end = JOURNAL_START;
  for (let header = await headerAt(source, end.offsetBytes); header; header = await headerAt(source, end.offsetBytes)) {
    const segments = await source.read(end.offsetBytes + BATCH_HEADER_BYTES, header.lengthBytes);
    if (segments.length < header.lengthBytes || crc32(segments, end.crc) !== header.crc) break;
    for (let at = 0; at < segments.length; ) {
      const start = at + SEGMENT_HEADER_BYTES;
      const records = segments.subarray(start, start + segments.readUInt32LE(at + 3));
      onSegment({ partition: segments.readUInt16LE(at), replacesAll: segments[at + 2] === 1, records });
      at = start + records.length;
    }
    end = { offsetBytes: end.offsetBytes + BATCH_HEADER_BYTES + segments.length, crc: header.crc };
  }
  for (let at = await source.find(BATCH_MAGIC, end.offsetBytes + 1); at; at = await source.find(BATCH_MAGIC, at + 1))
    if (await headerAt(source, at)) throw new DamageError("The hot index is broken: a batch fails its checksum.");
  return end;
}

async function headerAt(
  source: ReadAhead,
  offsetBytes: number,
): Promise<{ lengthBytes: number; crc: number } | undefined> {
  const header = await source.read(offsetBytes, BATCH_HEADER_BYTES);
  if (header.length < BATCH_HEADER_BYTES || !hasValidCrc(header, offsetBytes >>> 0)) return undefined;
  if (BATCH_MAGIC.compare(header, 0, BATCH_MAGIC.length) !== 0) return undefined;
  return { lengthBytes: header.readUInt32LE(4), crc: header.readUInt32LE(8) };
}
