import { expect, test } from "bun:test";
import { DamageError } from "../../../engine/errors.ts";
import { emptyTally, HotIndex } from "../../../engine/hot/hot-index.ts";
import { JournalIndexFile } from "../../../engine/hot/index-files/journal-index-file.ts";
import { checkIndexFile, entryIn, entryKey, hotEntry } from "../../../engine/hot/index-records.ts";
import { HIGHEST_STAMP, stampAt, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { WRITE_TIME } from "../../../engine/needle/summary.ts";
import { offsetsIn } from "../../../engine/sort/records.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { PlainIndexFile } from "../../support/plain-index-file.ts";
import { Random } from "../../support/random.ts";

function entryOf(id, step) {
  const time = step % 5 === 0 ? { flags: WRITE_TIME, recordedMs: step } : { flags: 0 };
  const sizes = { sizeBytes: step, blobBytes: step, partCount: 0, expiresMs: 2 ** 40 + step };
  return hotEntry({ id, stamp: stampAt(step), md5: "ab".repeat(16), ...sizes, ...time }, 1, 2 ** 33 + step, 100);
}

async function recordsOf(index, group, after, upTo) {
  const blocks = await Array.fromAsync(index.walkRecords(group, after, upTo));
  return blocks.flatMap((bytes) => Array.from(offsetsIn(bytes), (record) => entryIn(bytes, record)));
}

test.each([1, 2, 3])("the index agrees with a map while commits run and fail, seed %i", async (seed) => {
  const [random, disk] = [new Random(seed), new CrashableDisk()];
  const file = JournalIndexFile.empty({ disk: disk.mount(), path: "/journal", mostBytes: 1e6 });
  const index = new HotIndex(file, [emptyTally(), emptyTally()]);
  const models = [new Map(), new Map()];
  const commit = () => index.commit(() => ({ tallies: index.tallies }));
  const commits = [];
  for (let step = 1; step <= 12_000; step++) {
    const [group, id] = [random.below(2), `test\0\xe9\xff${random.below(900)}\0`];
    expect(index.get(group, id)).toEqual(models[group].get(id));
    const next = random.chance(step % 6000 < 3500 ? 0.9 : 0.05) ? entryOf(id, step) : undefined;
    index.replace(group, id, index.get(group, id), next);
    models[group].set(id, next);
    if (random.chance(0.001)) disk.capacityBytes = random.chance(0.3) ? 0 : Number.POSITIVE_INFINITY;
    if (random.chance(0.003)) commits.push(commit().catch((error) => expect(error.code).toBe("ENOSPC")));
    if (random.chance(0.5)) await undefined;
    if (step % 500 > 0) continue;
    const all = [...models[group].values()].filter(Boolean).sort((a, b) => (a.id < b.id ? -1 : 1));
    expect((await Array.fromAsync(index.walk(group))).flat()).toEqual(all);
    const [after, upTo] = [stampAt(step - 400), stampAt(step - 100)];
    expect(await recordsOf(index, group, after, upTo)).toEqual(
      all.filter(({ stamp }) => stamp > after && stamp <= upTo),
    );
  }
  await Promise.all(commits);
  disk.capacityBytes = Number.POSITIVE_INFINITY;
  await commit();
  expect(index.pendingCount).toBe(0);
  checkIndexFile(await JournalIndexFile.open({ disk: disk.mount(), path: "/journal", mostBytes: 1e6 }, true));
});

test.each([
  ["lost", (records, key) => records.delete(key)],
  ["damaged", (records, key) => (records.get(key)[52] ^= 1)],
])("the list for a merge is refused if an entry is %s", async (_, spoil) => {
  const file = new PlainIndexFile();
  const index = new HotIndex(file, [emptyTally()]);
  for (const id of ["a", "b"]) index.replace(0, id, undefined, entryOf(id, 1));
  await index.commit(() => ({}));
  spoil(file.records, entryKey(0, "b"));
  await expect(recordsOf(index, 0, ZERO_STAMP, HIGHEST_STAMP)).rejects.toThrow(DamageError);
  expect(index.damage).toBeInstanceOf(DamageError);
});
