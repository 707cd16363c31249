/** Any bytes decode to a needle with the right types, or give a `DamageError`, even if their checksums are right. */
import { expect, test } from "bun:test";
import { crc32 } from "node:zlib";
import fc from "fast-check";
import { encodeCbor } from "../../engine/disk/file-header.ts";
import { catchDamage, DamageError } from "../../engine/errors.ts";
import { keyOf } from "../../engine/needle/address.ts";
import { carryNeedle } from "../../engine/needle/carry.ts";
import { acceptNeedle, decodeHead, encodeNeedle, inspectNeedle, needleBytesOf } from "../../engine/needle/needle.ts";
import { ZERO_STAMP } from "../../engine/needle/stamp.ts";
import { damage, damaged, hostileCbor, mutated, mutation } from "./mutate.ts";
import { RUNS } from "./runs.ts";

const ID = "test\0name\0";
const HEADERS = [
  ["cache-control", "no-store"],
  ["x-hayloft-meta-a", "b"],
];

function needleOf(body, headers = HEADERS) {
  const content = { body, headers, cookie: "c", contentType: "text/plain", md5: "0".repeat(32), expiresMs: 0 };
  return Buffer.concat(encodeNeedle(ID, ZERO_STAMP, content).parts);
}

/** Makes the head's checksums right for whatever it now says. */
function resealed(bytes) {
  bytes.writeUInt32LE(crc32(bytes.subarray(0, 60)), 60);
  const headBytes = (needleBytesOf(bytes) ?? 0) - bytes.readUInt32LE(15);
  bytes.writeUInt32LE(crc32(bytes.subarray(64, Math.max(64, headBytes))), 56);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, 60)), 60);
  return bytes;
}

function withHeaders(cbor) {
  const bytes = Buffer.concat([needleOf(Buffer.alloc(0), []), cbor]);
  bytes.writeUInt16LE(cbor.length, 54);
  return resealed(bytes);
}

const valid = fc.uint8Array().map((body) => needleOf(body));
const hurt = fc.tuple(valid, damage).map(([bytes, how]) => damaged(bytes, how));

test("any bytes give a valid head or damage", () => {
  const forged = fc
    .oneof(
      hostileCbor,
      mutation.map((how) => encodeCbor(mutated(HEADERS, how))),
    )
    .map(withHeaders);
  const cut = fc.tuple(valid, fc.nat()).map(([bytes, place]) => bytes.subarray(0, place % bytes.length));
  fc.assert(
    fc.property(fc.oneof(forged, hurt.map(resealed), cut, fc.uint8Array().map(Buffer.from)), (bytes) => {
      const head = catchDamage(() => decodeHead(bytes));
      const expected = { key: keyOf(ID), stamp: ZERO_STAMP, needleBytes: 200 };
      expect(carryNeedle(bytes, expected).bytes).toHaveLength(200);
      if (head instanceof DamageError) return void expect(inspectNeedle(bytes).intact).toBe(false);
      expect(head.headers).toBeArray();
      for (const pair of head.headers) expect(pair).toEqual([expect.any(String), expect.any(String)]);
      catchDamage(() => acceptNeedle(bytes.subarray(0, head.headBytes), bytes.subarray(head.headBytes)));
    }),
    { numRuns: RUNS },
  );
});

test("a needle with any changed byte is not intact", () => {
  fc.assert(
    fc.property(valid, damage, (bytes, how) => {
      const changed = damaged(bytes, how);
      expect(inspectNeedle(changed).intact).toBe(changed.equals(bytes));
    }),
    { numRuns: RUNS },
  );
});
