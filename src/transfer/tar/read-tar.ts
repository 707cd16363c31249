/**
 * Turns a tar, compressed or not, into blobs to store and omissions to report. An entry is checked against its MD5 if the tar
 * has one, as an export does. A bad entry is left out, while a failure of the whole tar is thrown as a `StoreError`.
 */

import { InputError } from "../../../engine/errors.ts";
import { idOf } from "../../../engine/needle/address.ts";
import { MAX_BODY_BYTES } from "../../../engine/needle/needle.ts";
import { md5Of } from "../../blobs/service/blob-service.ts";
import { type Entry, EntryError, labelOf, type Omission } from "../entries/entry.ts";
import { decodeName, escapedName, NOT_UTF8 } from "../entries/walk.ts";
import { ByteReader } from "./byte-reader.ts";
import { decompressed, WINDOW_LOG } from "./decompress.ts";
import { membersOf, type TarMember } from "./tar-members.ts";
import { decodeNotes } from "./tar-notes.ts";

const CORRUPT = "its bytes do not match the MD5 that the tar has for them";
/** The kinds of member, each with the type characters that stand for it in a header. */
const TYPES = { file: "07S", folderOrLabel: "5DV", hardLink: "1", link: "2", special: "346" };

/** Yields the tar's entries. A large entry's body is a stream, which throws unless it matches its MD5. */
export async function* readTar(
  source: AsyncIterable<Uint8Array>,
  windowLog = WINDOW_LOG.host,
): AsyncGenerator<Entry | Omission> {
  const pieces = decompressed(source, windowLog);
  try {
    for await (const member of membersOf(new ByteReader(pieces))) if (!isFolder(member)) yield await itemOf(member);
  } finally {
    // Not awaited: a stream that its reader has left may still be waiting for the source.
    pieces.return(undefined).catch(() => {});
  }
}

/** Old tars mark a folder only by its name. */
function isFolder({ type, path, sizeBytes, notes, problem }: TarMember): boolean {
  return TYPES.folderOrLabel.includes(type) || (type === "0" && path.endsWith("/") && !(sizeBytes || notes || problem));
}

async function itemOf(member: TarMember): Promise<Entry | Omission> {
  const named = nameIn(member);
  if ("reason" in named) return named;
  const { sizeBytes, modifiedMs, body } = member;
  const entry = { ...named, sizeBytes, modifiedMs: named.modifiedMs ?? modifiedMs };
  if (sizeBytes > MAX_BODY_BYTES) return { ...entry, body: checked(body, named.md5) };
  // Copy the body, or a small one would keep alive the whole buffer that it arrived in.
  const whole = Buffer.allocUnsafe(sizeBytes);
  let doneBytes = 0;
  for await (const bytes of body) {
    whole.set(bytes, doneBytes);
    doneBytes += bytes.length;
  }
  const md5 = md5Of(whole);
  return (named.md5 ?? md5) === md5
    ? { ...entry, body: whole, md5 }
    : { path: labelOf(named), reason: CORRUPT, failed: true };
}

/**
 * Checks a body's MD5. The last buffer is held back until then, so that a reader who counts bytes never gets all of a bad body.
 */
async function* checked(body: AsyncIterable<Uint8Array>, md5: string | undefined): AsyncGenerator<Uint8Array> {
  const hasher = new Bun.CryptoHasher("md5");
  let held: Uint8Array | undefined;
  for await (const bytes of body) {
    hasher.update(bytes);
    if (held) yield held;
    held = bytes;
  }
  if (md5 !== undefined && md5 !== hasher.digest("hex")) throw new EntryError(CORRUPT);
  if (held) yield held;
}

function nameIn(member: TarMember): Pick<Entry, "name" | "alt" | "md5" | "description" | "modifiedMs"> | Omission {
  const { type, notes, problem } = member;
  const decoded = decodeName(member.path);
  const path = (decoded ?? escapedName(member.path)).replace(/^(?:\.?\/)+/, "");
  const omitted = (reason: string, failed = true): Omission => ({ path, reason, failed });
  if (type === TYPES.hardLink) return omitted("a hard link. Make the tar with --hard-dereference");
  if (type === TYPES.link) return omitted("a link", false);
  if (TYPES.special.includes(type)) return omitted("a socket, pipe or device", false);
  if (!TYPES.file.includes(type)) return omitted("a kind of entry that is not known");
  if (problem) return omitted(problem);
  if (notes === undefined && decoded === undefined) return omitted(NOT_UTF8);
  try {
    const named = notes === undefined ? { name: path, alt: "" } : decodeNotes(notes);
    if (!("reason" in named)) idOf({ ...named, bucket: "any" });
    return named;
  } catch (error) {
    if (error instanceof InputError) return omitted(error.message);
    throw error;
  }
}
