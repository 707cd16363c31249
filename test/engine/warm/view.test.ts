/** Warm blobs as another thread reads them, through a `StoreView` and a `WarmView`. Undefined means that the store has to be asked. */
import { expect, test } from "bun:test";
import { FileCache } from "../../../engine/disk/file-cache.ts";
import { Publisher } from "../../../engine/views/publisher.ts";
import { StoreView } from "../../../engine/views/store-view.ts";
import { WarmPublisher } from "../../../engine/views/warm-publisher.ts";
import { WarmView } from "../../../engine/views/warm-view.ts";
import { SlotCodec } from "../../../engine/warm/files/key-slots.ts";
import { HealthyReads } from "../../../engine/warm/healthy-reads.ts";
import { CrashableDisk, diskError } from "../../support/crashable-disk.ts";
import { blobName, openMemoryHost } from "../../support/memory-host.ts";
import { Random } from "../../support/random.ts";
import { keyFilesOn, secretsOf } from "../../support/warm.ts";

const DAY_MS = 86_400_000;
const turn = () => new Promise(setImmediate);

/** Like the real disk, it lends one buffer for all cached reads. `open` has a path for each open file. */
function watched(disk, lent, open) {
  const openFile = async (path, mode) => {
    const file = await disk.open(path, mode);
    open.push(path);
    return {
      ...file,
      readCached(offsetBytes, lengthBytes) {
        const bytes = file.readCached(offsetBytes, lengthBytes);
        return bytes && lent.subarray(0, bytes.copy(lent));
      },
      close() {
        open.splice(open.indexOf(path), 1);
        return file.close();
      },
    };
  };
  return { ...disk, open: openFile };
}

async function viewed({ openFiles = 100, more = {}, extra } = {}) {
  const disk = new CrashableDisk();
  const options = { dataDirs: ["/a", "/b", "/c"], shape: { groups: 1, lanes: 1 }, warmUnitBytes: 16_384 };
  const host = await openMemoryHost(disk, options);
  const [lent, open, timers] = [Buffer.alloc(2 ** 20), [], new Set()];
  const clock = { after: (_, action) => timers.add(action) && (() => timers.delete(action)) };
  const files = new FileCache(watched(disk.mount(), lent, open), openFiles);
  const warmView = new WarmView(files);
  const publisher = new Publisher(host.store, (news) => view.hear(news), 1, 1000);
  const view = new StoreView(publisher.publication, files, () => host.clock.timeMs, new HealthyReads(warmView, clock));
  const warmPublisher = new WarmPublisher(host.store, (places) => warmView.hear(structuredClone(places)));
  host.store.publisher = publisher;
  const review = async () => {
    await publisher.review();
    warmPublisher.review();
    await turn();
  };
  await review();

  const random = new Random(1);
  const bodies = { ...Object.fromEntries(Array.from({ length: 9 }, (_, at) => [`n${at}`, random.hex(3000)])), ...more };
  for (const [name, body] of Object.entries(bodies)) await host.put(name, body, extra?.(host));
  host.clock.timeMs += 2 * DAY_MS;
  await host.merge({ warm_after_ms: DAY_MS, warm_code: "2+1" });
  await review();

  const addressOf = (name) => host.blobs.locate(blobName(name));
  /** The body as text, null for an absent blob, or undefined. A cached read has to agree, if it answers. */
  const get = async (name) => {
    const reading = await view.read(addressOf(name), "all");
    const text = reading && (reading.found?.body.toString("latin1") ?? null);
    expect(view.readCached(addressOf(name))?.body.toString("latin1") ?? text).toBe(text);
    return text;
  };
  const getAll = async () => {
    const found = {};
    for (const name of Object.keys(bodies)) found[name] = await get(name);
    return found;
  };
  const pathsOf = (pattern) => disk.paths().filter((path) => pattern.test(path));
  return { disk, host, view, bodies, lent, open, timers, review, addressOf, get, getAll, pathsOf };
}

test("a view reads each span of a warm blob as the store does, with few open files", async () => {
  const large = new Random(2).hex(400_000);
  const { host, view, bodies, open, addressOf, getAll } = await viewed({ openFiles: 2, more: { large } });
  expect(await getAll()).toEqual(bodies);
  const ranges = [
    { first: 65_535, last: 65_536 },
    { first: 399_999, last: 5e5 },
    { first: 5e5, last: 6e5 },
    { suffix: 9 },
  ];
  for (const address of ["n1", "large"].map(addressOf))
    for (const span of ["all", "none", "small", ...ranges])
      expect((await view.read(address, span)).found).toEqual(await host.store.read(address, span));
  expect(open.length).toBe(2);
});

test("a view sees a delete and an overwrite at once, even if the old key can still be read", async () => {
  const { disk, host, view, bodies, addressOf, getAll, pathsOf } = await viewed();
  await getAll();
  expect(view.readCached(addressOf("n1"))).toBeDefined();
  const keyFiles = pathsOf(/\.keys$/).map((path) => [path, disk.contents(path)]);
  await host.delete("n1");
  await host.put("n2", "new");
  for (const [path, bytes] of keyFiles) disk.overwrite(path, bytes);
  expect(await getAll()).toEqual({ ...bodies, n1: null, n2: "new" });
});

test("a view leaves an expired warm blob to the store", async () => {
  const { host, bodies, get } = await viewed({ extra: ({ clock }) => ({ expiresMs: clock.timeMs + 3 * DAY_MS }) });
  expect(await get("n1")).toBe(bodies.n1);
  host.clock.timeMs += 2 * DAY_MS;
  expect(await get("n1")).toBeUndefined();
});

test.each([
  ["a shard has rotted", /\.00\.shard$/, (bytes) => bytes.fill(7, 64, 5000)],
  ["a shard is cut short", /\.01\.shard$/, (bytes) => bytes.subarray(0, 5000)],
  ["a slot is damaged", /\.keys$/, (bytes) => bytes.fill(7, 64, 70)],
])("when %s, a view leaves its blobs to the store, and never gives wrong bytes", async (_, pattern, spoil) => {
  const { disk, bodies, getAll, pathsOf } = await viewed();
  await getAll();
  for (const path of pathsOf(pattern)) disk.overwrite(path, spoil(Buffer.from(disk.contents(path))));
  const outcomes = Object.entries(await getAll()).map(([name, text]) => text === bodies[name] || text);
  expect(new Set(outcomes)).toEqual(new Set([true, undefined]));
});

test("a view keeps no key, so it cannot read a blob whose key has been destroyed", async () => {
  const { host, addressOf, bodies, get } = await viewed();
  expect(await get("n1")).toBe(bodies.n1);
  const { keys, slot } = await host.store.warm.newestSlotOf(addressOf("n1"));
  await keys.destroy([slot]);
  expect(await get("n1")).toBeUndefined();
});

test("no secret stays in memory after a read", async () => {
  const { disk, view, lent, addressOf, get } = await viewed({ more: { large: new Random(2).hex(300_000) } });
  const { decode } = SlotCodec.prototype;
  const secrets = [];
  SlotCodec.prototype.decode = function (...args) {
    const slot = decode.apply(this, args);
    secrets.push(slot.secret);
    return slot;
  };
  try {
    await get("n1");
    // This read ends with the key, so no shard's bytes replace it in the lent buffer.
    await view.read(addressOf("large"), "small");
  } finally {
    SlotCodec.prototype.decode = decode;
  }
  expect(secrets).toEqual(Array(3).fill(Buffer.alloc(32)));
  expect(lent.includes(secretsOf(keyFilesOn(disk), "large")[0])).toBe(false);
});

test("a view gives up a read that hangs, and starts no other until that has ended", async () => {
  const { disk, bodies, timers, get } = await viewed();
  const hang = Promise.withResolvers();
  let hung = 0;
  disk.intercept = (name, path) => (name === "read" && path.endsWith(".shard") && ++hung ? hang.promise : undefined);
  const first = get("n1");
  await turn();
  for (const fire of timers) fire();
  const before = hung;
  expect([await first, await get("n2"), before > 0, hung]).toEqual([undefined, undefined, true, before]);
  hang.resolve();
  await turn();
  expect(await get("n2")).toBe(bodies.n2);
});

test("a view follows a rewrite, and closes the old key file and shards", async () => {
  const { disk, host, bodies, open, review, getAll, pathsOf } = await viewed();
  await getAll();
  const old = open.filter((path) => path.includes("/warm/"));
  await host.merge({ force: true, warm_code: "4+2" });
  await review();
  expect([old.length, pathsOf(/\.shard$/).length, disk.paths().filter((path) => old.includes(path))]).toEqual([
    3,
    6,
    [],
  ]);
  expect(open.filter((path) => old.includes(path))).toEqual([]);
  expect(await getAll()).toEqual(bodies);
});

test("a view reads a shard that has been rebuilt in the place of a damaged one", async () => {
  const { disk, host, bodies, review, getAll, pathsOf } = await viewed();
  await getAll();
  const [path] = pathsOf(/\.00\.shard$/);
  disk.flip(path, 2000);
  expect(await getAll()).not.toEqual(bodies);
  await host.verify();
  await host.recover();
  await review();
  expect([pathsOf(/\.00\.shard$/), await getAll()]).toEqual([[path], bodies]);
});

test("a view closes the warm files of a disk that has failed", async () => {
  const { host, open, review, getAll } = await viewed();
  await getAll();
  const { drives } = host.store;
  const openOn = ({ path }) => open.filter((own) => own.startsWith(`${path}/warm/`));
  const drive = drives.all.find((own) => own !== drives.homeOf(0) && openOn(own).length > 0);
  drives.blame(drive, diskError("EIO"));
  await review();
  expect(openOn(drive)).toEqual([]);
});

test("a view closes a key file that has gone while the shards stay", async () => {
  const { disk, host, bodies, open, review, getAll } = await viewed();
  await getAll();
  const path = open.find((own) => own.endsWith(".keys"));
  disk.erase(path);
  await host.store.warm.rescan();
  await review();
  expect([open.includes(path), await getAll()]).toEqual([false, bodies]);
});
