/**
 * Encrypts needles for the warm tier. A needle becomes a record of segments: its head, and then each 64 KiB of its body. Each
 * segment is encrypted with AES-256-GCM and followed by its tag, so a range can be checked without the rest. The nonce is the
 * segment's number, which is safe because every record has a random key of its own.
 */
import { createCipheriv, createDecipheriv } from "node:crypto";
import { DamageError } from "../errors.ts";
import { BODY_BLOCK_BYTES } from "../needle/needle.ts";

export const SECRET_BYTES = 32;
const TAG_BYTES = 16;
const SEGMENT_BYTES = BODY_BLOCK_BYTES + TAG_BYTES;

export interface RecordShape {
  headBytes: number;
  bodyBytes: number;
}

const nonce = Buffer.alloc(12);

function nonceOf(segment: number): Buffer {
  nonce.writeUInt32LE(segment, 0);
  return nonce;
}

/** Converts an offset in the body to an offset in the record. It must be the start of a block, or the end of the body. */
export function recordOffsetOf({ headBytes }: RecordShape, bodyOffsetBytes: number): number {
  return headBytes + TAG_BYTES + bodyOffsetBytes + Math.ceil(bodyOffsetBytes / BODY_BLOCK_BYTES) * TAG_BYTES;
}

export function recordBytesOf(shape: RecordShape): number {
  return recordOffsetOf(shape, shape.bodyBytes);
}

export function* encryptNeedle(secret: Buffer, needle: Buffer, headBytes: number): Generator<Buffer> {
  for (let segment = 0, at = 0; at < needle.length; segment++) {
    const end = segment === 0 ? headBytes : at + BODY_BLOCK_BYTES;
    const cipher = createCipheriv("aes-256-gcm", secret, nonceOf(segment));
    yield cipher.update(needle.subarray(at, end));
    cipher.final();
    yield cipher.getAuthTag();
    at = end;
  }
}

function decrypt(secret: Buffer, segment: number, bytes: Buffer): Buffer {
  try {
    const decipher = createDecipheriv("aes-256-gcm", secret, nonceOf(segment), { authTagLength: TAG_BYTES });
    decipher.setAuthTag(bytes.subarray(-TAG_BYTES));
    const plain = decipher.update(bytes.subarray(0, -TAG_BYTES));
    decipher.final();
    return plain;
  } catch {
    throw new DamageError("A warm blob's bytes do not match their tag.");
  }
}

export function decryptHead(secret: Buffer, bytes: Buffer): Buffer {
  return decrypt(secret, 0, bytes);
}

/** Decrypts whole segments of a body. The first of them holds the block at `startBytes`. */
export function decryptBody(secret: Buffer, bytes: Buffer, startBytes: number): Buffer {
  const blocks: Buffer[] = [];
  for (let at = 0; at < bytes.length; at += SEGMENT_BYTES)
    blocks.push(
      decrypt(secret, 1 + startBytes / BODY_BLOCK_BYTES + blocks.length, bytes.subarray(at, at + SEGMENT_BYTES)),
    );
  return blocks.length === 1 ? blocks[0] : Buffer.concat(blocks);
}
