/** Warm blobs in the binary with several serving threads. */
import { afterEach, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, readlinkSync, rmSync, writeFileSync } from "node:fs";
import { cleanUp, eventually, filesUnder, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";

afterEach(cleanUp);

const FLAGS = ["--threads", 3, "--groups", 1];
const COOL = ["--warm-after", "1ms", "--warm-code", "2+1"];

async function fill(server) {
  const blobs = new Map(Array.from({ length: 12 }, (_, at) => [`n${at}`, randomBytes(60_000 + 1000 * at)]));
  blobs.set("large", randomBytes(700_000));
  blobs.set("text", Buffer.from(randomBytes(200_000).toString("hex").replaceAll(/[0-7]/g, " ")));
  for (const [name, body] of blobs)
    await server.put(`/blobs/test/${name}`, body, { "content-type": name === "text" ? "text/plain" : "image/jpeg" });
  await Bun.sleep(5);
  return blobs;
}

/** Each request has a connection of its own, so that they spread over the threads. A blob that is null must be absent. */
async function expectBlobs(servers, blobs) {
  const check = async (server, name, body, first, last) => {
    const headers = first === undefined ? {} : { range: `bytes=${first}-${last}` };
    const response = await server.fetch(`/blobs/test/${name}`, { headers, keepalive: false });
    const bytes = await response.bytes();
    const isRight = !body || body.subarray(first, last && last + 1).equals(bytes);
    expect([name, response.status, isRight]).toEqual([name, body ? (headers.range ? 206 : 200) : 404, true]);
  };
  for (const server of servers)
    await Promise.all(
      [...blobs].flatMap(([name, body]) => [
        check(server, name, body),
        check(server, name, body, 1, 70_000),
        check(server, name, body, (body?.length ?? 9) - 9, 1e6),
      ]),
    );
}

function openWarmFiles({ child: { pid } }) {
  return readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      const path = readlinkSync(`/proc/${pid}/fd/${fd}`);
      return path.includes("/warm/") ? [path] : [];
    } catch {
      return [];
    }
  });
}

function mainThreadReadBytes({ child: { pid } }) {
  return Number(/rchar: (\d+)/.exec(readFileSync(`/proc/${pid}/task/${pid}/io`, "utf8"))[1]);
}

/** The threads learn of new files a moment after the main thread. */
function untilThreadsServe(servers, blobs) {
  const readBytes = () => servers.reduce((sum, server) => sum + mainThreadReadBytes(server), 0);
  const isServedByThreads = async () => {
    const before = readBytes();
    await expectBlobs(servers, blobs);
    return readBytes() - before < 50_000;
  };
  return eventually(isServedByThreads, "reads in which no main thread reads a shard", 20_000);
}

function untilClosed(servers, isRemoved) {
  const isClosed = () => !servers.flatMap(openWarmFiles).some((path) => path.endsWith("(deleted)"));
  return eventually(() => isRemoved() && isClosed(), "the removed files to be closed", 20_000);
}

async function expectChanges(servers, blobs) {
  await servers[0].fetch("/blobs/test/n1", { method: "DELETE" });
  blobs.set("n1", null).set("n2", randomBytes(5000));
  await servers.at(-1).put("/blobs/test/n2", blobs.get("n2"));
  await expectBlobs(servers, blobs);
}

async function expectRewrite(servers, dirs, blobs) {
  const old = dirs.flatMap(filesUnder).filter((path) => path.includes("/warm/"));
  let isRewriting = true;
  const reading = (async () => {
    for (; isRewriting; await Bun.sleep(50)) await expectBlobs(servers, blobs);
  })();
  const rewriting = hayloftJson("merge", "--server", servers[0].url, "--force", "--warm-code", "4+2").finally(() => {
    isRewriting = false;
  });
  expect((await Promise.all([rewriting, reading]))[0].status).toBe(0);
  await untilClosed(servers, () => !old.some((path) => existsSync(path)));
  await untilThreadsServe(servers, blobs);
}

const shardIn = (dirs, number) => dirs.flatMap(filesUnder).find((path) => path.endsWith(`.0${number}.shard`));

/** It changes the file in place, so that every open descriptor sees the damage. */
function spoil(path) {
  writeFileSync(path, readFileSync(path).fill(7, 1000, 200_000), { flag: "r+" });
}

test("a host's threads serve warm blobs through changes, damage and a rewrite", async () => {
  const dirs = [tempDir(), tempDir(), tempDir()];
  const server = await serve(dirs, FLAGS);
  const blobs = await fill(server);
  expect((await hayloftJson("merge", "--server", server.url, ...COOL)).merged).toMatchObject([{ warm_blobs: 14 }]);
  const sizeBytes = blobs.values().reduce((sum, { length }) => sum + length, 0);
  expect(2 * readFileSync(shardIn(dirs, 0)).length, "the text is compressed").toBeLessThan(sizeBytes - 100_000);
  await untilThreadsServe([server], blobs);
  await expectChanges([server], blobs);

  spoil(shardIn(dirs, 0));
  await expectBlobs([server], blobs);
  expect((await server.status()).warm_rebuilt_reads).toBeGreaterThan(0);
  await untilThreadsServe([server], blobs);

  rmSync(shardIn(dirs, 1));
  await expectBlobs([server], blobs);
  for (const command of ["verify", "recover"]) await hayloftJson(command, "--server", server.url);
  await untilClosed([server], () => shardIn(dirs, 1));
  await expectRewrite([server], dirs, blobs);
});

test("the threads of four hosts serve warm blobs through changes, damage, a rewrite and a dead host", async () => {
  const cluster = await RealCluster.start({ size: 4, flags: FLAGS });
  const { servers, dirs } = cluster;
  const blobs = await fill(servers[0]);
  const [leader] = await cluster.replicasOf(0);
  const leaderFirst = [servers[leader], ...servers.toSpliced(leader, 1)];
  expect((await cluster.ask(leader, "merge", ...COOL)).merged).toMatchObject([{ warm_blobs: 14 }]);
  await untilThreadsServe(servers, blobs);
  await expectChanges(servers, blobs);

  spoil(shardIn(dirs, 0));
  await expectBlobs(servers, blobs);
  await expectRewrite(leaderFirst, dirs, blobs);

  const holder = dirs.findIndex((dir) => shardIn([dir], 0));
  await cluster.stop(holder, "SIGKILL");
  await expectBlobs(servers.toSpliced(holder, 1), blobs);
});
