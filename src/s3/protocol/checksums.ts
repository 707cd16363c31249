/** The checksums that clients send beside a body. Values are in base64, as S3 has them. */
import { createCRC32, createCRC64, type IHasher } from "hash-wasm";
import { crc32 } from "../../../engine/disk/checksums.ts";
import { notImplemented, S3Error } from "./errors.ts";
import type { Fields } from "./request.ts";

const ALGORITHMS = ["crc32", "crc32c", "crc64nvme", "md5", "sha1", "sha256", "sha512"] as const;
export type Algorithm = (typeof ALGORITHMS)[number];

export const CHECKSUM_PREFIX = "x-amz-checksum-";
const NOT_VALUES = ["algorithm", "type", "mode"];

/** The CRC polynomials, in reflected bit order. */
const POLYNOMIALS = { crc32: 0xedb88320n, crc32c: 0x82f63b78n, crc64nvme: 0x9a6c9329ac4bc9b5n };

export interface Checksum {
  algorithm: string;
  value: string;
}

export interface Hasher {
  update(bytes: Uint8Array): void;
  digest(): string;
}

/** One hasher per algorithm, because they are slow to create. Each body loads its own state into the hasher. */
const shared: Record<string, IHasher> = {};

export async function loadChecksums(): Promise<void> {
  shared.crc32c ??= await createCRC32(Number(POLYNOMIALS.crc32c));
  shared.crc64nvme ??= await createCRC64(POLYNOMIALS.crc64nvme.toString(16));
}

export function hasherOf(algorithm: Algorithm): Hasher {
  if (!isCrc(algorithm)) {
    const hasher = new Bun.CryptoHasher(algorithm);
    return { update: (bytes) => hasher.update(bytes), digest: () => hasher.digest("base64") };
  }
  if (algorithm === "crc32") {
    let crc = 0;
    return {
      update(bytes) {
        crc = crc32(bytes, crc);
      },
      digest: () => base64Of(crc, 32),
    };
  }
  const hasher = shared[algorithm];
  let state = hasher.init().save();
  return {
    update(bytes) {
      state = hasher.load(state).update(bytes).save();
    },
    digest: () => Buffer.from(hasher.load(state).digest("hex"), "hex").toString("base64"),
  };
}

function base64Of(crc: number | bigint, bits: number): string {
  return Buffer.from(crc.toString(16).padStart(bits / 4, "0"), "hex").toString("base64");
}

export function algorithmOf(name: string): Algorithm {
  const algorithm = ALGORITHMS.find((known) => known === name.toLowerCase());
  if (!algorithm) throw notImplemented(`the checksum ${name.slice(0, 32)}`);
  return algorithm;
}

/** The one checksum among headers, trailers or form fields. */
export function checksumIn(fields: Fields): (Checksum & { algorithm: Algorithm }) | undefined {
  let found: (Checksum & { algorithm: Algorithm }) | undefined;
  for (const [name, value] of fields) {
    if (!name.startsWith(CHECKSUM_PREFIX) || NOT_VALUES.includes(name.slice(CHECKSUM_PREFIX.length))) continue;
    if (found) throw new S3Error("InvalidRequest", "Expecting a single x-amz-checksum- header.");
    found = { algorithm: algorithmOf(name.slice(CHECKSUM_PREFIX.length)), value };
  }
  return found;
}

export function badChecksum(algorithm: string): S3Error {
  return new S3Error(
    "BadDigest",
    `The ${algorithm.toUpperCase()} you specified did not match the calculated checksum.`,
  );
}

/** A checksum as an XML element, such as `{ChecksumCRC32: "…"}`. */
export function checksumTree(checksum: Checksum | undefined): Record<string, string> {
  return checksum ? { [`Checksum${checksum.algorithm.toUpperCase()}`]: checksum.value } : {};
}

export function checksumTypeOf({ value }: Checksum): string {
  return value.includes("-") ? "COMPOSITE" : "FULL_OBJECT";
}

export function isCrc(algorithm: string): algorithm is keyof typeof POLYNOMIALS {
  return Object.hasOwn(POLYNOMIALS, algorithm);
}

/** The checksum of the parts' checksums. */
export function compositeOf(algorithm: Algorithm, values: readonly string[]): string {
  const hasher = hasherOf(algorithm);
  for (const value of values) hasher.update(Buffer.from(value, "base64"));
  return `${hasher.digest()}-${values.length}`;
}

/** The CRC of the parts end to end: each step shifts the CRC so far past the next part, as a polynomial, and adds its CRC. */
export function joinCrcs(
  algorithm: keyof typeof POLYNOMIALS,
  parts: readonly { value: string; sizeBytes: number }[],
): string {
  const bits = algorithm === "crc64nvme" ? 64 : 32;
  const one = 1n << BigInt(bits - 1);
  const times = (a: bigint, b: bigint): bigint => {
    let product = 0n;
    for (let bit = one, shifted = b; bit > 0n; bit >>= 1n) {
      if (a & bit) product ^= shifted;
      shifted = shifted & 1n ? (shifted >> 1n) ^ POLYNOMIALS[algorithm] : shifted >> 1n;
    }
    return product;
  };
  let shift = { sizeBytes: 0, factor: one };
  let crc = 0n;
  for (const { value, sizeBytes } of parts) {
    if (sizeBytes !== shift.sizeBytes) {
      shift = { sizeBytes, factor: one };
      for (
        let left = sizeBytes, square = one >> 8n;
        left > 0;
        left = Math.floor(left / 2), square = times(square, square)
      )
        if (left % 2 === 1) shift.factor = times(shift.factor, square);
    }
    crc = times(shift.factor, crc) ^ BigInt(`0x${Buffer.from(value, "base64").toString("hex")}`);
  }
  return base64Of(crc, bits);
}
