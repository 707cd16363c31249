/** Three sites on one machine, with `SiteLinks` between them. Each host has one thread, since they all share the machine's cores. */
import { randomBytes } from "node:crypto";
import { rmSync, statSync } from "node:fs";
import { eventually, filesUnder, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { s3Flags, s3UrlOf, send } from "../../support/s3.ts";
import { diskUsageBytes, median, secondsOf } from "../machine.ts";
import { command, fillHayloft, NO_MERGES, puts } from "../peers/hayloft.ts";
import { compare, figure, remark } from "../report.ts";
import { wrk } from "../wrk.ts";
import { loadOf } from "./warm.ts";

const BLOB_BYTES = 65_536;
const BODY = randomBytes(4096);
const NEAR = { roundTripMs: 0, bytesPerSecond: Number.POSITIVE_INFINITY };
/** `ROUND_TRIP_MS` sets another distance. */
const FAR = { ...NEAR, roundTripMs: Number(process.env.ROUND_TRIP_MS ?? 40) };
const LIMITED = { ...FAR, bytesPerSecond: 20e6 };
const AT = `${FAR.roundTripMs} ms between sites`;
const siteOf = (index) => "abc"[index % 3];
const sumOf = (numbers) => numbers.reduce((sum, number) => sum + number, 0);
const shardsIn = (dir) => filesUnder(dir).filter((path) => path.endsWith(".shard"));

async function startSites(size, groups) {
  const cluster = await RealCluster.plan({
    size,
    flags: [...NO_MERGES, ...s3Flags(), "--groups", groups, "--threads", 1],
  });
  await cluster.spreadOver(siteOf, NEAR);
  await cluster.startAll();
  return cluster;
}

/** A host judges a distance by its last 16 pings. */
async function moveApart(cluster) {
  Object.assign(cluster.links, FAR);
  await Bun.sleep(9000);
}

const merge = (cluster, ...flags) => command("merge", "--server", cluster.servers[0].url, ...flags);

/** Nothing is down while this is used, so a host that logs a warning has given up on another too early. */
function watchAlarms({ servers }) {
  const count = () => sumOf(servers.map(({ log }) => log.match(/"level":"(warn|error)"/g)?.length ?? 0));
  const before = count();
  return () => count() - before;
}

/**
 * Runs the action on limited links, and prints how much of them it has used, from its first bulk bytes to its last. `links` names those
 * that it can use. Meanwhile `meddle` is called again and again, and its slowest call is printed too.
 */
async function linkUseOf(cluster, what, links, action, meddle) {
  Object.assign(cluster.links, LIMITED);
  const crossed = () => sumOf(links.map((link) => cluster.links.crossed.get(link) ?? 0));
  const samples = [[performance.now(), crossed()]];
  const sampling = setInterval(() => samples.push([performance.now(), crossed()]), 20);
  let isRunning = true;
  const meddled = [];
  const meddling = (async () => {
    for (; meddle && isRunning; await Bun.sleep(100)) meddled.push(1000 * (await secondsOf(meddle)));
  })();
  const seconds = await secondsOf(action).finally(() => {
    clearInterval(sampling);
    isRunning = false;
  });
  await meddling;
  const bytes = samples.at(-1)[1] - samples[0][1];
  const [[startMs], [endMs]] = [0.02, 0.98].map((share) =>
    samples.find(([, own]) => own - samples[0][1] >= share * bytes),
  );
  const share = (0.96 * bytes) / ((endMs - startMs) / 1000) / (links.length * LIMITED.bytesPerSecond);
  const beside = meddle ? `; a PUT and a GET beside it took at most ${Math.round(Math.max(...meddled))} ms` : "";
  remark(
    `${what}, ${AT}, 20 MB/s`,
    `${Math.round(100 * share)}% of ${links.length} links while ${Math.round(bytes / 1e6)} MB cross, ${seconds.toFixed(1)} s in all${beside}`,
  );
  Object.assign(cluster.links, FAR);
}

async function expectStatus(wanted, answer) {
  const { status } = await answer;
  if (status !== wanted) throw new Error(`A request was answered with ${status}, not ${wanted}.`);
}

async function putAndGet(server) {
  await expectStatus(201, server.put(`/blobs/beside/${randomBytes(8).toString("hex")}`, BODY));
  await expectStatus(404, server.fetch("/blobs/beside/absent"));
}

async function empty(cluster, hosts) {
  await Promise.all(hosts.map((index) => cluster.stop(index)));
  for (const index of hosts) cluster.dirs[index] = tempDir();
}

async function restart(cluster, hosts) {
  await Promise.all(hosts.map((index) => cluster.start(index)));
  await cluster.statusWhen(0, ({ health }) => health === "healthy", "a healthy cluster", 120_000);
}

/** Lone requests, each after over a second of silence, in which a host's cached records expire. */
async function loneRequests(cluster, through, server, warmNames) {
  const s3Url = s3UrlOf(server);
  await send(s3Url, "PUT", "/lone");
  await send(s3Url, "PUT", "/lone/first", { body: BODY });
  const path = (round) => `/blobs/lone/${cluster.servers.indexOf(server)}-${round}`;
  const requests = {
    "native PUT": (round) => expectStatus(201, server.put(path(round), BODY)),
    "S3 PUT": (round) => expectStatus(200, send(s3Url, "PUT", `/lone/s3-${round}`, { body: BODY })),
    GET: (round) => expectStatus(200, server.fetch(path(round))),
    DELETE: (round) => expectStatus(204, server.fetch(path(round), { method: "DELETE" })),
    "conditional PUT": (round) => expectStatus(201, server.put(path(round), BODY, { "if-none-match": "*" })),
    "DELETE of a warm blob": () => expectStatus(204, server.fetch(warmNames.pop(), { method: "DELETE" })),
  };
  const times = Object.keys(requests).map(() => []);
  for (let round = 0; round < 5; round++) {
    await Bun.sleep(1200);
    for (const [at, request] of Object.values(requests).entries())
      times[at].push(1000 * (await secondsOf(() => request(round))));
  }
  for (const [at, name] of Object.keys(requests).entries())
    inTrips(`median lone ${name}, through ${through}`, median(times[at]));
}

function inTrips(measure, durationMs) {
  compare(`${measure}, ${AT}`, durationMs, "one round trip", FAR.roundTripMs, { unit: " ms" });
}

export async function sites() {
  const keys = 2400;
  const dataBytes = keys * BLOB_BYTES;
  await using cluster = await startSites(12, 2);
  const hostsOf = (site) => [...cluster.urls.keys()].filter((index) => siteOf(index) === site);
  const holders = [...(await cluster.replicasOf(0)), ...(await cluster.replicasOf(1))];
  const both = hostsOf("a").toSorted((x, y) => holders.includes(y) - holders.includes(x));
  const [holder, other] = [cluster.servers[both[0]], cluster.servers[both[3]]];
  await fillHayloft(holder, "large", BLOB_BYTES, keys);
  await cluster.settle();
  await merge(cluster, "--warm-after", "1ms");
  for (const index of new Set(holders)) await command("merge", "--server", cluster.servers[index].url);
  await cluster.healthy([0]);
  const diskBytes = sumOf(await Promise.all(cluster.dirs.map(diskUsageBytes)));
  figure(
    "disk space of warm 64 KiB blobs, twelve hosts on three sites, 10+4",
    diskBytes / dataBytes,
    " times the blobs' size",
  );

  const victim = hostsOf("b").find((index) => !holders.includes(index));
  await cluster.stop(victim);
  const lost = shardsIn(cluster.dirs[victim]);
  const lostBytes = sumOf(lost.map((path) => statSync(path).size));
  for (const path of lost) rmSync(path);
  const rest = [...cluster.urls.keys()].filter((index) => index !== victim);
  const before = await cluster.siteBytes("shards", "received", rest);
  await restart(cluster, [victim]);
  await eventually(() => hostsOf("b").flatMap((index) => shardsIn(cluster.dirs[index])).length === 28, "the shards");
  figure(
    `shard bytes that cross when one host's ${Math.round(lostBytes / 1e6)} MB of shards are rebuilt`,
    (await cluster.siteBytes("shards")) - before,
    "",
  );

  await moveApart(cluster);
  const alarms = watchAlarms(cluster);
  const warmNames = Array.from({ length: 10 }, (_, at) => `/blobs/large/photos/${keys - 1 - at}.jpg`);
  const ways = { "a host with groups": holder, "a host without groups": other };
  for (const [through, server] of Object.entries(ways)) await loneRequests(cluster, through, server, warmNames);
  figure(`warnings of the hosts meanwhile, ${AT}`, alarms(), "");

  Object.assign(cluster.links, NEAR);
  const down = "c";
  const liesInDown = (places) => {
    const shards = places.filter(({ file }) => file.endsWith(".shard"));
    const isDown = ({ file }) => hostsOf(down).some((index) => file.startsWith(cluster.urls[index]));
    return shards.length > 0 && shards.every(isDown);
  };
  const load = await loadOf(holder, keys - 10, liesInDown);
  const medians = async () => {
    const figures = [];
    for (const conditions of [NEAR, FAR]) {
      Object.assign(cluster.links, conditions);
      await wrk(holder.url, 2, load, { connections: 1 });
      figures.push((await wrk(holder.url, 2, load, { connections: 1 })).p50Ms);
    }
    return figures;
  };
  const healthy = await medians();
  const heldBytes = dataBytes / 2;
  await empty(cluster, hostsOf(down));
  const degraded = await medians();
  for (const [at, where] of ["no delay between sites", AT].entries())
    compare(`median warm GET with its site down, 64 KiB, ${where}`, degraded[at], "healthy", healthy[at], {
      unit: " ms",
    });

  const staying = [...hostsOf("a"), ...hostsOf("b")];
  const crossedBefore = sumOf(
    await Promise.all(["sent", "received"].map((way) => cluster.siteBytes("shards", way, staying))),
  );
  await linkUseOf(cluster, "rebuilding an emptied site", ["a c", "b c"], () => restart(cluster, hostsOf(down)));
  const crossed =
    sumOf(await Promise.all(["sent", "received"].map((way) => cluster.siteBytes("shards", way, staying)))) -
    crossedBefore;
  figure("shard bytes that cross when an emptied site is rebuilt", crossed / heldBytes, " times the data that it held");

  for (const [through, server] of Object.entries(ways)) {
    await wrk(server.url, 2, puts("load", 4096), { connections: 256 });
    for (const connections of [32, 256]) {
      const { p50Ms, perSecond } = await wrk(server.url, 2, puts("load", 4096), { connections });
      inTrips(`median PUT of ${connections} connections (${Math.round(perSecond)}/s), through ${through}`, p50Ms);
    }
  }
  Object.assign(cluster.links, NEAR);
  const { perSecond } = await wrk(holder.url, 2, puts("load", 4096), { connections: 256 });
  figure("PUTs of 256 connections with no delay, which is all that the machine's cores can do", perSecond, "/s");
}

/** How busy the background work keeps a limited link, with one host in each site. */
export async function siteLinks() {
  const shapes = [
    { name: "2 groups of 64 KiB blobs", groups: 2, bytes: BLOB_BYTES, keys: 1500 },
    { name: "128 groups of 4 KiB blobs", groups: 128, bytes: 4096, keys: 20_000 },
  ];
  for (const { name, groups, bytes, keys } of shapes) {
    await using cluster = await startSites(3, groups);
    const [server] = cluster.servers;
    const meddle = () => putAndGet(server);
    await cluster.stop(2);
    await fillHayloft(server, "large", bytes, keys);
    await moveApart(cluster);
    await linkUseOf(
      cluster,
      `catching up on hot needles, ${name}`,
      ["a c", "b c"],
      () => restart(cluster, [2]),
      meddle,
    );
    const before = sumOf([...cluster.links.crossed.values()]);
    const seconds = await secondsOf(() => merge(cluster));
    const megabytes = (sumOf([...cluster.links.crossed.values()]) - before) / 1e6;
    remark(`merging, ${name}, ${AT}`, `${seconds.toFixed(1)} s, in which ${megabytes.toFixed(1)} MB cross`);
    await empty(cluster, [2]);
    await linkUseOf(cluster, `refilling, ${name}`, ["a c", "b c"], () => restart(cluster, [2]), meddle);
    if (groups > 2) continue;
    const alarms = watchAlarms(cluster);
    await linkUseOf(cluster, `cooling, ${name}`, ["a b", "a c"], () => merge(cluster, "--warm-after", "1ms"), meddle);
    figure(`warnings of the hosts meanwhile, ${AT}`, alarms(), "");
  }
}
