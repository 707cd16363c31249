/** A view of a store, whose news comes late, beside everything that changes where a blob is. */
import { expect, test } from "bun:test";
import { FileCache } from "../../../engine/disk/file-cache.ts";
import { moveGroup } from "../../../engine/drives/move-group.ts";
import { DamageError, keepFailure } from "../../../engine/errors.ts";
import { reclaim } from "../../../engine/space.ts";
import { Publisher } from "../../../engine/views/publisher.ts";
import { StoreView } from "../../../engine/views/store-view.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { History } from "../../support/history.ts";
import { blobName, openMemoryHost } from "../../support/memory-host.ts";
import { freshBody } from "../../support/model.ts";
import { Random } from "../../support/random.ts";

const SEEDS = Number(process.env.SEEDS ?? 12);
const UNKNOWN = Symbol("left to the store");

async function viewed(options = {}, mostEntries = 1000) {
  const disk = new CrashableDisk(1);
  const host = await openMemoryHost(disk, options);
  const { store } = host;
  const news = [];
  const publisher = new Publisher(store, (item) => news.push(item), 7, mostEntries);
  const view = new StoreView(publisher.publication, new FileCache(store.disk, 6), () => store.time.nowMs());
  store.publisher = publisher;
  const hear = (count = news.length) => {
    for (const item of news.splice(0, count)) view.hear(item);
  };
  const catchUp = () => publisher.review().then(() => hear());
  const get = async (name, triesCache = false) => {
    const address = host.blobs.locate(blobName(name));
    const cached = triesCache && view.readCached(address);
    const reading = cached ? { found: cached } : await view.read(address, "all");
    return reading ? reading.found?.body.toString("latin1") : UNKNOWN;
  };
  await catchUp();
  return { disk, host, store, view, publisher, hear, catchUp, get };
}

test.each(Array.from({ length: SEEDS }, (_, seed) => seed))(
  "a view is never behind its store, seed %i",
  async (seed) => {
    const random = new Random(seed);
    const options = { dataDirs: ["/a", "/b"], shape: { groups: 3 } };
    const { host, store, view, publisher, hear, catchUp, get } = await viewed(options, seed % 3 === 0 ? 50 : 1000);
    const names = Array.from({ length: 70 }, (_, at) => `n${at}`);
    const history = new History();
    let answered = 0;
    const write = async (name) => {
      const body = random.chance(0.25) ? undefined : freshBody(random.below(900));
      const { acknowledged } = history.begin(name, body);
      if (
        !((await (body === undefined ? host.delete(name) : host.put(name, body)).catch(keepFailure)) instanceof Error)
      )
        acknowledged();
    };
    const read = async (name) => {
      const began = history.now();
      const found = await get(name, random.chance(0.5));
      if (found === UNKNOWN) return;
      answered++;
      history.check(name, found, began, "A view's read");
    };
    const client = async () => {
      for (let count = 0; count < 12; count++) {
        const name = random.pick(names);
        await write(name);
        for (const each of [name, random.pick(names)]) await read(each);
        if (random.chance(0.3)) hear(1 + random.below(3));
      }
    };
    const chores = [
      () => host.merge({ force: random.chance(0.3) }),
      () => host.addRuns(),
      () => host.addRuns(),
      () => store.upkeep.run(() => reclaim(store, true)),
      () => store.upkeep.run(() => store.rebuildIndex([random.pick(store.drives.all)])),
      () => {
        const group = random.below(3);
        return moveGroup(
          store,
          group,
          store.drives.all.find((drive) => drive !== store.drives.homeOf(group)),
          {},
        );
      },
    ];
    for (let round = 0; round < 25; round++) {
      await Promise.all([client(), client(), random.pick(chores)().catch(keepFailure), publisher.review()]);
      if (random.chance(0.7)) await catchUp();
      for (const name of names) {
        await read(name);
        const address = host.blobs.locate(blobName(name));
        expect([store.knownUpTo(address), undefined]).toContain(view.knownUpTo(address));
      }
    }
    expect(answered).toBeGreaterThan(300);
  },
);

test("a view answers for hot, merged, deleted and absent blobs, and leaves the expired and the damaged to the store", async () => {
  const { disk, host, catchUp, get } = await viewed();
  for (const name of ["merged", "deleted", "rotten"]) await host.put(name, `the body of ${name}`);
  await host.merge();
  await host.put("hot", "the body of hot");
  await host.put("brief", "gone soon", { expiresMs: host.clock.timeMs + 10 });
  await host.delete("deleted");
  await catchUp();
  host.clock.timeMs += 10;
  const { path, offset } = disk.locate("the body of rotten", /chunk\./);
  disk.flip(path, offset);
  const found = await Promise.all(["hot", "merged", "deleted", "absent", "brief", "rotten"].map((name) => get(name)));
  expect(found).toEqual(["the body of hot", "the body of merged", undefined, undefined, UNKNOWN, UNKNOWN]);
});

test("two names with one hash are never taken for each other", async () => {
  // These two collide under the seed 7.
  const [first, second] = ["n13537177", "n20428825"];
  const { host, catchUp, get } = await viewed({ shape: { groups: 1 } });
  await host.put(second, "merged");
  await host.merge();
  await host.delete(first);
  await catchUp();
  expect([await get(first), await get(second)]).toEqual([undefined, UNKNOWN]);
  await host.put(second, "hot");
  await catchUp();
  expect([await get(first), await get(second)]).toEqual([UNKNOWN, UNKNOWN]);
  await host.merge();
  await catchUp();
  expect([await get(first), await get(second)]).toEqual([undefined, "hot"]);
});

test("a write that a damaged hot index cannot take is not hidden from a view", async () => {
  const { host, store, get } = await viewed({ shape: { groups: 1 } });
  await host.put("a", "old");
  const writing = host.put("a", "new");
  const { index } = store.hotOf(0);
  const damage = new DamageError("The test's index is damaged.");
  index.get = () => {
    Object.defineProperty(index, "damage", { value: damage });
    throw damage;
  };
  await writing;
  expect(await get("a")).toBe(UNKNOWN);
});

test("a group that may have lost blobs is not published", async () => {
  const { host, store, catchUp, get } = await viewed({ shape: { groups: 1 } });
  await host.put("a", "x");
  await host.merge();
  await catchUp();
  await store.groups[0].expectCut(store.stamps.next());
  expect([await get("absent"), await catchUp().then(() => get("absent"))]).toEqual([UNKNOWN, UNKNOWN]);
});
