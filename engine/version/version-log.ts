/**
 * `global_version`: the file header, then a record for each version that the group has had. Appending one is the commit.
 *
 *   0  digest (20)    20  cut (12)    32  SHA-1 of the attributes file (20)    52  CRC-32
 */
import { hasValidCrc, stampCrc } from "../disk/checksums.ts";
import type { Disk } from "../disk/disk.ts";
import { checkFileHeader, FILE_HEADER_BYTES, withFileHeader } from "../disk/file-header.ts";
import { readWhole, replaceWhole, withFile } from "../disk/whole-file.ts";
import { catchDamage, DamageError, keepDamage } from "../errors.ts";
import { readStamp, type Stamp } from "../needle/stamp.ts";

const RECORD_BYTES = 56;
/** A log that has reached this length is rewritten with its later half. */
const MOST_RECORDS = 4096;

export interface VersionRecord {
  digest: string;
  cut: Stamp;
  attributesSha1: string;
}

export interface VersionLog {
  /** The records that pass their checksums, oldest first. */
  records: VersionRecord[];
  damage?: DamageError;
}

function encodeRecord({ digest, cut, attributesSha1 }: VersionRecord): Buffer {
  const bytes = Buffer.alloc(RECORD_BYTES);
  bytes.write(digest + cut + attributesSha1, "hex");
  return stampCrc(bytes);
}

export function encodeVersionLog(records: readonly VersionRecord[]): Buffer {
  return Buffer.concat([withFileHeader("global_version"), ...records.map(encodeRecord)]);
}

export function decodeVersionLog(bytes: Buffer): VersionLog {
  const log: VersionLog = { records: [] };
  log.damage = catchDamage(() => checkFileHeader(bytes, "global_version")) || undefined;
  for (let at = FILE_HEADER_BYTES; at < bytes.length; at += RECORD_BYTES) {
    const record = bytes.subarray(at, at + RECORD_BYTES);
    if (record.length < RECORD_BYTES || !hasValidCrc(record)) {
      log.damage ??= new DamageError("A record of global_version fails its checksum.");
      continue;
    }
    const digest = record.toString("hex", 0, 20);
    log.records.push({ digest, cut: readStamp(record, 20), attributesSha1: record.toString("hex", 32, 52) });
  }
  return log;
}

export async function readVersionLog(disk: Disk, path: string): Promise<VersionLog> {
  const bytes = await readWhole(disk, path, FILE_HEADER_BYTES + MOST_RECORDS * RECORD_BYTES).catch(keepDamage);
  return bytes instanceof DamageError ? { records: [], damage: bytes } : decodeVersionLog(bytes);
}

/** Makes `record` the log's last record, durably. A log that is damaged or too long is rewritten. */
export async function commitVersion(disk: Disk, path: string, record: VersionRecord): Promise<void> {
  const { records, damage } = await readVersionLog(disk, path);
  const isThere = records.at(-1)?.attributesSha1 === record.attributesSha1;
  if (damage || records.length >= MOST_RECORDS) {
    const kept = records.slice(-MOST_RECORDS / 2);
    return replaceWhole(disk, path, encodeVersionLog(isThere ? kept : [...kept, record]));
  }
  if (isThere) return;
  await withFile(disk.open(path, "write"), async (file) => {
    await file.write(FILE_HEADER_BYTES + records.length * RECORD_BYTES, [encodeRecord(record)]);
    await file.sync();
  });
}
