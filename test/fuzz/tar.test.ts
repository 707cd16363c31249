/** Any tar, and any notes in one, is read or refused with a `StoreError`. */
import { expect, test } from "bun:test";
import fc from "fast-check";
import { InputError, StoreError } from "../../engine/errors.ts";
import { idOf } from "../../engine/needle/address.ts";
import { decodeHead, encodeNeedle } from "../../engine/needle/needle.ts";
import { ZERO_STAMP } from "../../engine/needle/stamp.ts";
import { readTar } from "../../src/transfer/tar/read-tar.ts";
import { decodeNotes, PAX_KEY } from "../../src/transfer/tar/tar-notes.ts";
import { tarOf } from "../../src/transfer/tar/write-tar.ts";
import { padded, sealed, TAR_END, tarEntry } from "../support/tars.ts";
import { damage, damaged, mutated, mutation } from "./mutate.ts";
import { RUNS } from "./runs.ts";

const DESCRIPTION = { cookie: "c", contentType: "text/plain", expiresMs: 0, headers: [["cache-control", "no-store"]] };
const NOTES = [
  { format: 1, name: "a", alt: "b", md5: "0".repeat(32), description: DESCRIPTION },
  { format: 1, omission: { path: "a", reason: "b", failed: true } },
];
const notes = fc.oneof(
  {
    weight: 8,
    arbitrary: fc
      .tuple(fc.constantFrom(...NOTES), mutation)
      .map(
        ([valid, how]) =>
          JSON.stringify(mutated(valid, how), (_, value) => (typeof value === "bigint" ? 0 : value)) ?? "",
      ),
  },
  fc.json(),
  fc.string(),
);

const number = fc.oneof(fc.nat(9), fc.nat(2000), fc.constantFrom(-1, "", "1e3", "x", 2 ** 33, 2 ** 49, "9".repeat(30)));
const numbers = fc.array(number, { maxLength: 7 });
const sparseKeys = ["size", "realsize", "major", "offset", "numbytes"].map((key) => [`GNU.sparse.${key}`, number]);
const pax = fc.record(
  {
    path: fc.string({ unit: "binary" }),
    [PAX_KEY]: notes,
    size: number,
    "GNU.sparse.map": numbers,
    ...Object.fromEntries(sparseKeys),
  },
  { requiredKeys: [] },
);
const body = fc.oneof(
  fc.uint8Array({ maxLength: 1500 }),
  numbers.map((lines) => padded(`${lines.join("\n")}\n`)),
);
/** The header keeps a valid checksum, so that its fields are looked at. */
const entry = fc
  .tuple(fc.string(), body, fc.constantFrom(..."00000001257SSxgLKDV?"), fc.option(pax), fc.option(damage, { freq: 2 }))
  .map(([name, bytes, type, records, how]) => {
    const whole = tarEntry(name, bytes, { type, pax: records });
    return how ? sealed(damaged(whole, how)) : whole;
  });
const compression = fc.constantFrom((bytes) => bytes, Bun.gzipSync, Bun.zstdCompressSync);

async function* piecesOf(bytes, pieceBytes) {
  for (let at = 0; at < bytes.length; at += pieceBytes) yield bytes.subarray(at, at + pieceBytes);
}

async function itemsIn(bytes, pieceBytes) {
  const items = [];
  for await (const item of readTar(piecesOf(bytes, pieceBytes))) items.push(item);
  return items;
}

test("notes are refused, or fit into a needle unchanged", () => {
  fc.assert(
    fc.property(notes, (text) => {
      let decoded;
      try {
        decoded = decodeNotes(text);
      } catch (error) {
        return void expect(error).toBeInstanceOf(InputError);
      }
      const { name = decoded.path, alt = decoded.reason, md5 = "", description } = decoded;
      expect([name, alt, md5].map((value) => typeof value)).toEqual(["string", "string", "string"]);
      if (!description) return;
      const { parts } = encodeNeedle("a", ZERO_STAMP, { ...description, body: Buffer.alloc(0), md5: "0".repeat(32) });
      expect(decodeHead(parts[0])).toMatchObject({ cookie: description.cookie, headers: description.headers });
    }),
    { numRuns: RUNS },
  );
});

test("a tar of any entries, with any damage, gives valid blobs or a clean refusal", async () => {
  const tar = fc.array(entry, { maxLength: 4 }).map((entries) => Buffer.concat([...entries, TAR_END]));
  await fc.assert(
    fc.asyncProperty(
      tar,
      compression,
      fc.option(damage, { freq: 2 }),
      fc.integer({ min: 50, max: 5000 }),
      async (plain, compress, how, pieceBytes) => {
        const bytes = Buffer.from(compress(plain));
        const items = await itemsIn(how ? damaged(bytes, how) : bytes, pieceBytes).catch((error) => {
          if (error instanceof StoreError) return [];
          throw error;
        });
        for (const item of items.filter((each) => !("reason" in each))) {
          idOf({ ...item, bucket: "any" });
          expect(item.body.length ?? item.sizeBytes).toBe(item.sizeBytes);
        }
      },
    ),
    { numRuns: RUNS, timeout: 5000 },
  );
});

test("an exported tar gives back what went in, and is refused if it is cut anywhere", async () => {
  const blob = fc.record({
    name: fc.string({ unit: "binary", minLength: 1, maxLength: 200, size: "max" }),
    body: fc.uint8Array().map(Buffer.from),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(blob, { maxLength: 3 }), compression, fc.nat(), async (blobs, compress, place) => {
      const entries = blobs.map((each) => ({
        ...each,
        alt: "",
        sizeBytes: each.body.length,
        description: DESCRIPTION,
      }));
      const bytes = compress(Buffer.concat(await Array.fromAsync(tarOf(entries))));
      expect(await itemsIn(bytes, 700)).toMatchObject(entries);
      expect(await itemsIn(bytes.subarray(0, place % bytes.length), 700).catch((error) => error)).toBeInstanceOf(
        StoreError,
      );
    }),
    { numRuns: RUNS, timeout: 5000 },
  );
});
