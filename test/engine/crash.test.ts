/** Crashes, and then fails, the disk at every operation of each flow, and compares what is left with a model. */
import { describe, expect, test } from "bun:test";
import { measureSpace } from "../../engine/drives/reserve.ts";
import { StoreError } from "../../engine/errors.ts";
import { reclaim } from "../../engine/space.ts";
import { CrashableDisk, FAULTS } from "../support/crashable-disk.ts";
import { openMemoryHost } from "../support/memory-host.ts";
import { freshBody, Model } from "../support/model.ts";

const names = (from, to) => Array.from({ length: to - from }, (_, at) => `blob-${from + at}`);
const puts = (from, to, length = 700) => names(from, to).map((name) => [name, freshBody(length)]);
const deletes = (from, to) => names(from, to).map((name) => [name, undefined]);

/** Blobs in both tiers, with overwrites and deletes of merged ones. */
async function fillBothTiers(host, model) {
  await model.write(host, puts(0, 14));
  await host.merge();
  await model.write(host, puts(10, 20));
  await model.write(host, deletes(0, 4));
}

/** Two runs in each group, and hot needles that overwrite and delete blobs of both. */
async function fillRuns(host, model) {
  await model.write(host, puts(0, 30));
  await host.merge();
  await model.write(host, [...puts(28, 32, 50), ...deletes(0, 4)]);
  await host.addRuns();
  expect((await host.status()).groups.map(({ runs }) => runs)).toEqual([2, 2]);
  await model.write(host, [...puts(0, 2, 50), ...deletes(29, 31)]);
}

const FLOWS = {
  "adding a run": { prepare: fillRuns, act: (host) => host.addRuns() },
  "merging upper runs": {
    async prepare(host, model) {
      await fillRuns(host, model);
      await model.write(host, puts(40, 50));
    },
    act: (host) => host.addRuns(),
  },
  "merging all runs into one": { prepare: fillRuns, act: (host) => host.merge() },
  "creating a store": { prepare: undefined, act: (host, model) => model.write(host, puts(0, 3)) },
  writing: {
    prepare: fillBothTiers,
    async act(host, model) {
      for (let round = 0; round < 3; round++) {
        const batches = [puts(round, round + 9, 1100), puts(20 + round, 21 + round), deletes(12 + round, 13 + round)];
        await Promise.all(batches.map((batch) => model.write(host, batch)));
        await host.store.hotOf(0).tick();
      }
    },
  },
  "the first merge": { prepare: (host, model) => model.write(host, puts(0, 12)), act: (host) => host.merge() },
  "a merge under writes": {
    prepare: fillBothTiers,
    async act(host, model) {
      const writing = async () => {
        for (let at = 2; at < 18; at += 3) await model.write(host, [...puts(at, at + 1), ...deletes(at + 1, at + 2)]);
      };
      await Promise.allSettled([host.merge(), writing()]).then(rethrowBugs);
    },
  },
  "a merge that keeps the version's name": {
    async prepare(host, model) {
      await fillBothTiers(host, model);
      await host.merge();
      await model.write(host, deletes(40, 44));
    },
    act: (host) => host.merge({ force: true }),
  },
  compaction: {
    async prepare(host, model) {
      await fillBothTiers(host, model);
      await model.write(host, puts(20, 40));
      await model.write(host, puts(20, 30, 100));
      await model.write(host, deletes(30, 37));
    },
    async act(host, model) {
      const [removed] = await Promise.allSettled([reclaim(host.store, true), model.write(host, puts(38, 39))]).then(
        rethrowBugs,
      );
      if (removed.status === "fulfilled") expect(removed.value).toBeGreaterThan(0);
    },
  },
  "a start with orphans and a torn tail": {
    async prepare(host, model, disk) {
      await fillBothTiers(host, model);
      disk.intercept = (name) => name === "sync" && disk.kill();
      await model.write(host, puts(5, 9));
      const newest = disk.paths().findLast((path) => path.endsWith(".volume"));
      disk.overwrite(newest, Buffer.concat([disk.contents(newest), Buffer.alloc(300, 0xb1)]));
    },
    act: () => {},
  },
  "a start with no index": {
    async prepare(host, model, disk) {
      await fillBothTiers(host, model);
      await host.close();
      disk.erase("/data/hash/index");
    },
    act: () => {},
  },
  "a start in the middle of a merge": {
    async prepare(host, model, disk) {
      await fillBothTiers(host, model);
      disk.intercept = (name, path) => name === "write" && path.endsWith("global_version") && disk.kill();
      await host.merge();
    },
    act: () => {},
  },
};

function rethrowBugs(results) {
  for (const { status, reason } of results) if (status === "rejected") expectedFailure(reason);
  return results;
}

function expectedFailure(error) {
  if (!(error instanceof StoreError)) throw error;
}

/** Returns false once `nth` lies past the flow's last operation. */
async function runWithFault(start, flow, faultName, nth) {
  const disk = start.disk.clone(nth);
  const model = start.model.clone();
  const context = `${faultName} at operation ${nth}`;
  let seen = 0;
  disk.intercept = () => {
    if (++seen === nth) FAULTS[faultName](disk);
  };
  const host = await openMemoryHost(disk).catch(expectedFailure);
  if (host) await Promise.resolve(flow.act(host, model)).catch(expectedFailure);
  const wasReached = seen >= nth;
  disk.intercept = undefined;

  const isAlive = host && (!wasReached || faultName === "an I/O error" || faultName === "a full disk");
  if (isAlive) await model.check(host, `${context}, still running`);
  disk.capacityBytes = Number.POSITIVE_INFINITY;
  if (isAlive && nth % 2 === 0) {
    await measureSpace(host.store);
    expect(await model.write(host, puts(50, 54))).toBe(true);
    expect((await host.merge()).failed).toEqual([]);
    await model.check(host, `${context}, after another merge`);
  }
  if (faultName === "a kill") await model.check(await openMemoryHost(disk), `${context}, before the power cut`);

  disk.cutPower();
  const restarted = await openMemoryHost(disk);
  await model.check(restarted, `${context}, after a restart`);
  expect({ context, ...(await restarted.verify()) }).toMatchObject({ ok: true, damaged: [], gaps: [] });
  expect(await model.write(restarted, [...puts(6, 8), ...deletes(8, 9)])).toBe(true);
  expect((await restarted.merge()).ok).toBe(true);
  await model.check(restarted, `${context}, after a merge`);
  await restarted.close();
  expect(disk.openFiles).toBe(0);
  expect(disk.paths().filter((path) => /\.tmp|\.old|\.volume/.test(path))).toEqual([]);
  for (const group of disk.names("/data/groups")) expect(disk.names(`/data/groups/${group}`).length).toBeLessThan(3);
  return wasReached;
}

for (const [flowName, flow] of Object.entries(FLOWS)) {
  describe(flowName, () => {
    for (const faultName of Object.keys(FAULTS)) {
      // A power cut shows the most. The other faults get every operation too in a long run.
      const step = faultName === "a power cut" || process.env.SEEDS ? 1 : 3;
      test(`survives ${faultName} at every ${step === 1 ? "" : "third "}operation`, async () => {
        const start = { disk: new CrashableDisk(), model: new Model() };
        await flow.prepare?.(await openMemoryHost(start.disk), start.model, start.disk);
        let nth = 1;
        while (await runWithFault(start, flow, faultName, nth)) nth += step;
        expect(nth).toBeGreaterThan(15);
      });
    }
  });
}
