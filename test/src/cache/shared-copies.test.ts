/** The shared memory of a cache, against a model. Two `SharedCopies` on one memory stand for two threads. */
import { afterEach, expect, test } from "bun:test";
import { credentialOf } from "../../../src/cache/blob-cache.ts";
import { MappedRing, mapRing } from "../../../src/cache/memory/mapped-ring.ts";
import { newCopiesMemory, SharedCopies } from "../../../src/cache/memory/shared-copies.ts";
import { Random } from "../../support/random.ts";

const CREDENTIALS = Array.from({ length: 10 }, (_, at) => credentialOf(`Bearer ${at}`, null));
const [ANYONE] = CREDENTIALS;
const room = Buffer.alloc(256 * 1024);

const { read } = MappedRing.prototype;
afterEach(() => {
  MappedRing.prototype.read = read;
});

/** Runs `interruption` just before the `count`th copy out of shared memory from now, as another thread might. */
function interruptRead(count, interruption) {
  let left = count;
  MappedRing.prototype.read = function (...args) {
    if (--left === 0) interruption();
    return read.apply(this, args);
  };
}

function keep(copies, id, body, more = {}) {
  copies.keep(id, { headers: id, body, credential: ANYONE, freshUntilMs: 1, drops: copies.dropsOf(id), ...more });
}

test.each([1, 2, 3, 4])("a reader that writers overtake gets a whole, current blob or none, seed %d", (seed) => {
  const random = new Random(seed);
  const sizeBytes = random.pick([20_000, 60_000]);
  const memory = newCopiesMemory(sizeBytes, seed);
  const [reader, writer] = [new SharedCopies(memory), new SharedCopies(memory)];
  const ids = Array.from({ length: 40 }, (_, at) => `blob-\xe9${at}`);
  const model = new Map();
  let nowMs = 0;
  const write = (id) => {
    if (random.chance(0.15)) {
      model.delete(id);
      return writer.drop(id);
    }
    const headers = `${id} ${random.hex(8)}`;
    const fresh = { headers, body: Buffer.alloc(random.below(sizeBytes / 12), headers), times: {} };
    const blob = (random.chance(0.6) && model.get(id)) || fresh;
    const [credential, freshUntilMs] = [random.pick(CREDENTIALS), nowMs + random.below(400)];
    model.set(id, { ...blob, times: { ...blob.times, [credential]: freshUntilMs } });
    keep(writer, id, blob.body, { headers: blob.headers, credential, freshUntilMs });
  };

  let hits = 0;
  for (; nowMs < 5000; nowMs++) {
    write(random.pick(ids));
    const id = random.pick(ids);
    const credential = random.pick([...Object.keys(model.get(id)?.times ?? {}), random.pick(CREDENTIALS)]);
    const [isPeek, firstByte] = [random.chance(0.3), random.below(100)];
    interruptRead(1 + random.below(12), () => {
      for (let count = random.below(30); count > 0; count--) write(random.pick(ids));
    });
    const found = isPeek ? reader.peek(id, firstByte, room.subarray(0, 500)) : reader.get(id, credential, nowMs, room);
    MappedRing.prototype.read = read;
    if (!found) continue;
    hits++;
    const { headers, body, times } = model.get(id);
    const expected = isPeek ? body.subarray(firstByte, firstByte + 500) : body;
    expect([found.headers, found.bodyBytes, expected.equals(found.bytes)]).toEqual([headers, body.length, true]);
    if (!isPeek) expect(times[credential]).toBeGreaterThan(nowMs);
    expect(reader.sizeBytes).toBeLessThanOrEqual(sizeBytes);
  }
  expect(hits).toBeGreaterThan(500);
  expect(reader.blobs).toBe(ids.filter((id) => reader.peek(id, 0, room)).length);
  for (const id of ids) writer.drop(id);
  expect([reader.blobs, reader.sizeBytes]).toEqual([0, 0]);
});

test("a blob that is being read outlasts any number of blobs that are not", () => {
  const copies = new SharedCopies(newCopiesMemory(2 ** 20, 1));
  const popular = new Random(1).bytes(200_000);
  keep(copies, "popular", popular);
  for (let at = 0; at < 500; at++) {
    keep(copies, `once-${at}`, Buffer.alloc(10_000));
    expect(popular.equals(copies.get("popular", ANYONE, 0, room).bytes)).toBe(true);
  }
  expect(copies.get("once-0", ANYONE, 0, room)).toBeUndefined();
});

test("an answer that was asked for before a drop is not kept", () => {
  const copies = new SharedCopies(newCopiesMemory(2 ** 20, 1));
  const drops = copies.dropsOf("a");
  copies.drop("a");
  keep(copies, "a", Buffer.from("old"), { drops });
  expect(copies.blobs).toBe(0);
});

test("memory beyond 4 GiB is its own, and takes RAM only where it is written", () => {
  const rssBytes = process.memoryUsage.rss();
  const ring = new MappedRing(mapRing(6 * 2 ** 30));
  const offsets = [8, 2 ** 31 + 8, 2 ** 32 + 8, ring.lengthBytes - 2];
  for (const [at, offset] of offsets.entries()) ring.write(offset, Buffer.from(`text ${at}`));
  const texts = offsets.map((offset) => ring.read(offset, Buffer.alloc(6)).toString());
  expect(texts).toEqual(["text 0", "text 1", "text 2", "text 3"]);
  expect(process.memoryUsage.rss() - rssBytes).toBeLessThan(64 * 2 ** 20);
});
