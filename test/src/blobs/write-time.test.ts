/** A blob's times stay true when the store's stamps have run ahead, and no wrong clock or old file makes a blob expire early. */
import { expect, test } from "bun:test";
import { idOf } from "../../../engine/needle/address.ts";
import { applyLifecycles, DAY_MS } from "../../../src/blobs/lifecycle.ts";
import { checkWriteConditions, isNotModified, passesIfRange } from "../../../src/web/conditions.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { BUCKET, blobName, FakeClock, openMemoryHost } from "../../support/memory-host.ts";

const YEAR_MS = 365 * DAY_MS;
const DISKS = ["/a", "/b", "/c"];

async function start() {
  const [disk, clock] = [new CrashableDisk(1), new FakeClock()];
  const host = await openMemoryHost(disk, { clock, dataDirs: DISKS });
  await host.buckets.create(BUCKET, { location: "" });
  await host.buckets.set(BUCKET, "lifecycle", { rules: [{ isEnabled: true, prefix: "", days: 30 }], document: "" });
  await host.put("first", "");
  return { disk, clock, host };
}

async function timeOf(host, name) {
  const { blobs } = await host.blobs.list(BUCKET, { prefix: name, after: "", limit: 1 });
  return blobs[0] && Date.parse(blobs[0].modified);
}

const expire = (host) => applyLifecycles(host, async () => {});

test("after a clock has been ahead, new blobs are dated, merged, cooled and expired by the true time", async () => {
  let { disk, clock, host } = await start();
  clock.timeMs += 10 * YEAR_MS;
  await host.put("ahead", "body");
  clock.timeMs -= 10 * YEAR_MS;
  const writtenMs = clock.timeMs;
  await host.merge();
  for (const name of ["true", "true-2", "true-3"]) await host.put(name, "body");
  expect(await timeOf(host, "true")).toBe(writtenMs);
  await host.close();
  for (const dir of DISKS) await disk.mount().remove(`${dir}/hash/index`);
  host = await openMemoryHost(disk, { clock, dataDirs: DISKS });
  expect(await timeOf(host, "true")).toBe(writtenMs);

  clock.timeMs += 16 * DAY_MS;
  await host.upkeep.runChores({ ageMs: 15 * DAY_MS });
  expect((await host.status()).hot_blobs).toBe(0);
  await host.put("young", "body");
  await host.merge({ warm_after_ms: 10 * DAY_MS, warm_code: "2+1" });
  expect((await host.status()).warm_blobs).toBe(3);
  expect(await timeOf(host, "true")).toBe(writtenMs);
  await expire(host);
  expect(await host.get("true")).toBe("body");

  clock.timeMs += 16 * DAY_MS;
  await expire(host);
  expect(await host.names()).toEqual(["ahead", "young"]);
});

test("a clock that was behind does not shorten a blob's life", async () => {
  const { clock, host } = await start();
  clock.timeMs -= 10 * YEAR_MS;
  await host.put("behind", "body");
  expect(await timeOf(host, "behind")).toBe(clock.timeMs);
  clock.timeMs += 10 * YEAR_MS + DAY_MS;
  await expire(host);
  expect(await host.get("behind")).toBe("body");
  clock.timeMs += 31 * DAY_MS;
  await expire(host);
  expect(await host.names()).toEqual([]);
});

test("an imported blob keeps its file's time, but its age starts with the import", async () => {
  const { clock, host } = await start();
  const fileMs = clock.timeMs - YEAR_MS;
  await host.put("old", "body", { fileMs });
  await host.put("future", "body", { fileMs: clock.timeMs + YEAR_MS });
  await host.merge({ warm_after_ms: DAY_MS, warm_code: "2+1" });
  await expire(host);
  expect([await timeOf(host, "old"), await timeOf(host, "future")]).toEqual([fileMs, clock.timeMs]);
  expect((await host.status()).warm_blobs).toBe(0);
  clock.timeMs += 32 * DAY_MS;
  await expire(host);
  expect(await host.names()).toEqual([]);
});

test("an import into a store whose stamps are ahead keeps the file's time, and ages by the true time", async () => {
  let { disk, clock, host } = await start();
  clock.timeMs += 10 * YEAR_MS;
  await host.put("ahead", "body");
  clock.timeMs -= 10 * YEAR_MS;
  const fileMs = Date.parse("2011-03-04T05:06:07Z");
  await host.put("imported", "body", { fileMs: fileMs + 250 });
  await host.put("ancient", "body", { fileMs: 0 });
  await host.close();
  for (const dir of DISKS) await disk.mount().remove(`${dir}/hash/index`);
  host = await openMemoryHost(disk, { clock, dataDirs: DISKS });

  const warmAfter = async (days) => {
    clock.timeMs += days * DAY_MS;
    await host.merge({ warm_after_ms: 10 * DAY_MS, warm_code: "2+1" });
    return (await host.status()).warm_blobs;
  };
  expect([await warmAfter(9.9), await warmAfter(20)]).toEqual([0, 2]);
  await expire(host);
  expect([await timeOf(host, "imported"), await timeOf(host, "ancient")]).toEqual([fileMs, 1]);
  clock.timeMs += 1.1 * DAY_MS;
  await expire(host);
  expect(await host.names()).toEqual(["ahead"]);
});

const dateOf = (timeMs) => new Date(timeMs).toUTCString();
const since = (timeMs) => ({ match: null, noneMatch: null, modifiedSince: dateOf(timeMs), unmodifiedSince: null });
const summaryOf = async (host, name) => (await host.store.copyOf(host.store.locate(idOf(blobName(name))))).summary;

test("a blob that is overwritten after the clock has gone back counts as changed", async () => {
  const { clock, host } = await start();
  const seenMs = clock.timeMs;
  await host.put("blob", "old");
  clock.timeMs += 2000;
  await host.put("other", "");
  clock.timeMs -= 120_000;
  await host.put("blob", "new");
  const [blob, ownMs] = [await summaryOf(host, "blob"), await timeOf(host, "blob")];
  expect(ownMs).toBeLessThan(seenMs);
  expect([seenMs, ownMs].map((ms) => isNotModified(since(ms), blob, seenMs + DAY_MS))).toEqual([false, true]);
  expect(() => checkWriteConditions({ ...since(0), unmodifiedSince: dateOf(seenMs) }, blob)).toThrow("If-Unmodified");
});

test("a write's time vouches for a range, and a file's time does not", async () => {
  const { clock, host } = await start();
  await host.put("written", "body");
  await host.put("imported", "body", { fileMs: clock.timeMs - YEAR_MS });
  const passes = async (name) =>
    passesIfRange(dateOf(await timeOf(host, name)), await summaryOf(host, name), clock.timeMs + DAY_MS);
  expect([await passes("written"), await passes("imported")]).toEqual([true, false]);
});
