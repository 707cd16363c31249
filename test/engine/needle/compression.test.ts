/** Compressed blobs read exactly like others, in every tier and for every range. */
import { expect, test } from "bun:test";
import { boundsOf } from "../../../engine/needle/read-needle.ts";
import { COMPRESSED } from "../../../engine/needle/summary.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { BUCKET, blobName, openMemoryHost } from "../../support/memory-host.ts";
import { Random } from "../../support/random.ts";

const BLOCK = 64 * 1024;
const random = new Random(7);
const noise = (length) => Buffer.from(Array.from({ length }, () => random.below(256)));
const text = (length) =>
  Buffer.from(
    noise(Math.ceil(length / 2))
      .toString("hex")
      .slice(0, length),
  );
const storedOf = async (host, name) => (await host.store.read(host.blobs.locate(blobName(name)), "none")).head.summary;

const BODIES = {
  short: text(500),
  oneBlock: text(BLOCK),
  justOver: text(BLOCK + 1),
  longButOneRead: Buffer.alloc(20 * BLOCK, "abc"),
  long: text(12 * BLOCK + 77),
  partlyNoise: Buffer.concat([text(2 * BLOCK), noise(3 * BLOCK), text(2 * BLOCK), noise(5)]),
};

async function expectSame(host) {
  const { blobs } = await host.blobs.list(BUCKET, { prefix: "", after: "", limit: 100 });
  for (const [name, body] of Object.entries(BODIES)) {
    expect((await storedOf(host, name)).sizeBytes).toBeLessThan(0.85 * body.length);
    expect(blobs.find((blob) => blob.name === name)).toMatchObject({
      size: body.length,
      etag: `"${Bun.MD5.hash(body, "hex")}"`,
    });
    const edge = () =>
      Math.max(0, random.below(1 + Math.ceil(body.length / BLOCK)) * BLOCK + random.pick([-1, 0, 1, 300]));
    const ranges = Array.from({ length: 12 }, () => [edge(), edge()].sort((a, b) => a - b));
    for (const span of [
      "all",
      "all",
      "small",
      "none",
      { suffix: 3 },
      ...ranges.map(([first, last]) => ({ first, last })),
    ]) {
      const found = await host.read(blobName(name), span);
      const [start, end] = boundsOf(span, body.length);
      expect(found.head.summary).toMatchObject({ sizeBytes: body.length, flags: 0 });
      expect(found.body.equals(body.subarray(found.bodyStartBytes, found.bodyStartBytes + found.body.length))).toBe(
        true,
      );
      if (end > start)
        expect([found.bodyStartBytes <= start, found.bodyStartBytes + found.body.length >= end]).toEqual([true, true]);
    }
  }
}

test("hot, replayed, in a run, merged, warm and recoded", async () => {
  const disk = new CrashableDisk(1);
  const options = { compresses: true, dataDirs: ["/a", "/b", "/c"], volumeBytes: 1 << 22, warmUnitBytes: 1 << 16 };
  let host = await openMemoryHost(disk, options);
  for (let at = 0; at < 8; at++) await host.put(`base-${at}`, noise(300_000));
  await host.merge();
  for (const [name, body] of Object.entries(BODIES)) await host.put(name, body);
  await expectSame(host);
  await host.close();
  for (const dir of options.dataDirs) await disk.mount().remove(`${dir}/hash/index`);
  host = await openMemoryHost(disk, options);
  await expectSame(host);
  await host.addRuns();
  expect(host.store.groups.some(({ state }) => state.version.facts.runs)).toBe(true);
  await expectSame(host);
  await host.merge();
  await expectSame(host);
  for (const code of [
    { data: 2, parity: 1 },
    { data: 1, parity: 2 },
  ]) {
    host.clock.timeMs += 5000;
    expect(await host.merge({ force: true, warm_after_ms: 1, warm_code: `${code.data}+${code.parity}` })).toMatchObject(
      { ok: true },
    );
    expect((await host.status()).warm_blobs).toBe(14);
    for (const { version, liveBytes } of host.store.groups.flatMap(({ state }) => state.version.facts.warm))
      expect([version.data, liveBytes / version.sizeBytes]).toEqual([code.data, expect.closeTo(1, 2)]);
    await expectSame(host);
  }
  expect((await host.verify()).ok).toBe(true);
});

test.each([
  ["a.svg", "image/svg+xml", text(900), true],
  ["a", "Application/JSON; charset=utf-8", text(900), true],
  ["app.log", "binary/octet-stream", text(900), true],
  ["a.txt", "image/png", text(900), false],
  ["a", "application/octet-stream", text(900), false],
  ["a.txt", "text/plain", noise(900), false],
  ["a.txt", "text/plain", text(100), false],
])("%s as %s", async (name, contentType, body, isCompressed) => {
  const host = await openMemoryHost(new CrashableDisk(1), { compresses: true });
  await host.put(name, body, { contentType });
  expect((await storedOf(host, name)).flags).toBe(isCompressed ? COMPRESSED : 0);
  expect(await host.get(name)).toBe(body.toString("latin1"));
});

test("a store of format 1 compresses nothing until it is upgraded", async () => {
  const host = await openMemoryHost(new CrashableDisk(1), { compresses: true, shape: { format: 1 } });
  await host.put("before", text(900), { fileMs: 1000 });
  await host.operations.upgrade({});
  await host.put("after", text(900));
  expect([(await storedOf(host, "before")).flags, (await storedOf(host, "after")).flags]).toEqual([0, COMPRESSED]);
});
