import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { readBuffers } from "../../../engine/disk/read-buffers.ts";
import { realDisk } from "../../../engine/disk/real-disk.ts";
import { must, tempDir } from "../../support/processes.ts";

const MIB = 1024 * 1024;

test.each([
  ["a few long parts", [100, MIB, 0, 30, 3 * MIB + 1, 7]],
  ["many short parts", Array(3000).fill(100)],
  ["more long parts than one system call takes", Array(1100).fill(9000)],
])("%s are written end to end, also past 4 GiB", async (_, lengths) => {
  const parts = lengths.map((length) => randomBytes(length + 3).subarray(3));
  const whole = Buffer.concat(parts);
  const file = await realDisk.open(`${tempDir()}/file`, "create");
  for (const offset of [5, 2 ** 32 + 5]) {
    await file.write(offset, parts);
    expect(await file.sizeBytes()).toBe(offset + whole.length);
    expect((await file.read(offset, whole.length)).equals(whole)).toBe(true);
  }
  await file.close();
});

test("a read gives the right bytes whether all, some or none of them are cached", async () => {
  const [path, whole] = [`${tempDir()}/file`, randomBytes(8 * MIB)];
  await Bun.write(path, whole);
  const file = await realDisk.open(path, "random");
  await file.sync();
  for (const length of [0, 1, 900, 70_000, 300_000, 4 * MIB, 9 * MIB])
    for (const cachedBytes of [0, length >> 1, length])
      for (const room of [undefined, Buffer.alloc(length + 20).subarray(10)]) {
        await must("dd", `if=${path}`, "iflag=nocache", "count=0");
        await file.read(77, cachedBytes);
        expect((await file.read(77, length, room)).equals(whole.subarray(77, 77 + length))).toBe(true);
      }
  await file.close();
});

test("a read's buffer is reused only after it was given back, and by one read at a time", () => {
  const [kept, given, foreign] = [readBuffers.take(MIB), readBuffers.take(MIB), Buffer.alloc(MIB)];
  for (const view of [given.subarray(MIB), given, foreign]) readBuffers.free(view);
  const next = [MIB + 1, MIB / 2, MIB - 5000, MIB, MIB].map((length) => readBuffers.take(length));
  expect(next.map(({ length }) => length)).toEqual([MIB + 1, MIB / 2, MIB - 5000, MIB, MIB]);
  expect(next[2].buffer).toBe(given.buffer);
  expect(new Set([kept, foreign, ...next].map(({ buffer }) => buffer)).size).toBe(7);
});

test("spare buffers are freed beyond a limit", () => {
  const buffers = Array.from({ length: 40 }, () => readBuffers.take(MIB));
  for (const buffer of buffers) readBuffers.free(buffer);
  expect(buffers.filter(({ length }) => length > 0).length).toBeLessThanOrEqual(12);
});
