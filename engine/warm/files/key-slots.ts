/**
 * A key file: a header, then a slot for each record of the stream, in the order of their addresses' keys. A slot lies within one
 * sector, so that it is overwritten whole or not at all.
 *
 *   header   0  file header    16  warm version (30)    60  CRC-32
 *   slot     0  secret (32), or zeros once it is destroyed     32  the start of the address's key (10)    42  head length, u16
 *           44  body length, u32    48  offset in the stream, u48    54  expiry, u48    60  CRC-32
 *
 * A slot's CRC is seeded with that of "<id>:<group>", plus the slot's number.
 */
import { checkCrc, crc32OfText, hasValidCrc, stampCrc } from "../../disk/checksums.ts";
import { checkFileHeader, FILE_HEADER_BYTES, withFileHeader } from "../../disk/file-header.ts";
import type { Key } from "../../needle/address.ts";
import { type RecordShape, SECRET_BYTES } from "../cipher.ts";
import { readWarmVersion, type WarmName, type WarmVersion, writeWarmVersion } from "../warm-version.ts";

export const SLOT_BYTES = 64;
export const SLOTS_PER_BLOCK = 4096;
const KEY_START_BYTES = 10;
const NO_SECRET = Buffer.alloc(SECRET_BYTES);

export interface KeySlot extends RecordShape {
  /** The blob's encryption key, or undefined once it has been destroyed. */
  secret: Buffer | undefined;
  /** The first bytes of the needle's key, in hex. It is empty if the slot was damaged when it was destroyed. */
  keyStart: string;
  offsetBytes: number;
  expiresMs: number;
}

export function keyStartOf(key: Key): string {
  return key.slice(0, 2 * KEY_START_BYTES);
}

export function slotOffsetOf(slot: number): number {
  return (slot + 1) * SLOT_BYTES;
}

export function encodeKeysHeader(version: WarmVersion): Buffer {
  const bytes = withFileHeader("keys", SLOT_BYTES);
  writeWarmVersion(version, bytes, FILE_HEADER_BYTES);
  return stampCrc(bytes);
}

export function decodeKeysHeader(bytes: Buffer): WarmVersion {
  checkFileHeader(bytes, "keys");
  checkCrc(bytes, "The header of a key file");
  return readWarmVersion(bytes, FILE_HEADER_BYTES);
}

/** Encodes and decodes the slots of one key file. */
export class SlotCodec {
  readonly #seed: number;

  constructor({ id, group }: WarmName) {
    this.#seed = crc32OfText(`${id}:${group}`);
  }

  encode(slot: number, { secret, keyStart, headBytes, bodyBytes, offsetBytes, expiresMs }: KeySlot): Buffer {
    const bytes = Buffer.alloc(SLOT_BYTES);
    secret?.copy(bytes);
    bytes.write(keyStart, 32, "hex");
    bytes.writeUInt16LE(headBytes, 42);
    bytes.writeUInt32LE(bodyBytes, 44);
    bytes.writeUIntLE(offsetBytes, 48, 6);
    bytes.writeUIntLE(expiresMs, 54, 6);
    return stampCrc(bytes, (this.#seed + slot) >>> 0);
  }

  encodeDestroyed(slot: number, keyStart = ""): Buffer {
    return this.encode(slot, { secret: undefined, keyStart, headBytes: 0, bodyBytes: 0, offsetBytes: 0, expiresMs: 0 });
  }

  /** Decodes a slot, or returns undefined if it is damaged. Nothing in the result points into `bytes`. */
  decode(slot: number, bytes: Buffer): KeySlot | undefined {
    if (bytes.length !== SLOT_BYTES || !hasValidCrc(bytes, (this.#seed + slot) >>> 0)) return undefined;
    const secret = bytes.subarray(0, SECRET_BYTES);
    return {
      secret: secret.equals(NO_SECRET) ? undefined : Buffer.from(secret),
      keyStart: bytes.toString("hex", 32, 42).replace(/^0+$/, ""),
      headBytes: bytes.readUInt16LE(42),
      bodyBytes: bytes.readUInt32LE(44),
      offsetBytes: bytes.readUIntLE(48, 6),
      expiresMs: bytes.readUIntLE(54, 6),
    };
  }

  /**
   * Combines several copies of `count` slots. A valid slot wins over a damaged one. Among valid slots, `winner` says whether a
   * destroyed one wins, or a full one, which still has its secret.
   */
  combine(
    first: number,
    count: number,
    copies: readonly Buffer[],
    winner: "destroyed" | "full" = "destroyed",
  ): (KeySlot | undefined)[] {
    return Array.from({ length: count }, (_, at) => {
      const valid = copies.flatMap(
        (copy) => this.decode(first + at, copy.subarray(at * SLOT_BYTES, (at + 1) * SLOT_BYTES)) ?? [],
      );
      return valid.find(({ secret }) => !secret === (winner === "destroyed")) ?? valid[0];
    });
  }
}
