/**
 * Splits a plain tar into its members: ustar, pax and GNU, with long names and sparse files. Anyone may have written the tar, so
 * whatever a header announces is bounded before it is read, and little of it is kept.
 */
import { noteSpent } from "../../../engine/concurrency/garbage.ts";
import { damagedTar } from "./bad-tar.ts";
import type { ByteReader } from "./byte-reader.ts";
import {
  BLOCK_BYTES,
  decimalOf,
  decodeHeader,
  decodePaxTime,
  paddedBytes,
  paxRecordsIn,
  type TarHeader,
  textAt,
} from "./tar-header.ts";
import { PAX_KEY } from "./tar-notes.ts";
import { SparseMap } from "./tar-sparse.ts";

const MOST_EXTENSION_BYTES = 8 * 1024 * 1024;
const MOST_PATH_BYTES = 4096;
const MOST_NOTES_BYTES = 128 * 1024;
const END_BYTES = 2 * BLOCK_BYTES;
/** Zeros pad a tar to its last record. A compressed tar could go on with terabytes of them. */
const MOST_PADDING_BYTES = 64 * 1024 * 1024;
const ZERO_BLOCK = Buffer.alloc(BLOCK_BYTES);
/** Headers that describe what follows: pax, global pax, and GNU's long name and long link target. */
const EXTENSIONS = "xXgLK";

export interface TarMember extends TarHeader {
  /** The value of Hayloft's own pax record (see tar-notes.ts). */
  notes?: string;
  /** Why the member's name or bytes cannot be read. */
  problem?: string;
  /** Yields exactly `sizeBytes`, or throws. What is left unread is skipped when the next member is requested. */
  body: AsyncIterable<Uint8Array>;
}

/** What the extension headers have said of the next member. */
interface Extended {
  path?: string;
  sparsePath?: string;
  sizeBytes?: number;
  modifiedMs?: number;
  notes?: Buffer;
  sparse?: SparseMap;
}

/** Yields the members. It reads on past a tar's end marker, so concatenated tars are read as one. */
export async function* membersOf(reader: ByteReader): AsyncGenerator<TarMember> {
  let extended: Extended = {};
  let zeroBytes = 0;
  while (await reader.hasMore()) {
    const block = await reader.read(BLOCK_BYTES);
    if (block[148] === 0 && block.equals(ZERO_BLOCK)) {
      zeroBytes += BLOCK_BYTES;
      if (zeroBytes > MOST_PADDING_BYTES) throw damagedTar("it has over 64 MiB of zeros in place of a header");
      continue;
    }
    zeroBytes = 0;
    const header = decodeHeader(block);
    if (EXTENSIONS.includes(header.type)) {
      await readExtension(reader, header, extended);
      continue;
    }
    if (header.type === "S") {
      extended.sparse = new SparseMap();
      await extended.sparse.readOldFormat(block, reader);
    }
    const storedBytes = header.type === "5" ? 0 : (extended.sizeBytes ?? header.sizeBytes);
    const nextBytes = reader.offsetBytes + paddedBytes(storedBytes);
    yield await memberOf(reader, { ...header, sizeBytes: storedBytes }, extended);
    await reader.skipTo(nextBytes);
    extended = {};
  }
  // Without this check, a tar that is cut between two entries would pass for a whole one.
  if (zeroBytes < END_BYTES) throw damagedTar("it lacks its end");
}

async function readExtension(reader: ByteReader, { type, sizeBytes }: TarHeader, into: Extended): Promise<void> {
  if (sizeBytes > MOST_EXTENSION_BYTES) throw damagedTar("an entry has a header of over 8 MiB");
  const bytes = (await reader.read(paddedBytes(sizeBytes))).subarray(0, sizeBytes);
  noteSpent(sizeBytes);
  if (type === "L") into.path = textAt(bytes, 0, MOST_PATH_BYTES + 1);
  if (type !== "x" && type !== "X") return;
  for (const [key, value] of paxRecordsIn(bytes)) {
    if (key === "path") into.path = value.toString("latin1", 0, MOST_PATH_BYTES + 1);
    else if (key === "GNU.sparse.name") into.sparsePath = value.toString("latin1", 0, MOST_PATH_BYTES + 1);
    else if (key === "size") into.sizeBytes = decimalOf(value.toString("latin1", 0, 16));
    else if (key === "mtime") into.modifiedMs = decodePaxTime(value.toString("latin1", 0, 32));
    else if (key === PAX_KEY) into.notes = value;
    else if (key.startsWith("GNU.sparse.")) {
      into.sparse ??= new SparseMap();
      into.sparse.addRecord(key, value);
    }
  }
  if (Number.isNaN(into.sizeBytes)) throw damagedTar("an entry's size is no number");
}

async function memberOf(reader: ByteReader, header: TarHeader, extended: Extended): Promise<TarMember> {
  const { notes, sparse, modifiedMs = header.modifiedMs } = extended;
  const path = extended.sparsePath ?? extended.path ?? header.path;
  const member = {
    ...header,
    path,
    modifiedMs,
    body: sparse ? sparse.expand(reader) : reader.stream(header.sizeBytes),
  };
  if (path.length > MOST_PATH_BYTES) return { ...member, problem: `its path is over ${MOST_PATH_BYTES} bytes long` };
  if (notes && notes.length > MOST_NOTES_BYTES) return { ...member, problem: "its notes are too long" };
  const problem = sparse && (await sparse.finish(reader, reader.offsetBytes + header.sizeBytes));
  return { ...member, sizeBytes: sparse?.sizeBytes ?? header.sizeBytes, notes: notes?.toString(), problem };
}
