/** Three real processes of the binary. */
import { afterEach, describe, expect, test } from "bun:test";
import { cpSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { hasLoopDisks, makeLoopDisk } from "../../support/loop-disk.ts";
import { eventually, filesUnder, fingerprint, hayloft, serve, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { expectProblem, formOf } from "../../support/requests.ts";

const [A, B, C] = [0, 1, 2];
const MIB = 1024 * 1024;
const ONE_GROUP = { flags: ["--groups", 1, "--chunks", 3] };
let cluster;
afterEach(() => cluster.stopAll("SIGKILL"));

const bodyOf = (at, size = 300) => `<blob ${at}>`.padEnd(size, `${at}-`);

async function putMany(index, from, to, size) {
  const { body, headers } = formOf(
    Array.from({ length: to - from }, (_, at) => [`n${from + at}`, bodyOf(from + at, size)]),
  );
  expect((await cluster.fetch(index, "/batch/test", { method: "POST", body, headers })).status).toBe(201);
}

async function misses(index, count, size) {
  const missed = [];
  for (let at = 0; at < count; at++) if ((await cluster.get(index, `n${at}`)) !== bodyOf(at, size)) missed.push(at);
  return missed;
}

function versionFiles(index) {
  return Object.entries(fingerprint(`${cluster.dirs[index]}/groups`)).filter(
    ([path]) => !path.endsWith("global_version"),
  );
}

function expectIdenticalVersions() {
  expect(versionFiles(A).length).toBeGreaterThan(0);
  for (const index of [B, C]) expect(versionFiles(index)).toEqual(versionFiles(A));
}

const fileOf = (index, name) => filesUnder(`${cluster.dirs[index]}/groups`).find((path) => path.endsWith(name));

function flip(path, offset) {
  const bytes = readFileSync(path);
  bytes[offset] ^= 0xff;
  writeFileSync(path, bytes);
}

function flipText(index, text) {
  const holds = (path) => {
    try {
      return readFileSync(path).includes(text);
    } catch {
      // The host has just removed an empty volume.
      return false;
    }
  };
  const path = filesUnder(cluster.dirs[index]).find((each) => /chunk\.|\.volume/.test(each) && holds(each));
  flip(path, readFileSync(path).indexOf(text));
}

/** 300 blobs of 40 kB, so that each of three chunks has several blocks. */
async function mergedCluster() {
  cluster = await RealCluster.start(ONE_GROUP);
  await putMany(A, 0, 300, 40_000);
  expect((await cluster.ask(B, "merge")).ok).toBe(true);
}

describe("with one host down", () => {
  test("the whole API works through any other, and through that host as soon as it is back", async () => {
    cluster = await RealCluster.start({ token: "shared-secret" });
    await cluster.put(C, "deleted", "x");
    await cluster.stop(C);
    await putMany(A, 0, 20);
    expect(await cluster.put(B, "big", Buffer.alloc(16 * MIB, "0123456789"))).toBe(201);
    expect((await cluster.fetch(B, "/blobs/test/deleted", { method: "DELETE" })).status).toBe(204);
    const { url } = await (await cluster.fetch(A, "/blobs/other", { method: "POST", body: "private" })).json();
    expect((await cluster.ask(A, "merge")).ok).toBe(true);
    await cluster.put(A, "n0", bodyOf(0), { "x-hayloft-meta-a": "b" });
    expect((await cluster.status(A)).members.map(({ state }) => state)).toEqual(["self", "up", "down"]);

    await cluster.start(C, ["--repair-rate", "1kB"]);
    await cluster.stop(A);
    expect([await misses(C, 20), await cluster.get(C, "deleted")]).toEqual([[], 404]);
    expect(
      await (await cluster.fetch(C, "/blobs/test/big", { headers: { range: "bytes=1000003-1000005" } })).text(),
    ).toBe("345");
    expect((await cluster.fetch(C, "/blobs/test/n0", { method: "HEAD" })).headers.get("x-hayloft-meta-a")).toBe("b");
    expect(await (await cluster.servers[C].fetch(url)).text()).toBe("private");
    expect((await (await cluster.fetch(C, "/blobs/test")).json()).blobs).toHaveLength(21);
    expect((await cluster.servers[C].fetch("/peer", { method: "POST", body: "x" })).status).toBe(401);
    await expectProblem(cluster.fetch(C, "/peer", { method: "POST", body: "x" }), 400, "between hosts");
  });

  test("a blob that was deleted and merged away meanwhile does not return", async () => {
    cluster = await RealCluster.start();
    await cluster.put(A, "gone", "x");
    await cluster.settle();
    await cluster.stop(C);
    await cluster.fetch(A, "/blobs/test/gone", { method: "DELETE" });
    for (const index of [A, B]) expect((await cluster.ask(index, "merge")).ok).toBe(true);
    await cluster.start(C);
    for (const index of [C, A, B])
      expect([(await cluster.ask(index, "recover")).ok, await cluster.get(index, "gone")]).toEqual([true, 404]);
    expectIdenticalVersions();
  });

  test("by SIGSTOP, writes go on in bounded memory, and it catches up afterwards", async () => {
    cluster = await RealCluster.start();
    const rssOf = (index) =>
      Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${cluster.servers[index].child.pid}/status`, "utf8"))[1]) * 1024;
    cluster.servers[C].child.kill("SIGSTOP");
    const body = Buffer.alloc(MIB);
    const write = async (_, writer) => {
      for (let at = 0; at < 200; at++) expect(await cluster.put(A, `w${writer}-${at % 5}`, body)).toBe(201);
    };
    await Promise.all(Array.from({ length: 4 }, write));
    expect(Math.max(rssOf(A), rssOf(B))).toBeLessThan(450 * MIB);
    cluster.servers[C].child.kill("SIGCONT");
    await cluster.settle();
    expect((await cluster.status(C)).hot_blobs).toBe(20);
  });
});

test.each(["SIGKILL", "SIGSTOP"])("with two hosts down by %s, requests get a 503 that names them", async (signal) => {
  cluster = await RealCluster.start();
  for (const index of [B, C]) cluster.servers[index].child.kill(signal);
  for (const [method, path] of [
    ["GET", "/a"],
    ["PUT", "/a"],
    ["DELETE", "/a"],
    ["GET", ""],
  ]) {
    const response = await cluster.fetch(A, `/blobs/test${path}`, { method });
    const { detail } = await response.json();
    expect([response.status, response.headers.get("retry-after")]).toEqual([503, "1"]);
    for (const index of [B, C]) expect(detail).toContain(cluster.urls[index]);
  }
  expect((await hayloft(["status", "--server", cluster.urls[A]])).stdout).toContain("4 groups: no majority");
});

test("of three If-None-Match PUTs to three hosts, exactly one succeeds", async () => {
  cluster = await RealCluster.start();
  for (let at = 0; at < 30; at++) {
    const statuses = await Promise.all(
      [A, B, C].map((index) => cluster.put(index, `race-${at}`, `from ${index}`, { "if-none-match": "*" })),
    );
    expect(statuses.toSorted()).toEqual([201, 412, 412]);
    expect(await cluster.get(at % 3, `race-${at}`)).toBe(`from ${statuses.indexOf(201)}`);
  }
});

test("merges under live writes and overwrites leave byte-identical versions", async () => {
  cluster = await RealCluster.start({ flags: ["--groups", 4, "--merge-files", 40] });
  const latest = new Map();
  let isWriting = true;
  const write = async (_, writer) => {
    for (let at = 0; isWriting && at < 50_000; at++) {
      const [name, body] = [`w${writer}-${at % 60}`, bodyOf(at)];
      expect(await cluster.put(at % 3, name, body)).toBe(201);
      latest.set(name, body);
    }
  };
  const writers = Array.from({ length: 6 }, write);
  for (let round = 0; round < 2; round++) {
    for (const { failed } of await Promise.all([A, C].map((index) => cluster.ask(index, "merge"))))
      expect(failed).toEqual([]);
  }
  await eventually(() => cluster.servers.some((server) => server.log.includes('"reason":"count"')));
  isWriting = false;
  await Promise.all(writers);
  expect((await cluster.ask(B, "merge")).ok).toBe(true);
  await eventually(async () =>
    (await Promise.all([A, B, C].map((index) => cluster.status(index)))).every(({ jobs }) => jobs.length === 0),
  );
  await cluster.settle();
  for (const [name, body] of latest) expect(await cluster.get(C, name)).toBe(body);
  await cluster.stopAll();
  expectIdenticalVersions();
});

describe.each(["running", "stopped"])("recover on a %s host", (how) => {
  /** Damage that no read has met, so that the host does not heal it first. */
  async function recoverC(...flags) {
    if (how === "running") return cluster.ask(C, "recover", ...flags);
    await cluster.stop(C);
    return cluster.askStopped(C, "recover", "--from", cluster.urls[A], ...flags);
  }

  test("case 1 fetches only the damaged blocks, and obeys --dry-run, --chunk and --group", async () => {
    await mergedCluster();
    flip(fileOf(C, "chunk.00"), 1_500_000);
    writeFileSync(fileOf(C, "chunk.02"), "");
    const before = versionFiles(C);
    expect(await recoverC("--dry-run")).toMatchObject({
      status: 1,
      fetched_bytes: 0,
      repairs: [{ case: 1, group: 0 }],
    });
    expect(versionFiles(C)).toEqual(before);
    expect(await recoverC("--chunk", 0)).toMatchObject({
      status: 1,
      fetched_bytes: MIB,
      damaged: [{ file: expect.stringContaining("chunk.02") }],
    });
    expect(await recoverC("--group", 0)).toMatchObject({
      status: 0,
      fetched_bytes: statSync(fileOf(A, "chunk.02")).size,
    });
    expectIdenticalVersions();
  });

  test("repairs the hot tier and lost index files", async () => {
    await mergedCluster();
    await putMany(A, 300, 310, 40_000);
    await cluster.settle();
    flipText(C, "<blob 305>");
    for (const name of ["attributes", "filenames"]) rmSync(fileOf(C, name));
    expect(await recoverC()).toMatchObject({ status: 0, found: { lost: [{ name: "n305" }] } });
    expectIdenticalVersions();
  });
});

test("case 2 adopts a newer version, built mostly from the host's own needles", async () => {
  await mergedCluster();
  await cluster.stop(C);
  await putMany(A, 300, 301, 40_000);
  await cluster.ask(A, "merge");
  flip(fileOf(C, "chunk.01"), 5000);
  const { stdout, status } = await hayloft(["recover", "--data", cluster.dirs[C], "--from", cluster.urls[B]]);
  expect([status, stdout]).toEqual([0, expect.stringContaining("case 2")]);
  expect(Number(/\(([\d,]+) bytes fetched/.exec(stdout)[1].replaceAll(",", ""))).toBeLessThan(4.2 * MIB);
  expectIdenticalVersions();
});

test("case 3 merges the version again from a replica that has only the needles", async () => {
  cluster = await RealCluster.start(ONE_GROUP);
  await putMany(A, 0, 100);
  await cluster.settle();
  await cluster.stop(A);
  await cluster.ask(C, "merge");
  await cluster.stopAll();
  rmSync(fileOf(C, "chunk.01"));
  await cluster.start(A);
  expect(await cluster.askStopped(C, "recover", "--from", cluster.urls[A])).toMatchObject({
    status: 0,
    repairs: [{ case: 3 }, {}],
  });
  expect(versionFiles(C)).toEqual(versionFiles(B));
});

test("a recovery whose peer dies half-way leaves local data as it was, and the next resumes", async () => {
  await mergedCluster();
  await cluster.stop(C);
  const path = fileOf(C, "chunk.00");
  const sizeBytes = statSync(path).size;
  writeFileSync(path, Buffer.alloc(sizeBytes));
  const before = versionFiles(C);
  const recovering = cluster.askStopped(C, "recover", "--from", cluster.urls[A], "--rate", "500kB");
  await eventually(() => statSync(`${path}.part`, { throwIfNoEntry: false })?.size > 0);
  await cluster.stop(A, "SIGKILL");
  expect(await recovering).toMatchObject({ status: 1, repairs: [{ error: expect.stringContaining(cluster.urls[A]) }] });
  expect(versionFiles(C).filter(([name]) => !name.endsWith(".part"))).toEqual(before);
  const resumed = await cluster.askStopped(C, "recover", "--from", cluster.urls[B]);
  expect([resumed.status, resumed.fetched_bytes <= sizeBytes - MIB]).toEqual([0, true]);
  expectIdenticalVersions();
});

describe("with no command", () => {
  test("a read that meets damage is answered from a replica, and the damage is repaired", async () => {
    await mergedCluster();
    await putMany(A, 300, 303, 40_000);
    await cluster.settle();
    for (const index of [A, B, C]) for (const at of [10 + index, 300 + index]) flipText(index, `<blob ${at}>`);
    for (const index of [A, B, C]) expect(await misses(index, 303, 40_000)).toEqual([]);
    for (const index of [A, B, C]) await eventually(async () => (await cluster.ask(index, "verify")).ok);
    await cluster.settle();
    expectIdenticalVersions();
  });

  test("a scrub finds what no read has met", async () => {
    cluster = await RealCluster.start({ flags: ["--groups", 1, "--scrub-every", "1s"] });
    await putMany(A, 0, 50);
    await cluster.ask(A, "merge");
    flipText(B, "<blob 7>");
    await eventually(() => cluster.servers[B].log.includes("Repaired"));
    expectIdenticalVersions();
  });

  test("an emptied host refills itself, and counts for nothing until it has", async () => {
    cluster = await RealCluster.start();
    await putMany(A, 0, 100);
    await cluster.ask(A, "merge");
    await cluster.stop(B);
    await putMany(A, 100, 150);
    await cluster.stopAll();
    cluster.dirs[C] = tempDir();
    await Promise.all([cluster.start(B), cluster.start(C)]);
    await expectProblem(cluster.fetch(C, "/blobs/test/n120"), 503, "refilled");
    await cluster.start(A);
    await cluster.settle();
    await cluster.stop(A);
    expect(await misses(C, 150)).toEqual([]);
    expectIdenticalVersions();
  });

  test("a host that is restored from a backup finds out, and refills", async () => {
    cluster = await RealCluster.start();
    const backup = tempDir();
    await cluster.stop(C);
    cpSync(cluster.dirs[C], backup, { recursive: true });
    await cluster.start(C);
    await putMany(C, 0, 30);
    await cluster.settle(C);
    await cluster.stop(C);
    cluster.dirs[C] = backup;
    await cluster.start(C);
    await eventually(() => cluster.servers[C].log.includes("less than it had"));
    await cluster.settle();
    expect((await cluster.status(C)).hot_blobs).toBe(30);
  });
});

async function storeStandalone(dir, flags = ["--groups", 4]) {
  const alone = await serve(dir, flags);
  for (const name of ["merged", "hot"]) {
    await hayloft(["merge", "--server", alone.url]);
    await alone.put(`/blobs/test/${name}`, name);
  }
  await alone.stop();
}

test("a store that began alone becomes a cluster when two empty hosts join it", async () => {
  cluster = await RealCluster.plan();
  await storeStandalone(cluster.dirs[B]);
  await Promise.all([cluster.start(A), cluster.start(C)]);
  await expectProblem(cluster.fetch(A, "/blobs/test/hot"), 503, cluster.urls[B]);
  await cluster.start(B);
  await cluster.settle();
  await cluster.stop(B);
  expect([await cluster.get(A, "merged"), await cluster.get(C, "hot")]).toEqual(["merged", "hot"]);
  expectIdenticalVersions();

  const before = fingerprint(`${cluster.dirs[B]}/groups`);
  expect(await cluster.askStopped(B, "merge")).toMatchObject({ status: 1, error: expect.stringContaining("majority") });
  expect(await hayloft(["serve", "--data", cluster.dirs[B]])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("--peers"),
  });
  const source = tempDir();
  writeFileSync(`${source}/file`, "x");
  expect(await cluster.askStopped(B, "import", source, "--bucket", "test")).toMatchObject({
    status: 1,
    error: expect.stringContaining("--server"),
  });
  expect(fingerprint(`${cluster.dirs[B]}/groups`)).toEqual(before);
});

test("a host that is set up wrongly gets a clear refusal, and no data is touched", async () => {
  cluster = await RealCluster.start({ token: "right" });
  await putMany(A, 0, 10);
  await cluster.ask(A, "merge");
  await cluster.stop(C);
  const own = cluster.dirs[C];
  const [foreign, wrongToken] = [tempDir(), `${tempDir()}/token`];
  await storeStandalone(foreign);
  writeFileSync(wrongToken, "wrong");
  const dataOf = () =>
    [own, foreign, cluster.dirs[A]].map((dir) =>
      Object.entries(fingerprint(dir)).filter(([path]) => /groups|volume/.test(path)),
    );
  const before = dataOf();
  const usual = { "--peers": cluster.urls.join(), "--groups": 4, "--token-file": cluster.tokenFlags[1] };
  const longer = `${cluster.urls.join()},http://127.0.0.1:1`;

  for (const [dir, flags, words] of [
    [own, { "--token-file": wrongToken }, "token"],
    [tempDir(), { "--groups": 8 }, "has 4 groups, and this host has 8"],
    [foreign, {}, "foreign store"],
    [tempDir(), { "--peers": longer }, "member lists disagree"],
    [own, { "--peers": longer }, "member lists disagree"],
  ]) {
    cluster.dirs[C] = dir;
    const refused = await hayloft([...cluster.serveWords(C), ...Object.entries({ ...usual, ...flags }).flat()]);
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining(words) });
  }
  expect(dataOf()).toEqual(before);
  expect(await misses(A, 10)).toEqual([]);
});

test.if(hasLoopDisks)("a write and a delete hold when the power of all three is cut", async () => {
  cluster = await RealCluster.plan();
  const disks = [await makeLoopDisk("64M"), await makeLoopDisk("64M"), await makeLoopDisk("64M")];
  try {
    cluster.dirs = disks.map(({ dir }) => `${dir}/data`);
    await cluster.startAll();
    await putMany(A, 0, 5);
    await cluster.ask(A, "merge");
    await putMany(B, 5, 10);
    expect((await cluster.fetch(C, "/blobs/test/n2", { method: "DELETE" })).status).toBe(204);
    for (const disk of disks) disk.cutPower();
    await cluster.stopAll("SIGKILL");
    for (const disk of disks) await disk.boot();
    await Promise.all([cluster.start(A), cluster.start(C)]);
    expect(await misses(A, 10)).toEqual([2]);
  } finally {
    await cluster.stopAll("SIGKILL");
    for (const disk of disks) await disk.remove();
  }
});
