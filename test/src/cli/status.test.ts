/** The verdict as people and Prometheus see it: in `hayloft status`, its exit status, the metrics and the dashboard. */
import { afterEach, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { launchBrowser } from "../../support/browser.ts";
import { Etcd } from "../../support/etcd.ts";
import { Faults, YEAR_SECONDS } from "../../support/faults.ts";
import { cleanUp, eventually, hayloft, run, serve, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { RealCluster } from "../../support/real-cluster.ts";

afterEach(cleanUp);

const metricsOf = async (cluster) => (await cluster.fetch(0, "/metrics")).text();

/** What `hayloft status` on the first host prints, once that matches. */
async function statusOnce(cluster, pattern) {
  let last;
  const probe = async () => {
    last = await hayloft(["status", "--server", cluster.urls[0]]);
    return pattern.test(last.stdout);
  };
  await eventually(probe, pattern, 45_000).catch(() => expect(last.stdout).toMatch(pattern));
  return last;
}

async function fill(cluster, count, bytes = 10) {
  for (let at = 0; at < count; at++) await cluster.put(0, `n${at}`, randomBytes(bytes));
}

test("status, its exit status and the metrics go from healthy to degraded to failing", async () => {
  // Placement is random. With this many groups, any two hosts share one.
  const cluster = await RealCluster.start({ size: 4, flags: ["--groups", 32] });
  const { urls } = cluster;
  await fill(cluster, 40);
  const healthy = await statusOnce(cluster, /^healthy: .*\nCluster +40 blobs.*\nThis host .*\nHot tier/s);
  expect([healthy.status, healthy.stdout.match(/release 0\.2\.0/g).length]).toEqual([0, 5]);
  expect(await metricsOf(cluster)).toMatch(/^hayloft_health\{state="healthy"\} 1$.*^hayloft_cluster_blobs 40$/ms);

  await cluster.stop(3, "SIGKILL");
  const degraded = await statusOnce(
    cluster,
    new RegExp(`^degraded: .*Problems +${urls[3]} is down.*Next .*Cluster`, "s"),
  );
  expect([degraded.status, degraded.stdout]).toEqual([1, expect.stringContaining("serving with two of three copies")]);
  expect(degraded.stdout).not.toMatch(/unreachable|healthy/i);
  expect((await metricsOf(cluster)).match(/^hayloft_health.*/gm)).toEqual([
    'hayloft_health{state="healthy"} 0',
    'hayloft_health{state="degraded"} 1',
    'hayloft_health{state="failing"} 0',
  ]);

  await cluster.stop(2, "SIGKILL");
  expect((await statusOnce(cluster, /^failing: .*no majority/s)).status).toBe(1);
  expect(await metricsOf(cluster)).toContain('hayloft_health{state="failing"} 1');

  await cluster.stop(0);
  const [firstLine] = (await hayloft(["status", "--data", cluster.dirs[0]])).stdout.split("\n");
  expect(firstLine).toContain("The other members were not asked");
});

test("another member's refill shows with its percentage and the time left", async () => {
  const cluster = await RealCluster.start();
  await fill(cluster, 60, 200_000);
  await cluster.ask(0, "merge");
  await cluster.stop(2);
  cluster.dirs[2] = tempDir();
  await cluster.start(2, ["--repair-rate", "1MB"]);
  await statusOnce(cluster, new RegExp(`Running +refill .*on ${cluster.urls[2]}: \\d+%, about \\d+ seconds left`));
  await eventually(async () =>
    /^hayloft_job_progress_ratio\{kind="refill"\} 0\.\d/m.test(await (await cluster.fetch(2, "/metrics")).text()),
  );
});

test.if(has("cc", "promtool"))(
  "a member's wrong clock and its stall are shown, and it still counts as up",
  async () => {
    const cluster = await RealCluster.start();
    const [faults, url] = [await Faults.make(), cluster.urls[2]];
    await cluster.stop(2);
    const options = { listen: new URL(url).host, env: faults.env };
    cluster.servers[2] = await serve(cluster.dirs[2], ["--peers", cluster.urls.join()], options);
    faults.shiftClock(10 * YEAR_SECONDS);
    await statusOnce(cluster, new RegExp(`${url} +up .*clock 10 years ahead`));
    const offset = new RegExp(`^hayloft_member_clock_offset_seconds\\{member="${url}"\\} (.*)`, "m");
    expect(offset.exec(await metricsOf(cluster))[1] / YEAR_SECONDS).toBeCloseTo(10);

    faults.shiftClock(0);
    faults.hangSyncs();
    await fill(cluster, 4);
    await statusOnce(cluster, new RegExp(`${url} +STALLED`));
    const text = await metricsOf(cluster);
    for (const name of ["member_up", "member_stalled"]) expect(text).toContain(`hayloft_${name}{member="${url}"} 1`);
    expect(text).toContain(`hayloft_member_info{member="${url}",release="0.2.0"} 1`);
    expect(await run(["promtool", "check", "metrics"], { stdin: new Blob([text]) })).toMatchObject({ status: 0 });
    const own = await (await cluster.fetch(2, "/metrics")).text();
    expect([/^hayloft_disk_up.* 1$/m.test(own), /^hayloft_disk_writable.* 0$/m.test(own)]).toEqual([true, true]);
    faults.releaseSyncs();
  },
);

test.if(has("etcd"))("a group that moves is no loss, and a host that is leaving has to keep running", async () => {
  const cluster = await RealCluster.plan({ size: 4, flags: ["--repair-rate", "300kB"], etcd: await Etcd.start() });
  await cluster.steer("init", "--groups", 4);
  await Promise.all([0, 1, 2].map((index) => cluster.start(index)));
  await cluster.settle();
  await fill(cluster, 60, 200_000);
  await cluster.ask(0, "merge");
  await cluster.start(3);
  const { stdout, status } = await statusOnce(cluster, /^healthy: .*moving to another host.*Running .*\d+%, about/s);
  expect([status, /lost|two of three/.test(stdout)]).toEqual([0, false]);
  expect(await metricsOf(cluster)).toContain("hayloft_directory_writable 1");

  const removal = await hayloft(["cluster", "remove", cluster.urls[1], ...cluster.etcdFlags]);
  expect(removal.stdout).toMatch(/is leaving\.\nKeep it running/);
  expect((await hayloft(["cluster", "show", ...cluster.etcdFlags])).stdout).toContain("Keep a leaving host running");
});

test.if(has("chromium"))("the dashboard opens with the verdict, its causes and the cluster's totals", async () => {
  const cluster = await RealCluster.start({ size: 4, flags: ["--groups", 32] });
  await fill(cluster, 40);
  const browser = await launchBrowser();
  try {
    const page = await browser.newPage();
    const errors = [];
    page.on("pageerror", (error) => errors.push(error.message));
    await page.goto(cluster.urls[0]);
    const shows = (id, pattern) => eventually(async () => pattern.test(await page.textContent(id)), pattern, 30_000);
    await shows("#verdict", /^Healthy.*40 blobs/);
    await cluster.stop(3, "SIGKILL");
    await shows("#verdict", new RegExp(`^Degraded.*${cluster.urls[3]} is down.*Next: .*40 blobs`));
    await cluster.stop(2, "SIGKILL");
    await shows("#verdict", /^Failing.*no majority/);
    expect(await page.textContent("#health")).toBe("Failing");
    await cluster.stop(0, "SIGKILL");
    await shows("#verdict", /^No verdict/);
    expect(errors).toEqual([]);
  } finally {
    await browser.close();
  }
});
