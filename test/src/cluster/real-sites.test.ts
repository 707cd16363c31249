/** Real hosts in three sites with a real etcd. One site is lost, and a new one takes its place. */
import { afterEach, expect, test } from "bun:test";
import { Etcd } from "../../support/etcd.ts";
import { cleanUp, hayloft } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { blobsOf, RealCluster } from "../../support/real-cluster.ts";

afterEach(cleanUp);

const SITES = ["north", "north", "east", "east", "west", "west", "south", "south"];

test.if(has("etcd"))("a lost site is one problem, and a new site replaces it once it is removed", async () => {
  const flags = ["--threads", 1, "--warm-code", "2+2", "--evacuate-after", "1s"];
  const cluster = await RealCluster.plan({ size: SITES.length, flags, etcd: await Etcd.start() });
  cluster.setups = SITES.map((site) => ({ flags: ["--site", site] }));
  const kill = (...hosts) => Promise.all(hosts.map((index) => cluster.stop(index, "SIGKILL")));
  const statusText = async () => (await hayloft(["status", "--server", cluster.urls[0]])).stdout;
  await cluster.found(2, [0, 1, 2, 3, 4, 5]);
  const [warm, late] = [blobsOf("warm", 20), blobsOf("late", 10)];
  await cluster.putAll(0, warm);
  await Bun.sleep(1100);
  await cluster.healthy([0]);
  expect((await cluster.ask(0, "merge", "--warm-after", "1s")).ok).toBe(true);
  await cluster.statusWhen(0, ({ can_lose: margin }) => margin.site && margin.warm_hosts_per_site === 1, "the margin");

  // A host's own site, in its variables or its config file, must never be taken for the site to remove.
  const unnamed = await hayloft(["cluster", "remove", ...cluster.etcdFlags], { HAYLOFT_SITE: "north" });
  expect([unnamed.status, unnamed.stderr]).toEqual([2, expect.stringContaining("Name either one host")]);

  await kill(4, 5);
  await Promise.all([6, 7].map((index) => cluster.start(index)));
  await cluster.putAll(2, late);
  const isOneCause = ({ problems, sites }) => sites.length === 4 && problems.length === 1;
  expect((await cluster.statusWhen(0, isOneCause, "one cause")).problems[0]).toStartWith("The site west is down");
  expect(await statusText()).toMatch(/west +DOWN +2 hosts +2 groups\nCan lose +no site/);
  const groupsOf = ({ sites }) => Object.fromEntries(sites.map(({ name, groups }) => [name, groups]));
  const isMarked = ({ members }) => members.length === 8 && members.every(({ up, mode }) => up === (mode === "active"));
  expect(groupsOf(await cluster.atRest(isMarked))).toEqual({ east: 2, north: 2, south: 0, west: 2 });

  expect(await cluster.steer("remove", "--site", "west")).toMatchObject({ status: 0, site: "west", mode: "leaving" });
  expect(groupsOf(await cluster.atRest(({ members }) => members.length === 6))).toEqual({
    east: 2,
    north: 2,
    south: 2,
  });
  await cluster.healthy([0]);
  await kill(0, 1);
  expect(await cluster.misses(6, new Map([...warm, ...late]))).toEqual([]);
});
