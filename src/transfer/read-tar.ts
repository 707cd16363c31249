import { pipeline, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { type Extract, extract, type Header } from "tar-stream";
import { InputError, StoreError } from "../../engine/errors.ts";
import { idOf } from "../../engine/needle/address.ts";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import { md5Of } from "../blobs/blob-service.ts";
import { Gathered } from "../blobs/gathered.ts";
import { type Entry, EntryError, labelOf, type Omission } from "./entry.ts";
import { decodeNotes, PAX_KEY } from "./tar-notes.ts";
import { decodeName, escapedName, NOT_UTF8 } from "./walk.ts";

const END_BYTES = 1024;
const BLOCK_BYTES = 512;
const CORRUPT = "its bytes do not match the MD5 that the tar has for them";

/** A failure of the tar as a whole. It is no fault of the command line. */
export class BadTarError extends StoreError {}

function badTar(error: unknown): Error {
  return error instanceof StoreError
    ? error
    : new BadTarError(`The tar is damaged, cut short, or no tar: ${(error as Error).message}`);
}

/** The entries of a tar, which may be gzipped. A large one's stream fails unless it matches its MD5. */
export async function* readTar(source: AsyncIterable<Uint8Array>): AsyncGenerator<Entry | Omission> {
  const archive = extract({ filenameEncoding: "latin1" } as object);
  const feeding = feed(archive, unzipped(source)).catch((error) => archive.destroy(error));
  let endBytes = 0;
  try {
    for await (const stream of archive) {
      const { header } = stream;
      const pieces = (stream as AsyncIterable<Uint8Array>)[Symbol.asyncIterator]();
      // It has no `return`, which would end the whole tar.
      const body = {
        [Symbol.asyncIterator]: () => ({ next: () => pieces.next().catch((error) => Promise.reject(badTar(error))) }),
      };
      const sizeBytes = header.type === "directory" ? 0 : header.size;
      endBytes = stream.offset + BLOCK_BYTES + Math.ceil(sizeBytes / BLOCK_BYTES) * BLOCK_BYTES;
      if (header.type === "directory") continue;
      yield await itemOf(header, body);
      for await (const _ of body);
    }
    // The library would take a tar that is cut between two entries for a whole one.
    if (((await feeding) ?? 0) < endBytes + END_BYTES) throw new Error("it lacks its end.");
  } catch (error) {
    throw badTar(error);
  } finally {
    archive.destroy();
  }
}

/** Returns how many bytes there were. */
async function feed(archive: Extract, source: AsyncIterable<Uint8Array>): Promise<number> {
  let [sizeBytes, wake] = [0, (): void => {}];
  archive.on("drain", () => wake()).on("close", () => wake());
  for await (const bytes of source) {
    sizeBytes += bytes.length;
    if (archive.destroying) return sizeBytes;
    if (archive.write(bytes)) continue;
    await new Promise<void>((resolve) => {
      wake = resolve;
    });
  }
  archive.end(undefined);
  return sizeBytes;
}

async function* unzipped(source: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const pieces = source[Symbol.asyncIterator]();
  const rest = { [Symbol.asyncIterator]: () => pieces };
  let start = Buffer.alloc(0);
  for (let next = await pieces.next(); !next.done; next = await pieces.next()) {
    start = Buffer.concat([start, next.value]);
    if (start.length >= 2) break;
  }
  async function* whole(): AsyncGenerator<Uint8Array> {
    yield start;
    yield* rest;
  }
  const isZipped = start[0] === 0x1f && start[1] === 0x8b;
  yield* isZipped
    ? pipeline(Readable.from(whole(), { highWaterMark: 1 }), createGunzip({ chunkSize: 256 * 1024 }), () => {})
    : whole();
}

async function itemOf(header: Header, body: AsyncIterable<Uint8Array>): Promise<Entry | Omission> {
  const named = nameIn(header);
  if ("reason" in named) return named;
  const entry = { ...named, sizeBytes: header.size, modifiedMs: header.mtime.getTime() };
  if (header.size > MAX_BODY_BYTES) return { ...entry, body: checked(body, header.size, named.md5) };
  const gathered = new Gathered();
  for await (const bytes of body) gathered.add(bytes);
  // A copy, or a small body would keep the whole run that it came in.
  const whole = Buffer.concat(gathered.takeRuns());
  if (whole.length !== header.size) throw new Error("an entry ends early.");
  const md5 = md5Of(whole);
  return (named.md5 ?? md5) === md5
    ? { ...entry, body: whole, md5 }
    : { path: labelOf(named), reason: CORRUPT, failed: true };
}

/** It holds each run back until the next is there, so that whoever counts bytes never has all of a bad body. */
async function* checked(
  body: AsyncIterable<Uint8Array>,
  sizeBytes: number,
  md5: string | undefined,
): AsyncGenerator<Uint8Array> {
  const hasher = new Bun.CryptoHasher("md5");
  let [held, seenBytes]: [Uint8Array | undefined, number] = [undefined, 0];
  for await (const bytes of body) {
    hasher.update(bytes);
    seenBytes += bytes.length;
    if (held) yield held;
    held = bytes;
  }
  if (seenBytes !== sizeBytes) throw badTar(new Error("an entry ends early."));
  if (md5 !== undefined && md5 !== hasher.digest("hex")) throw new EntryError(CORRUPT);
  if (held) yield held;
}

function nameIn({ name: given, type, pax }: Header): Pick<Entry, "name" | "alt" | "md5" | "description"> | Omission {
  const records = (pax ?? {}) as Record<string, string | undefined>;
  // The library reads a pax path as UTF-8, and replaces what is not.
  const decoded = records.path ?? decodeName(given);
  const path = (decoded ?? escapedName(given)).replace(/^(?:\.?\/)+/, "");
  const omitted = (reason: string, failed = true): Omission => ({ path, reason, failed });
  if (type === "link") return omitted("a hard link. Make the tar with --hard-dereference");
  if (type === "symlink") return omitted("a link", false);
  if (["fifo", "block-device", "character-device"].includes(type)) return omitted("a socket, pipe or device", false);
  if (
    (type !== "file" && type !== "contiguous-file") ||
    Object.keys(records).some((key) => key.startsWith("GNU.sparse."))
  )
    return omitted("a sparse file, or a kind of entry that is not known. Make the tar without --sparse");
  const notes = records[PAX_KEY];
  if (notes === undefined && (decoded === undefined || records.path?.includes("\ufffd"))) return omitted(NOT_UTF8);
  try {
    const named = notes === undefined ? { name: path, alt: "" } : decodeNotes(notes);
    if (!("reason" in named)) idOf({ ...named, bucket: "any" });
    return named;
  } catch (error) {
    if (error instanceof InputError) return omitted(error.message);
    throw error;
  }
}
