/** Each record format gives back what went in, and answers damaged bytes with a typed error. */

import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { crc32Between, crc32OfText, stampCrc } from "../../engine/disk/checksums.ts";
import { memorySource } from "../../engine/disk/disk.ts";
import { decodeDocument, encodeDocument, withFileHeader } from "../../engine/disk/file-header.ts";
import { DamageError, RefusedError } from "../../engine/errors.ts";
import { addEntry, decodeEntry, entryKey } from "../../engine/hot/index-records.ts";
import { decodeFrame, decodeSuperblock, encodeFrame, encodeSuperblock } from "../../engine/hot/volume-format.ts";
import { idOf } from "../../engine/needle/address.ts";
import { decodeHead, encodeNeedle } from "../../engine/needle/needle.ts";
import { RecordBuffer, valueIn } from "../../engine/sort/records.ts";
import { decodeAttributes, encodeAttributes } from "../../engine/version/attributes.ts";
import { decodeChunkHeader, encodeChunkHeader } from "../../engine/version/chunk.ts";
import { HashedWriter } from "../../engine/version/file-set-writer.ts";
import { encodeListed, readNeedleList } from "../../engine/version/needle-list.ts";
import { decodeVersionLog, encodeVersionLog } from "../../engine/version/version-log.ts";
import { blobNames, contents, hex, offsets, stamps, summaries } from "../support/arbitraries.ts";

const u8 = fc.nat(255);
const u16 = fc.nat(65535);
const u32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const named = fc.tuple(blobNames, summaries).map(([name, summary]) => ({ id: idOf(name), ...summary }));
const needleBytes = fc.integer({ min: 56, max: 16 * 1024 * 1024 });
const KEY = entryKey(3, "test\0a\0");

function orDamage(value) {
  if (value === undefined) throw new DamageError("The decoder found nothing.");
  return value;
}

const CODECS = {
  superblock: {
    values: fc.record({
      storeId: hex(16),
      groups: u16,
      chunks: u8,
      lanes: u8,
      lane: u8,
      volume: u32,
      diskId: u32,
      origin: hex(12),
    }),
    encode: encodeSuperblock,
    decode: decodeSuperblock,
    hasFileHeader: true,
  },
  frame: {
    values: fc.record(
      { syncedBytes: offsets, needle: fc.record({ summary: named, needleBytes, knownDamaged: fc.boolean() }) },
      { requiredKeys: ["syncedBytes"] },
    ),
    encode: (frame) => encodeFrame(frame, 77, 2 ** 33),
    decode: (bytes) => orDamage(decodeFrame(bytes, 77, 2 ** 33)),
  },
  "hot entry": {
    values: fc
      .tuple(summaries, fc.record({ volume: u32, offsetBytes: offsets, needleBytes }))
      .map(([summary, place]) => ({ id: KEY.slice(2), ...summary, ...place })),
    encode(entry) {
      const records = new RecordBuffer();
      addEntry(records, KEY, entry);
      return valueIn(records.bytes, 0);
    },
    decode: (bytes) => decodeEntry(KEY, bytes),
  },
  "chunk header": {
    values: fc.record({
      ...{ group: u16, groups: u16, chunk: u8, chunks: u8, alignment: u16, cut: stamps },
      ...{ needles: offsets, slotsBytes: offsets, gap: fc.option(fc.tuple(u32, u32)) },
    }),
    encode: encodeChunkHeader,
    decode: decodeChunkHeader,
    hasFileHeader: true,
  },
  attributes: {
    values: fc.record({
      facts: fc.record({ digest: hex(20), cut: stamps, chunkBytes: fc.array(offsets) }),
      files: fc.record({
        bloom: fc.record({
          sizeBytes: offsets,
          sha1: hex(20),
          blocks: hex(40).map((text) => Buffer.from(text, "hex")),
        }),
      }),
    }),
    encode: encodeAttributes,
    decode: decodeAttributes,
    hasFileHeader: true,
  },
  "store file": {
    values: fc.record({ storeId: hex(16), groups: u16 }),
    encode: (value) => encodeDocument("store", value),
    decode: (bytes) => decodeDocument("store", bytes),
    hasFileHeader: true,
  },
  global_version: {
    values: fc.record({
      records: fc.array(fc.record({ digest: hex(20), cut: stamps, attributesSha1: hex(20) }), { minLength: 1 }),
    }),
    encode: ({ records }) => encodeVersionLog(records),
    decode(bytes) {
      const log = decodeVersionLog(bytes);
      if (log.damage) throw log.damage;
      return log;
    },
    hasFileHeader: true,
    mayBeCut: true,
  },
  "needle head": {
    values: fc.tuple(blobNames, stamps, contents).map(([name, stamp, content]) => {
      const { summary, parts } = encodeNeedle(idOf(name), stamp, content);
      return Object.defineProperty({ summary }, "bytes", { value: parts[0] });
    }),
    encode: (head) => head.bytes,
    decode: decodeHead,
  },
};

describe.each(Object.keys(CODECS))("%s", (name) => {
  const { values, encode, decode, hasFileHeader, mayBeCut } = CODECS[name];

  test("gives back what went in", () => {
    fc.assert(fc.property(values, (value) => void expect(decode(encode(value))).toMatchObject(value)));
  });

  test("refuses overwritten, cut and random bytes", () => {
    const patches = fc.oneof(fc.constant(Buffer.alloc(8, 0xff)), fc.uint8Array({ minLength: 1, maxLength: 8 }));
    fc.assert(
      fc.property(values, fc.nat(), patches, fc.uint8Array(), (value, place, patch, noise) => {
        const bytes = encode(value);
        const at = place % bytes.length;
        const patched = Buffer.from(bytes);
        Buffer.from(patch).copy(patched, at);
        if (!patched.equals(bytes)) expect(() => decode(patched)).toThrow(DamageError);
        if (!mayBeCut) expect(() => decode(bytes.subarray(0, at))).toThrow(DamageError);
        expect(() => decode(Buffer.from(noise))).toThrow(DamageError);
      }),
      { numRuns: 500 },
    );
  });

  if (hasFileHeader) {
    test("refuses a format that it does not know", () => {
      const bytes = Buffer.from(encode(fc.sample(values, 1)[0]));
      bytes.writeUInt32LE(99, 8);
      stampCrc(bytes.subarray(0, 16));
      expect(() => decode(bytes)).toThrow(RefusedError);
    });
  }
});

test("a frame is valid only at its own offset and with its own volume's salt", () => {
  const frame = encodeFrame({ syncedBytes: 64 }, 77, 1000);
  expect([decodeFrame(frame, 77, 1001), decodeFrame(frame, 78, 1000)]).toEqual([undefined, undefined]);
});

test("needle_list gives back its records across blocks, and none from a damaged block", async () => {
  const record = fc.record({ key: hex(16), stamp: stamps, needleBytes, offsetBytes: offsets, expiresMs: offsets });
  const sample = fc.sample(record, 500);
  const records = Array.from({ length: 30_000 }, (_, at) => ({ ...sample[at % sample.length] }));
  const written = [];
  const writer = new HashedWriter({
    write: (_, block, length) => written.push(block.subarray(0, length)),
    end: () => {},
  });
  writer.add(withFileHeader("needle_list"));
  for (const each of records) writer.add(encodeListed(each, each.offsetBytes));
  const hashes = writer.finish();
  const bytes = Buffer.concat(written);
  const readAll = async () => (await Array.fromAsync(readNeedleList(memorySource(bytes), hashes, "list"))).flat();

  expect(hashes.sha1).toBe(Bun.SHA1.hash(bytes, "hex"));
  expect(await readAll()).toEqual(records);
  bytes[1_200_000] ^= 1;
  await expect(readAll()).rejects.toThrow(DamageError);
});

test("the CRC loops agree with zlib", () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 400, size: "max" }), fc.nat(), u32, (bytes, place, seed) => {
      const start = place % (bytes.length + 1);
      expect(crc32Between(bytes, start, bytes.length, seed)).toBe(Bun.hash.crc32(bytes.subarray(start), seed));
      expect(crc32OfText(Buffer.from(bytes).toString("latin1"))).toBe(Bun.hash.crc32(bytes));
    }),
  );
});
