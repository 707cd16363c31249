/** Damage that is known stays in the verdict until it is gone, whatever restarts in between. */
import { expect } from "bun:test";
import { MAX_BODY_BYTES } from "../../../engine/needle/needle.ts";
import { blobName } from "../../support/memory-host.ts";
import { putAndCool, readAll, scenario, untilHealthy } from "../../support/staging.ts";

const healthOf = async (cluster) => (await cluster.hosts[0].status()).health;

async function restartAll(cluster, change = () => {}) {
  for (const { index } of cluster.slots) await cluster.stop(index);
  for (const slot of cluster.slots) await change(slot.disk);
  await Promise.all(cluster.slots.map(({ index }) => cluster.start(index)));
  await cluster.time.sleep(5000);
}

function flipIn(disk, text) {
  const path = disk.paths().find((each) => each.endsWith(".volume") && disk.contents(each).includes(text));
  disk.flip(path, disk.contents(path).indexOf(text));
}

scenario("a blob that a read has found lost is still reported after a restart", {}, async (cluster) => {
  await cluster.hosts[0].put("a", "the only copy");
  await restartAll(cluster, (disk) => flipIn(disk, "the only copy"));
  await cluster.hosts[0].get("a").catch(() => {});
  await cluster.until(async () => (await healthOf(cluster)) === "failing", "the verdict");
  await restartAll(cluster);
  expect(await healthOf(cluster)).toBe("failing");
  await cluster.hosts[0].put("a", "again");
  await untilHealthy(cluster);
});

scenario("so are damaged shards", { warm: { code: { data: 2, parity: 1 } } }, async (cluster) => {
  await putAndCool(cluster);
  for (const { disk } of cluster.slots) {
    const path = disk.paths().find((each) => each.endsWith(".shard"));
    disk.flip(path, disk.contents(path).length - 10);
  }
  await Promise.all(
    cluster.hosts.map((host) =>
      host
        .verify()
        .then(() => readAll(host))
        .catch(() => {}),
    ),
  );
  await cluster.until(async () => (await healthOf(cluster)) === "failing", "the verdict");
  await restartAll(cluster);
  expect(await healthOf(cluster)).toBe("failing");
});

scenario("a volume that is cut short shows at the start, with no read", {}, async (cluster) => {
  await cluster.hosts[0].put("a", "x".repeat(1000));
  await cluster.settle();
  await restartAll(cluster, async (disk) => {
    const path = disk.paths().find((each) => each.endsWith(".volume"));
    const file = await disk.mount().open(path, "write");
    await file.truncate(disk.contents(path).length - 500);
  });
  expect(await healthOf(cluster)).toBe("failing");
});

scenario("a large blob goes with a piece that is given up, and a whole one stays", {}, async (cluster) => {
  for (const name of ["broken", "whole"]) {
    const { large, blobs } = cluster.hosts[0];
    const describe = () => ({ cookie: "", contentType: "text/plain", headers: [], expiresMs: 0 });
    await large.put({
      address: blobs.locate(blobName(name)),
      source: [Buffer.from(`piece of ${name}`)],
      sizeBytes: MAX_BODY_BYTES + 1,
      describe,
    });
  }
  await restartAll(cluster, (disk) => flipIn(disk, "piece of broken"));
  expect((await cluster.hosts[0].recover({ accept_loss: true })).given_up.lost).toMatchObject([{ name: "broken" }]);
  expect(await cluster.hosts[1].names()).toEqual(["whole"]);
});
