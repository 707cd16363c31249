import { expect, test } from "bun:test";
import { spoolsOn } from "../../../src/blobs/storage.ts";

const MIB = 1024 * 1024;

/** A temporary file on a disk with 10 MiB of room. Its writes end when `land` is called. */
async function openSlowFile() {
  const { promise, resolve: land } = Promise.withResolvers();
  const drive = { path: "/disk", roomBytes: 10 * MIB };
  const file = await spoolsOn({
    checkWritable() {},
    drives: { requireLive: () => [drive] },
    disk: { open: async () => ({ write: () => promise }), remove: async () => {} },
  }).openFile();
  return { drive, land, write: (mib) => file.write(0, [Buffer.alloc(mib * MIB)]) };
}

test("a measurement that cannot see a waiting upload's write yet does not hand out its room again", async () => {
  const { drive, land, write } = await openSlowFile();
  const first = write(5);
  drive.roomBytes = 10 * MIB;
  const second = write(5).catch((error) => error.message);
  land();
  await first;
  expect([await second, drive.roomBytes]).toEqual(["The disk /disk has no room for an upload that waits.", 5 * MIB]);
});

test("a measurement that has seen the write already leaves room for small uploads", async () => {
  const { drive, land, write } = await openSlowFile();
  const writing = write(6);
  drive.roomBytes = 4 * MIB;
  land();
  await writing;
  expect(drive.roomBytes).toBe(4 * MIB);
});
