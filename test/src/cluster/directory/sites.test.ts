/** Sites that are gained, lost and replaced, staged in the simulated cluster, and what `status` says of them. */
import { expect } from "bun:test";
import { withSiteRole } from "../../../../src/cluster/directory/roles.ts";
import { putAndCool, readAll, scenario, untilHealthy, WARM_NAMES, warmBodyOf } from "../../../support/staging.ts";

const BODIES = WARM_NAMES.map(warmBodyOf);
const siteOf = (index) => "abcd"[Math.floor(index / 2)];
/** The founders are in only two of the sites. */
const SIX = {
  size: 8,
  founders: 3,
  groups: 4,
  siteOf,
  warm: { code: { data: 2, parity: 2 } },
  evacuateAfterMs: 10_000,
};

function spreadsOf({ directory: { map } }) {
  const textOf = (own) => own.map((member) => map.members[member].site).sort();
  return [...new Set(map.replicas.map((own) => textOf(own).join("")))].sort();
}

const shardsOn = ({ disk }) => disk.paths().filter((path) => path.endsWith(".shard")).length;
const placesOf = ({ directory }) => directory.map.replicas.map((own) => own.toSorted());

async function grow(cluster, hosts = [3, 4, 5]) {
  for (const index of hosts) await cluster.start(index);
  await cluster.until(() => cluster.directory.map.members.length === hosts.at(-1) + 1, "the hosts to join");
  await cluster.settle();
  await untilHealthy(cluster);
}

function setSiteRole({ directory }, site, role) {
  directory.put(withSiteRole(directory.map, site, role, directory.present()));
}

scenario(
  "a site that is down is one cause, is not replaced, and is filled when it returns empty",
  SIX,
  async (cluster) => {
    await grow(cluster);
    await putAndCool(cluster);
    await untilHealthy(cluster);
    const [host] = cluster.hosts;
    expect([spreadsOf(cluster), (await host.status()).can_lose]).toMatchObject([
      ["abc"],
      { site: true, warm_hosts_per_site: 1 },
    ]);
    expect(() => cluster.setRole(0, "draining")).toThrow("need 2 in each site");
    expect(() => setSiteRole(cluster, "a", "draining")).toThrow("Start the hosts of a new site first");

    const before = placesOf(cluster);
    for (const index of [4, 5]) cluster.wipe(index);
    await cluster.time.sleep(30_000);
    const status = await host.status();
    expect(status).toMatchObject({
      health: "degraded",
      problems: [expect.stringMatching(/^The site c is down, with all 2 hosts. .*: 4. Warm versions .*: 4.$/)],
      next: [expect.stringContaining("remove --site c")],
      sites: [{ state: "up" }, { state: "up" }, { name: "c", state: "down", hosts: 2, hosts_up: 0, groups: 4 }],
      can_lose: { site: false, warm_hosts_per_site: 1 },
    });
    expect([await readAll(host), typeof status.directory.pitchfork]).toEqual([BODIES, "string"]);

    await cluster.start(4);
    await cluster.time.sleep(30_000);
    expect([placesOf(cluster), (await host.status()).can_lose.site]).toEqual([before, false]);
    expect(shardsOn(cluster.slots[4])).toBe(0);
    await cluster.start(5);
    await untilHealthy(cluster);
    expect([4, 5].map((index) => shardsOn(cluster.slots[index]))).toEqual([8, 8]);
    expect([placesOf(cluster), (await host.status()).can_lose.site]).toEqual([before, true]);
    for (const index of [0, 1]) cluster.crash(index);
    expect(await readAll(cluster.hosts[5])).toEqual(BODIES);
  },
);

scenario("a site that is removed is replaced by a new one", SIX, async (cluster) => {
  await grow(cluster);
  await putAndCool(cluster);
  for (const index of [4, 5]) cluster.crash(index);
  for (const index of [6, 7]) await cluster.start(index);
  await cluster.time.sleep(25_000);
  expect(spreadsOf(cluster)).toEqual(["abc"]);
  setSiteRole(cluster, "c", "leaving");
  await untilHealthy(cluster);
  expect(spreadsOf(cluster)).toEqual(["abd"]);
  for (const index of [0, 1]) cluster.crash(index);
  expect(await readAll(cluster.hosts[7])).toEqual(BODIES);
});

scenario(
  "Pitchfork runs without the site that has most of the hosts",
  { size: 5, founders: 5, siteOf: (index) => "aaabc"[index] },
  async (cluster) => {
    await untilHealthy(cluster);
    for (const index of [0, 1, 2]) cluster.crash(index);
    const isMarked = ({ site, fault }) => (site === "a") === (fault !== null);
    await cluster.until(() => cluster.directory.map.members.every(isMarked), "the marks", 60_000);
  },
);

scenario(
  "sites take effect with the last host, and the verdict waits for the groups",
  { size: 4, founders: 4, groups: 8 },
  async (cluster) => {
    for (const name of WARM_NAMES) await cluster.hosts[0].put(name, warmBodyOf(name));
    const restart = async (index, site) => {
      await cluster.stop(index);
      cluster.slots[index].site = site;
      await cluster.start(index);
    };
    for (const [index, site] of [..."aab"].entries()) await restart(index, site);
    await cluster.until(() => cluster.directory.map.members.filter(({ site }) => site).length === 3, "three sites");
    await untilHealthy(cluster);
    const mixed = await cluster.hosts[0].status();
    expect([mixed.sites, mixed.notices]).toEqual([undefined, [expect.stringContaining("have none: http://host-3.")]]);

    const goOn = cluster.holdBack((_from, _to, method) => method === "arrivals");
    await restart(3, "c");
    await cluster.time.sleep(20_000);
    expect(await cluster.hosts[0].status()).toMatchObject({
      problems: [expect.stringContaining("fewer than 3 sites")],
      can_lose: { site: false },
    });
    goOn();
    await untilHealthy(cluster);
    await restart(0, undefined);
    await untilHealthy(cluster);
    expect([spreadsOf(cluster), await readAll(cluster.hosts[0])]).toEqual([["abc"], BODIES]);
  },
);

scenario(
  "with --peers, a site that is given after the founding is reported, and changes nothing",
  {},
  async (cluster) => {
    await cluster.hosts[0].put("a", "kept");
    await cluster.stop(1);
    cluster.slots[1].site = "north";
    await cluster.start(1);
    await cluster.time.sleep(5000);
    const { problems, next, sites } = await cluster.hosts[0].status();
    expect([problems, next, sites]).toEqual([
      [expect.stringMatching(/^http:..host-1: --site north has no effect/)],
      [expect.stringContaining("--etcd")],
      undefined,
    ]);
    expect(cluster.slots[1].logged.filter(({ message }) => message.startsWith("--site north"))).toHaveLength(1);
    expect(await cluster.hosts[1].get("a")).toBe("kept");
  },
);
