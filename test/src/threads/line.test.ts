/** The parts of `--threads` that need no host: calls between threads, the shared limits, and the death of a thread. */
import { afterEach, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { SharedTurns } from "../../../engine/concurrency/shared-turns.ts";
import { DiskError, NotHeldError } from "../../../engine/errors.ts";
import { Line } from "../../../src/threads/line.ts";
import { cleanUp, ROOT, run, tempDir } from "../../support/processes.ts";

afterEach(cleanUp);

function linePair() {
  const messages = [];
  const portTo = (at) => ({
    postMessage: (message, transfer) =>
      messages.push(message) && lines[at].receive(structuredClone(message, { transfer })),
  });
  const lines = [new Line(portTo(1)), new Line(portTo(0))];
  return { near: lines[0], far: lines[1], messages };
}

test("the calls of one turn share a message, and each gets its own blobs and its own outcome", async () => {
  const { near, far, messages } = linePair();
  far.offer({
    reverse: ({ blobs }) => ({ blobs: blobs.toReversed() }),
    full: () => Promise.reject(new DiskError("ENOSPC", "full")),
    lack: () => Promise.reject(new NotHeldError("lacks")),
  });
  const shared = Buffer.from(new SharedArrayBuffer(40_000), 100, 30_000).fill("shared");
  const sent = [[Buffer.from("a"), Buffer.alloc(0), shared, Buffer.from("bc")], [], [Buffer.from("def")]];
  const calls = [...sent.map((blobs) => near.call("reverse", { blobs })), near.call("full"), near.call("lack")];
  const outcomes = await Promise.allSettled(calls);
  expect(outcomes.slice(0, 3).map(({ value }) => value.blobs)).toEqual(sent.map((blobs) => blobs.toReversed()));
  expect([outcomes[3].reason.isFull, outcomes[4].reason instanceof NotHeldError, messages.length]).toEqual([
    true,
    true,
    2,
  ]);
});

test("threads take turns within one limit, in the order in which they have asked", async () => {
  const cells = new Int32Array(new SharedArrayBuffer(16));
  const threads = [0, 1, 2].map(() => new SharedTurns(cells, 10));
  const sizes = [4, 4, 25, 1, 9, 2, 10, 3, 3, 3, 3];
  const started = [];
  let taken = 0;
  const work = (size, at) =>
    threads[at % 3].run(size, async () => {
      started.push(at);
      taken += size;
      expect(taken).toBeLessThanOrEqual(Math.max(size, 10));
      await Bun.sleep(20);
      taken -= size;
    });
  await Promise.all(sizes.map(work));
  expect([started, cells[0]]).toEqual([[...sizes.keys()], 0]);
});

test.each([
  ["throws", 'setTimeout(() => { throw new Error("the thread\'s bug"); })', "the thread's bug"],
  [
    "leaves a rejection unhandled",
    'Promise.reject(new Error("the thread\'s bug")); setInterval(() => {}, 99)',
    "the thread's bug",
  ],
  ["exits", "process.exit(0)", "The thread has ended."],
])("a thread that %s takes the process with it", async (_, source, cause) => {
  const dir = tempDir();
  writeFileSync(`${dir}/thread.ts`, source);
  const main = `import { startThread } from "${ROOT}/src/threads/serving-threads.ts";
    startThread("${dir}/thread.ts", console);
    await Bun.sleep(30_000);`;
  const { status, stderr } = await run([process.execPath, "-e", main]);
  expect([status, stderr]).toEqual([1, expect.stringContaining(cause)]);
});
