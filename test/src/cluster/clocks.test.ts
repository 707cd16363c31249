/** Real hosts, one of which has a wall clock that is years wrong. Nothing may be destroyed or frozen on its word. */
import { afterAll, describe, expect, test } from "bun:test";
import { Faults, YEAR_SECONDS } from "../../support/faults.ts";
import { PREVIOUS_BINARY } from "../../support/previous-release.ts";
import { cleanUp, eventually, hayloft, hayloftJson, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { blobsOf, RealCluster } from "../../support/real-cluster.ts";
import { s3Flags, s3UrlOf, sdkFor, serveS3 } from "../../support/s3.ts";

afterAll(cleanUp);

const TEN_YEARS = 10 * YEAR_SECONDS;
const Bucket = "test";
const RULED = blobsOf("ruled/", 20);
const EXPIRING = blobsOf("expiring/", 20);

/** Stores what is due to go within a year: by a lifecycle rule, by a TTL, and as an abandoned upload. */
async function storeMortals(server) {
  const s3 = sdkFor(s3UrlOf(server));
  await s3.createBucket({ Bucket });
  const Rules = [
    { ID: "year", Status: "Enabled", Filter: { Prefix: "ruled/" }, Expiration: { Days: 365 } },
    { ID: "due", Status: "Enabled", Filter: { Prefix: "due" }, Expiration: { Date: new Date("2020-01-01") } },
  ];
  await s3.putBucketLifecycleConfiguration({ Bucket, LifecycleConfiguration: { Rules } });
  for (const [name, body] of RULED) await server.put(`/blobs/test/${name}`, body);
  for (const [name, body] of EXPIRING) await server.put(`/blobs/test/${name}`, body, { "x-hayloft-ttl": YEAR_SECONDS });
  const upload = { Bucket, Key: "upload" };
  const { UploadId } = await s3.createMultipartUpload(upload);
  const { ETag } = await s3.uploadPart({ ...upload, UploadId, PartNumber: 1, Body: "the part" });
  return { ...upload, UploadId, MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] } };
}

async function survivorsOn(server) {
  const countOf = async (blobs) => {
    const read = async ([name, body]) => (await (await server.fetch(`/blobs/test/${name}`)).text()) === body;
    return (await Promise.all([...blobs].map(read))).filter(Boolean).length;
  };
  const { Uploads = [] } = await sdkFor(s3UrlOf(server)).listMultipartUploads({ Bucket });
  return { ruled: await countOf(RULED), expiring: await countOf(EXPIRING), uploads: Uploads.length };
}

async function expectAllAlive(servers, upload) {
  for (const server of servers) expect(await survivorsOn(server)).toEqual({ ruled: 20, expiring: 20, uploads: 1 });
  await sdkFor(s3UrlOf(servers[0])).completeMultipartUpload(upload);
  expect(await (await servers[0].fetch("/blobs/test/upload")).text()).toBe("the part");
}

/** Every host gets a clock of its own, since the leader is known only once they run. */
async function startWithClocks(flags, binary) {
  const cluster = await RealCluster.plan({ flags: ["--groups", 1, ...flags] });
  const clocks = await Promise.all(cluster.urls.map(() => Faults.make()));
  cluster.setups = clocks.map(({ env }) => ({ env, binary }));
  await cluster.startAll();
  return Object.assign(cluster, { clocks });
}

const namesHost = (url) => (status) => status.problems.some((line) => line.includes(url) && /clock/.test(line));

describe.if(has("cc"))("a clock that is ten years ahead", () => {
  test.concurrent("on a group's leader destroys nothing, and every host names it", async () => {
    await using cluster = await startWithClocks(s3Flags());
    const [leader, follower] = await cluster.replicasOf(0);
    const upload = await storeMortals(cluster.servers[follower]);
    cluster.clocks[leader].shiftClock(TEN_YEARS);
    expect((await cluster.ask(leader, "merge")).ok).toBe(true);
    // This one is due by the true time, so its end shows that the leader has also swept in the background.
    await cluster.put(follower, "due", "x");
    await eventually(async () => (await cluster.get(follower, "due")) === 404, "the sweep");
    await expectAllAlive(
      [follower, leader].map((index) => cluster.servers[index]),
      upload,
    );

    for (const index of cluster.urls.keys()) {
      const { health, members } = await cluster.statusWhen(index, namesHost(cluster.urls[leader]), "the host's name");
      const { clock_offset_ms: offsetMs } = members.find(({ url }) => url === cluster.urls[leader]);
      expect([health, Math.round(offsetMs / 60_000)]).toEqual(["degraded", TEN_YEARS / 60]);
    }
    cluster.clocks[leader].shiftClock(0);
    await cluster.healthy();
  });

  test.concurrent("on a follower costs no key of a warm blob, so the others can be refilled from it", async () => {
    await using cluster = await startWithClocks(["--warm-code", "2+1"]);
    const [leader, follower, third] = await cluster.replicasOf(0);
    const blobs = blobsOf("warm", 20);
    await cluster.putAll(leader, blobs, { "x-hayloft-ttl": 5 * YEAR_SECONDS });
    expect((await cluster.ask(leader, "merge", "--warm-after", "1ms")).merged).toMatchObject([{ warm_blobs: 20 }]);
    cluster.clocks[follower].shiftClock(TEN_YEARS);
    // A recovery goes through the host's keys, as its background work does.
    await cluster.ask(follower, "recover");
    cluster.clocks[follower].shiftClock(0);

    for (const index of [leader, third]) {
      await cluster.stop(index);
      cluster.dirs[index] = tempDir();
      await cluster.start(index);
      await cluster.settle(index);
      await eventually(async () => {
        await cluster.ask(index, "recover");
        return (await cluster.status(index)).warm_versions[0]?.shards === 3;
      }, "its shard to be rebuilt");
    }
    for (const index of cluster.urls.keys()) expect(await cluster.misses(index, blobs)).toEqual([]);
    await cluster.healthy();
  });

  test.concurrent.each(["leaps while the host runs", "is wrong from the start"])(
    "and %s leaves the times of later writes right",
    async (how) => {
      await using cluster = await startWithClocks(["--warm-code", "2+1"]);
      const isRestarted = how.endsWith("start");
      if (isRestarted) await cluster.stop(1);
      cluster.clocks[1].shiftClock(TEN_YEARS);
      if (isRestarted) await cluster.start(1);
      expect(await cluster.put(1, "early", "x".repeat(1000))).toBe(201);
      cluster.clocks[1].shiftClock(0);
      await cluster.stopAll();
      await cluster.startAll();

      for (const index of cluster.urls.keys()) await cluster.putAll(index, blobsOf(`later${index}-`, 1));
      const { blobs } = await (await cluster.fetch(0, "/blobs/test")).json();
      const minutesOff = blobs.map(({ modified }) => Math.floor(Math.abs(Date.parse(modified) - Date.now()) / 120_000));
      expect(minutesOff).toEqual([0, 0, 0, 0]);
      const since = { "if-unmodified-since": new Date(Date.now() + 60_000).toUTCString() };
      expect(await cluster.put(2, "later0-0", "y".repeat(1000), since)).toBe(201);
      expect((await cluster.ask(0, "merge", "--warm-after", "1ms")).merged).toMatchObject([{ warm_blobs: 4 }]);
    },
  );

  test.concurrent.if(!!PREVIOUS_BINARY)("on the only upgraded host of three destroys nothing", async () => {
    await using cluster = await startWithClocks(s3Flags(), PREVIOUS_BINARY);
    const [leader, follower, third] = await cluster.replicasOf(0);
    const upload = await storeMortals(cluster.servers[follower]);
    await cluster.stop(leader);
    cluster.setups[leader].binary = undefined;
    cluster.clocks[leader].shiftClock(TEN_YEARS);
    await cluster.start(leader);
    await cluster.settle(leader);
    expect((await cluster.ask(leader, "merge")).ok).toBe(true);
    await expectAllAlive(
      [follower, third].map((index) => cluster.servers[index]),
      upload,
    );
  });

  test.concurrent("on a standalone host destroys nothing, and status says why", async () => {
    const clock = await Faults.make();
    const server = await serveS3(tempDir(), ["--groups", 1], { env: clock.env });
    const upload = await storeMortals(server);
    clock.shiftClock(TEN_YEARS);
    await hayloftJson("merge", "--server", server.url);
    const status = await hayloftJson("status", "--server", server.url);
    clock.shiftClock(0);
    await expectAllAlive([server], upload);
    expect(status).toMatchObject({ status: 1, health: "degraded", problems: [expect.stringContaining("clock")] });
    await server.stop();
  });

  test.concurrent("when a standalone host restarts destroys nothing, unless merge is told to trust it", async () => {
    const [data, clock] = [tempDir(), await Faults.make()];
    const start = () => serveS3(data, ["--groups", 1], { env: clock.env });
    const survivorsByTrueTime = async () => {
      clock.shiftClock(0);
      const server = await start();
      return survivorsOn(server).finally(() => server.stop());
    };
    let server = await start();
    await storeMortals(server);
    await server.stop();

    clock.shiftClock(TEN_YEARS);
    // The first start must not make the second take the new time for granted.
    const healths = [];
    for (const _ of ["first", "second"]) {
      server = await start();
      await hayloftJson("merge", "--server", server.url);
      healths.push((await server.status()).health);
      await server.stop();
    }
    await hayloft(["merge", "--data", data], clock.env);
    expect(await survivorsByTrueTime()).toEqual({ ruled: 20, expiring: 20, uploads: 1 });
    expect(healths).toEqual(["degraded", "degraded"]);

    clock.shiftClock(TEN_YEARS);
    expect((await hayloft(["merge", "--data", data, "--trust-clock"], clock.env)).status).toBe(0);
    expect(await survivorsByTrueTime()).toMatchObject({ ruled: 0, expiring: 0 });
  });
});
