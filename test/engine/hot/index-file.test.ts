/** One contract for LMDB, for its stand-in in the crash tests, and for the index in memory. */

import { describe, expect, test } from "bun:test";
import { statSync } from "node:fs";
import fc from "fast-check";
import { realDisk } from "../../../engine/disk/real-disk.ts";
import { JournalIndexFile } from "../../../engine/hot/index-files/journal-index-file.ts";
import { lmdbOpener } from "../../../engine/hot/index-files/lmdb-index-file.ts";
import { PlainIndexFile } from "../../support/plain-index-file.ts";
import { tempDir } from "../../support/processes.ts";
import { listOf, pairsOf } from "../../support/records.ts";

const lmdbIn = (dir) => lmdbOpener(dir, false, { probe: async () => undefined });
const keys = fc
  .uint8Array({ minLength: 1, maxLength: 3, min: 0, max: 255 })
  .map((bytes) => Buffer.from(bytes).toString("latin1"));
const values = fc.option(fc.uint8Array({ minLength: 1 }).map(Buffer.from), { nil: undefined });

describe.each([
  ["LMDB", () => lmdbIn(`${tempDir()}/index`).create()],
  ["memory", async () => JournalIndexFile.empty({ disk: realDisk, path: `${tempDir()}/journal`, mostBytes: 10_000 })],
  ["the stand-in", async () => new PlainIndexFile()],
])("%s", (_, create) => {
  test("agrees with a sorted map", async () => {
    const file = await create();
    const map = new Map();
    await fc.assert(
      fc.asyncProperty(
        fc.array(fc.tuple(keys, values)),
        keys,
        keys,
        fc.integer({ min: 1, max: 50 }),
        async (changes, a, b, limit) => {
          await file.commit(listOf([...changes, ["\xff".repeat(1200), Buffer.from("long")]]));
          for (const [key, value] of changes) map.set(key, value);
          for (const [key] of changes) expect(file.get(key)).toEqual(map.get(key));
          const [start, end] = [a, b].sort();
          const wanted = [...map]
            .filter(([key, value]) => value && key >= start && key < end)
            .sort(([x], [y]) => (x < y ? -1 : 1));
          expect(pairsOf(file.range(start, end, limit))).toEqual(wanted.slice(0, limit));
        },
      ),
    );
    await file.close();
  });
});

test("LMDB's file shrinks once it is nearly empty, and goes on working", async () => {
  const dir = `${tempDir()}/index`;
  const file = await lmdbIn(dir).create();
  const many = Array.from({ length: 30_000 }, (_, at) => `key-${at}`);
  await file.commit(listOf(many.map((key) => [key, Buffer.alloc(60)])));
  await file.commit(listOf(many.slice(1).map((key) => [key, undefined])));
  await file.shrink();
  await file.commit(listOf([["later", Buffer.from("x")]]));
  expect([statSync(`${dir}/data.mdb`).size < 100_000, await file.isInPlace()]).toEqual([true, true]);
  await file.close();
  const reopened = await lmdbIn(dir).open();
  expect(pairsOf(reopened.range("a", "z", 9)).map(([key]) => key)).toEqual(["key-0", "later"]);
  await reopened.close();
});
