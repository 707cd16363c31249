/** A site that is left with one host. The cluster allows that when the other host is down as it is removed. */
import { expect } from "bun:test";
import { putAndCool, readAll, scenario, untilHealthy, WARM_NAMES, warmBodyOf } from "../../support/staging.ts";

const SIX = { size: 6, founders: 6, siteOf: (index) => "abc"[index % 3], warm: { code: { data: 1, parity: 1 } } };
const shardCountOn = ({ disk }) => disk.paths().filter((path) => path.endsWith(".shard")).length;

scenario("a host that comes back during its removal hands its shard to its site's last host", SIX, async (cluster) => {
  await putAndCool(cluster);
  const holders = cluster.directory.map.replicas[0].map((member) => cluster.directory.map.members[member].url);
  const going = cluster.slots.findLast(({ url }) => !holders.includes(url));
  cluster.crash(going.index);
  await cluster.until(() => !cluster.directory.present().includes(going.url), "the lease to end");
  const release = cluster.holdBack((_from, _to, method) => method === "writeShard" || method === "job");
  cluster.setRole(going.index, "leaving");
  await cluster.start(going.index);
  await cluster.time.sleep(3000);
  release();
  await cluster.until(() => cluster.roleOf(going.url) === "removed", "the removal", 60_000);
  expect([going, cluster.slots[(going.index + 3) % 6]].map(shardCountOn)).toEqual([0, 2]);
  cluster.crash(going.index);
  await untilHealthy(cluster);
  expect(await readAll(cluster.hosts.find(Boolean))).toEqual(WARM_NAMES.map(warmBodyOf));
});
