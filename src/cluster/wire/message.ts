/**
 * A message between hosts: a batch of calls, or of their outcomes.
 *
 *   file header | CBOR length, u32 | CBOR | the items' blobs, end to end | CRC-32 of all before
 */
import { CRC_BYTES, checkCrc, stampCrc } from "../../../engine/disk/checksums.ts";
import { checkFileHeader, encodeCbor, FILE_HEADER_BYTES, withFileHeader } from "../../../engine/disk/file-header.ts";
import { decodePlainCbor } from "../../../engine/disk/plain-cbor.ts";
import { DamageError, type PackedError } from "../../../engine/errors.ts";
import type { Greeting } from "../membership/membership.ts";
import type { Method } from "./calls.ts";
import { greetingShape } from "./greeting-shape.ts";
import { count, fields, listOf, nullable, optional, text } from "./shape.ts";

/** Fits the largest batch of blobs, with room for its needles' heads. */
export const MAX_MESSAGE_BYTES = 112 * 1024 * 1024;

export const BATCH_CALLS = 512;

const CBOR_AT = FILE_HEADER_BYTES + 4;
const HEADER = withFileHeader("message");

export interface Item {
  method?: Method;
  body?: { blobs?: readonly Uint8Array[] };
  error?: PackedError;
}

export interface Message {
  /** Null from a host that has joined no cluster, or that only reads. */
  greeting: Greeting | null;
  items: Item[];
}

type WireItem = Item & { lengths?: number[] };

const anyText = text(Number.POSITIVE_INFINITY);
/** Checks only the envelope. A call's arguments are checked against `call-shapes.ts`. */
const messageShape = fields<Message>({
  greeting: nullable(greetingShape),
  items: listOf(
    fields<WireItem>({
      method: optional(text(64)),
      body: optional(fields({})),
      error: optional(fields<PackedError>({ name: anyText, message: anyText, code: optional(anyText) })),
      lengths: optional(listOf(count)),
    }),
    BATCH_CALLS,
  ),
});

export function blobBytesOf({ body }: Item): number {
  let bytes = 0;
  for (const blob of body?.blobs ?? []) bytes += blob.length;
  return bytes;
}

export function encodeMessage({ greeting, items }: Message): Buffer {
  const blobs: Uint8Array[] = [];
  const wireItems = items.map((item): WireItem => {
    if (!item.body?.blobs) return item;
    const { blobs: own, ...body } = item.body;
    for (const blob of own) blobs.push(blob);
    return { ...item, body, lengths: own.map((blob) => blob.length) };
  });
  const cbor = encodeCbor({ greeting, items: wireItems });
  const bytes = Buffer.concat([HEADER, Buffer.alloc(4), cbor, ...blobs, Buffer.alloc(CRC_BYTES)]);
  bytes.writeUInt32LE(cbor.length, FILE_HEADER_BYTES);
  return stampCrc(bytes);
}

/** Throws a `StoreError` for anything but a message with a valid greeting, and at most `mostValues` values in its CBOR. */
export function decodeMessage(bytes: Buffer, mostValues?: number): Message {
  checkFileHeader(bytes, "message");
  checkCrc(bytes, "A message");
  const malformed = (): DamageError => new DamageError("A message is malformed.");
  if (bytes.length < CBOR_AT + CRC_BYTES) throw malformed();
  let at = CBOR_AT + bytes.readUInt32LE(FILE_HEADER_BYTES);
  const message = decodePlainCbor(bytes.subarray(CBOR_AT, at), "A message", mostValues) as {
    greeting: Greeting | null;
    items: WireItem[];
  };
  if (!messageShape(message)) throw malformed();
  for (const { body, lengths } of message.items) {
    if (!body || !lengths) continue;
    body.blobs = lengths.map((length) => {
      at += length;
      return bytes.subarray(at - length, at);
    });
  }
  if (at !== bytes.length - CRC_BYTES) throw malformed();
  return message;
}
