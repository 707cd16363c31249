import { expect, test } from "bun:test";
import fc from "fast-check";
import { memorySource } from "../../../engine/disk/disk.ts";
import { DamageError } from "../../../engine/errors.ts";
import { ID_END, idOf } from "../../../engine/needle/address.ts";
import { RecordBuffer } from "../../../engine/sort/records.ts";
import { addName, FilenamesReader, FilenamesWriter } from "../../../engine/version/filenames.ts";
import { blobNames, summaries } from "../../support/arbitraries.ts";
import { Random } from "../../support/random.ts";

const CUT = "ab".repeat(12);
const [summary] = fc.sample(summaries, 1);

function write(ids) {
  const parts = [];
  const sink = {
    sizeBytes: 0,
    add(bytes) {
      parts.push(Buffer.from(bytes));
      sink.sizeBytes += bytes.length;
    },
  };
  const writer = new FilenamesWriter(sink, CUT);
  for (const id of ids) {
    const records = new RecordBuffer();
    addName(records, { id, ...summary });
    writer.add(id, records.bytes, 0);
  }
  writer.finish(0);
  return Buffer.concat(parts);
}

async function read(bytes, start, end, onDamage, source = memorySource(bytes)) {
  return (
    await Array.fromAsync(
      new FilenamesReader(source, bytes.length, CUT).range({ startId: start, endId: end }, 1, onDamage),
    )
  ).flat();
}

const random = new Random(3);
/** Long ids, which make a deep tree of few entries. */
const longIds = Array.from({ length: 2000 }, () => `test\0${random.hex(2 * (1 + random.below(500)))}\0`);
const deepIds = [...new Set(longIds)].sort();
const deep = write(deepIds);

test("any range agrees with a sorted list", async () => {
  const ids = blobNames.map(idOf);
  await fc.assert(
    fc.asyncProperty(fc.uniqueArray(ids, { maxLength: 400, size: "max" }), ids, ids, async (stored, a, b) => {
      const [start, end] = [stored[0] ?? a, b].sort();
      const wanted = stored.sort().filter((id) => id >= start && id < end);
      expect(await read(write(stored), start, end)).toEqual(wanted.map((id) => ({ id, ...summary })));
    }),
    { numRuns: 40 },
  );
});

test("a search of a deep tree reads a few blocks", async () => {
  for (let at = 0; at < deepIds.length; at += 7) {
    let reads = 0;
    const source = { read: (offset, length) => ++reads && memorySource(deep).read(offset, length) };
    const found = await read(deep, deepIds[at], `${deepIds[at]}\0`, undefined, source);
    expect(found.map(({ id }) => id)).toEqual([deepIds[at]]);
    expect(reads).toBeLessThan(8);
  }
});

test("a flipped byte is a typed error, or costs only its own blocks where that is allowed", async () => {
  for (let tries = 0; tries < 60; tries++) {
    const damaged = Buffer.from(deep);
    damaged[16 + random.below(deep.length - 40)] ^= 0x40;
    await expect(read(damaged, "", ID_END)).rejects.toThrow(DamageError);
    let faults = 0;
    const rest = await read(damaged, "", ID_END, () => faults++);
    expect(faults).toBe(1);
    expect(rest.every(({ id }) => deepIds.includes(id))).toBe(true);
  }
  await expect(read(deep.subarray(0, -1), "", ID_END)).rejects.toThrow(DamageError);
});

test("a range whose start is raised between batches goes on from there", async () => {
  const shared = "x".repeat(300);
  const ids = [
    ...new Set([...deepIds, ...deepIds.map((id) => `test\0${shared}${id.slice(5, 5 + random.below(4))}`)]),
  ].sort();
  const bytes = write(ids);
  for (const stride of [1, 3, 40, 700]) {
    const range = { startId: "", endId: ID_END };
    let at = 0;
    for await (const batch of new FilenamesReader(memorySource(bytes), bytes.length, CUT).range(range, 2)) {
      expect(batch.map(({ id }) => id)).toEqual(ids.slice(at, at + batch.length));
      at = Math.min(ids.length, at + batch.length + random.below(stride));
      range.startId = random.pick([ids[at] ?? ID_END, `${ids[at - 1]}\0`]);
    }
    expect(at).toBe(ids.length);
  }
});
