/** Background merges run side by side, and a long one holds up nothing but its own group. */
import { expect, test } from "bun:test";
import { GroupLock } from "../../engine/concurrency/group-lock.ts";
import { CrashableDisk } from "../support/crashable-disk.ts";
import { blobName, openMemoryHost } from "../support/memory-host.ts";
import { freshBody } from "../support/model.ts";

const POLICY = { needles: 2, ageMs: 1e12 };
const idle = () => Bun.sleep(30);

async function start(dataDirs) {
  const disk = new CrashableDisk(1);
  const host = await openMemoryHost(disk, { dataDirs, shape: { groups: 2 } });
  const bodies = new Map();
  let count = 0;
  async function fill(group, blobs) {
    while (blobs > 0) {
      const name = `blob-${count++}`;
      if (host.blobs.locate(blobName(name)).group !== group) continue;
      await host.put(name, bodies.set(name, freshBody(500)).get(name));
      blobs--;
    }
  }
  /** Holds the next merge of the group, once it has listed its hot needles. */
  function hold(group) {
    const { promise, resolve } = Promise.withResolvers();
    const { runTask } = host.store;
    host.store.runTask = async (task, input, control) => {
      if (input.group === group) await promise;
      return runTask(task, input, control);
    };
    return resolve;
  }
  const expectAll = async () => {
    for (const [name, body] of bodies) expect(await host.get(name)).toBe(body);
  };
  return { host, fill, hold, expectAll };
}

async function until(isDone, host) {
  const rounds = [];
  for (let tries = 0; tries < 200 && !isDone(); tries++) {
    rounds.push(host.upkeep.runChores(POLICY));
    await idle();
  }
  expect(isDone()).toBe(true);
  return rounds;
}

test("a merge on one disk does not wait for one on another", async () => {
  const { host, fill, hold, expectAll } = await start(["/a", "/b"]);
  for (const group of [0, 1]) await fill(group, 3);
  const release = hold(0);
  const rounds = await until(() => host.store.tallyOf(1).entries === 0, host);
  expect(host.store.tallyOf(0).entries).toBe(3);
  release();
  await Promise.all(rounds);
  expect(host.store.tallyOf(0).entries).toBe(0);
  await expectAll();
});

test("during a long merge, the disk's other groups add runs and free their volumes", async () => {
  const { host, fill, hold, expectAll } = await start(["/a"]);
  for (const group of [0, 1]) await fill(group, 10);
  await host.merge();
  // Overwriting most of a group calls for a rewrite of all of it.
  for (const name of await host.names()) await host.put(name, await host.get(name));
  host.clock.timeMs += 60_000;
  const release = hold(0);
  const rounds = await until(() => host.store.tallyOf(1).entries === 0, host);
  for (let count = 0; count < 4; count++) {
    await fill(0, 2);
    await fill(1, 2);
    rounds.push(...(await until(() => host.store.tallyOf(1).entries === 0, host)));
  }
  const volumesOf = (lane) => host.store.drives.live[0].hot.volumes.all().filter(({ state }) => state.lane === lane);
  rounds.push(...(await until(() => volumesOf(1).length <= 1, host)));
  expect(host.store.tallyOf(0).entries).toBe(18);
  release();
  await Promise.all(rounds);
  await until(
    () =>
      host.store.groups.every(
        ({ number, state }) => !state.version.facts.dead && host.store.tallyOf(number).entries === 0,
      ),
    host,
  );
  await expectAll();
});

test("a claim on all groups is passed only while it waits for a job that was there before it", async () => {
  const lock = new GroupLock();
  const [started, ends] = [[], {}];
  const claim = (name, groups) =>
    void lock.runFor(groups, () => {
      started.push(name);
      return new Promise((resolve) => Object.assign(ends, { [name]: resolve }));
    });
  const after = async (step) => {
    step();
    await idle();
    return started.splice(0);
  };
  expect(await after(() => [claim("long", [0]), claim("all"), claim("same", [0]), claim("short", [1])])).toEqual([
    "long",
    "short",
  ]);
  expect(await after(ends.long)).toEqual([]);
  expect(await after(() => claim("late", [2]))).toEqual([]);
  expect(await after(ends.short)).toEqual(["all"]);
  expect(await after(ends.all)).toEqual(["same", "late"]);
});
