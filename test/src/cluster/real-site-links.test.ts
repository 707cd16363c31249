import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { eventually } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";

const SIZE_BYTES = 1_000_000;

test("the metrics count the bytes that cross between sites, in every thread and at both ends", async () => {
  await using cluster = await RealCluster.plan({ size: 4, flags: ["--groups", 1, "--threads", 2] });
  await cluster.spreadOver((index) => "abcc"[index], { roundTripMs: 40 });
  await cluster.startAll();
  const replicas = await cluster.replicasOf(0);
  const body = randomBytes(SIZE_BYTES);
  expect(await cluster.put(0, "blob", body)).toBe(201);
  await eventually(async () => (await cluster.siteBytes("blobs", "received", [2, 3])) > SIZE_BYTES);
  await cluster.settle();
  const megabytesOf = async (...words) => Math.round((await cluster.siteBytes(...words)) / SIZE_BYTES);
  expect([await megabytesOf("blobs", "sent", [0]), await megabytesOf("blobs", "received", [1])]).toEqual([2, 1]);
  expect(await cluster.siteBytes("shards")).toBe(0);
  expect(await cluster.siteBytes("other")).toBeGreaterThan(0);
  expect(cluster.links.crossed.get("a b")).toBeGreaterThan(SIZE_BYTES);

  // With its own site's replica gone, a serving thread of the fourth host reads from a serving thread of another site.
  const [replica, other] = replicas.includes(2) ? [2, 3] : [3, 2];
  await cluster.stop(replica);
  const counts = async () => [
    await megabytesOf("blobs", "received", [other]),
    await megabytesOf("blobs", "sent", [0, 1]),
  ];
  const before = await counts();
  for (let round = 0; round < 4; round++)
    expect(await (await cluster.fetch(other, "/blobs/test/blob")).bytes()).toEqual(new Uint8Array(body));
  const after = await counts();
  for (const at of [0, 1]) expect(after[at] - before[at]).toBeGreaterThanOrEqual(4);
});
