/** Crashes, and then fails, the disks at each operation of the warm tier's flows, and compares what is left with a model. */
import { describe, expect, test } from "bun:test";
import { measureSpace } from "../../../engine/drives/reserve.ts";
import { keepFailure } from "../../../engine/errors.ts";
import { CrashableDisk, FAULTS } from "../../support/crashable-disk.ts";
import { FakeClock, openMemoryHost } from "../../support/memory-host.ts";
import { freshBody, Model } from "../../support/model.ts";
import { keyFilesOn, secretsOf } from "../../support/warm.ts";

const NAMES = ["a", "b", "c", "d", "e", "f"];
const warm = { afterMs: 1000, code: { data: 2, parity: 1 } };

/** Each start is later than the one before. */
const open = (disk, hours) =>
  openMemoryHost(disk, {
    dataDirs: ["/a", "/b", "/c"],
    shape: { groups: 1, lanes: 1, chunks: 1 },
    warm,
    clock: new FakeClock(1.8e12 + hours * 3.6e6),
  });
const fill = (host, model) =>
  model.write(
    host,
    NAMES.map((name) => [name, freshBody(500)]),
  );
const remove = (host, model, ...names) =>
  model.write(
    host,
    names.map((name) => [name, undefined]),
  );

async function fillWarm(host, model) {
  await fill(host, model);
  host.clock.timeMs += 2000;
  await host.merge();
}

const FLOWS = {
  cooling: {
    prepare: fill,
    act: (host, model) => Promise.all([host.merge().catch(keepFailure), remove(host, model, "a")]),
  },
  "deleting and rewriting": {
    prepare: fillWarm,
    async act(host, model) {
      await remove(host, model, "a", "b", "c", "d");
      await host.merge();
    },
  },
  rebuilding: {
    async prepare(host, model, disk) {
      await fillWarm(host, model);
      disk.erase(disk.paths().find((path) => path.endsWith(".00.shard")));
      disk.flip(
        disk.paths().find((path) => path.endsWith(".keys")),
        70,
      );
    },
    act: (host) => host.recover(),
  },
};

/** Returns false once `nth` lies past the flow's last operation. */
async function runWithFault(start, flow, faultName, nth) {
  const [disk, model, context] = [start.disk.clone(nth), start.model.clone(), `${faultName} at operation ${nth}`];
  const host = await open(disk, 1);
  let seen = 0;
  disk.intercept = () => void (++seen === nth && FAULTS[faultName](disk));
  await flow.act(host, model).catch(keepFailure);
  disk.intercept = undefined;
  disk.capacityBytes = Number.POSITIVE_INFINITY;
  disk.cutPower();

  const restarted = await open(disk, 2);
  await model.check(restarted, `${context}, after a restart`);
  await measureSpace(restarted.store);
  expect({ context, ...(await restarted.recover()) }).toMatchObject({ ok: true });
  expect({ context, ...(await restarted.merge({ force: true })) }).toMatchObject({ ok: true });
  const live = await model.check(restarted, `${context}, after a merge`);
  const { warm_blobs: blobs, warm_versions: versions } = await restarted.status();
  const secrets = new Set(NAMES.flatMap((name) => secretsOf(keyFilesOn(disk), name).map((secret) => secret.toHex())))
    .size;
  const files = disk.paths().filter((path) => /\.shard|\.tmp/.test(path)).length;
  expect({ context, blobs, secrets, files }).toEqual({
    context,
    blobs: live,
    secrets: live,
    files: 3 * versions.length,
  });
  await restarted.close();
  expect(disk.openFiles).toBe(0);
  return seen >= nth;
}

describe.each(Object.keys(FLOWS))("%s", (flowName) => {
  test.each(Object.keys(FAULTS))("survives %s", async (faultName) => {
    // A power cut shows the most. The other faults get every operation too in a long run.
    const step = faultName === "a power cut" || process.env.SEEDS ? 1 : 3;
    const start = { disk: new CrashableDisk(), model: new Model() };
    const first = await open(start.disk, 0);
    await FLOWS[flowName].prepare(first, start.model, start.disk);
    await first.close();
    let nth = 1;
    while (await runWithFault(start, FLOWS[flowName], faultName, nth)) nth += step;
    expect(nth).toBeGreaterThan(50);
  });
});
