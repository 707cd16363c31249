/** The life of a host, with the compiled binary on a real disk. */
import { describe, expect, test } from "bun:test";
import { copyFileSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { openHost } from "../../src/host/host.ts";
import {
  BINARY,
  eventually,
  filesUnder,
  fingerprint,
  hayloft,
  hayloftJson,
  ROOT,
  run,
  serve,
  tempDir,
} from "../support/processes.ts";
import { has } from "../support/programs.ts";
import { Random } from "../support/random.ts";
import { expectProblem, firstAnswer, formOf, startRequest } from "../support/requests.ts";

const bodyOf = (at) => `<blob ${at}>`.padEnd(300, "-");

async function putMany(server, from, to) {
  for (let start = from; start < to; start += 500) {
    const { body, headers } = formOf(
      Array.from({ length: Math.min(500, to - start) }, (_, at) => [`n${start + at}`, bodyOf(start + at)]),
    );
    expect((await server.fetch("/batch/test", { method: "POST", body, headers })).status).toBe(201);
  }
}

/** The numbers of the blobs that do not read back, each with its status. */
async function misses(server, count, step = 1) {
  const missed = {};
  for (let at = 0; at < count; at += step) {
    const response = await server.fetch(`/blobs/test/n${at}`);
    if ((await response.text()) !== bodyOf(at)) missed[at] = response.status;
  }
  return missed;
}

function flipText(dir, text) {
  const path = filesUnder(dir).find((each) => /chunk\.|\.volume/.test(each) && readFileSync(each).includes(text));
  const bytes = readFileSync(path);
  bytes[bytes.indexOf(text)] ^= 1;
  writeFileSync(path, bytes);
}

test("the binary runs away from the checkout, and opens nothing in it", async () => {
  const dir = tempDir();
  copyFileSync(BINARY, `${dir}/hayloft`);
  const server = await serve(`${dir}/data`, [], { binary: `${dir}/hayloft` });
  await putMany(server, 0, 10);
  expect((await hayloftJson("merge", "--server", server.url)).ok).toBe(true);
  expect(readFileSync(`/proc/${server.child.pid}/maps`, "utf8")).not.toContain(ROOT);
  await server.stop();
});

test("one process owns a directory, and the others are told where to go", async () => {
  const server = await serve(tempDir());
  for (const command of ["status", "merge", "verify", "recover", "serve"]) {
    expect(await hayloft([command, "--data", server.data])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(`--server ${server.url}`),
    });
  }
  const clash = await hayloft(["serve", "--data", tempDir(), "--listen", new URL(server.url).host]);
  expect(clash).toMatchObject({ status: 1, stderr: expect.stringContaining("in use") });
  await server.stop("SIGKILL");
  expect((await hayloftJson("status", "--data", server.data)).groups).toHaveLength(64);
  expect((await hayloft(["serve", "--data", server.data, "--groups", 8])).stderr).toContain("created with 64 groups");
  expect((await hayloft(["status", "--server", server.url])).stderr).toContain("Is the host running?");
  expect((await hayloft(["verify", "--data", tempDir()])).stderr).toContain("no Hayloft store");
});

test("SIGTERM finishes an upload and a download that are under way", async () => {
  const server = await serve(tempDir());
  await server.put("/blobs/test/big", Buffer.alloc(16_000_000, 1));
  const download = startRequest(server, "GET /blobs/test/big").pause();
  const upload = startRequest(
    server,
    "PUT /blobs/test/slow",
    { "content-length": 10, expect: "100-continue" },
    "first",
  );
  await new Promise((resolve) => upload.once("data", resolve));
  await eventually(() => download.readableLength > 0 || download.read(0));
  const stopping = server.stop();
  await eventually(() => server.log.includes("Stopping"));

  upload.write("+last");
  expect(await firstAnswer(upload)).toStartWith("HTTP/1.1 201");
  let received = 0;
  for await (const bytes of download) received += bytes.length;
  expect([received > 16_000_000, await stopping]).toEqual([true, 0]);
  const restarted = await serve(server.data);
  expect(await (await restarted.fetch("/blobs/test/slow")).text()).toBe("first+last");
  await restarted.stop();
});

test("kill -9 under writes and merges loses no acknowledged write", async () => {
  const data = tempDir();
  const acknowledged = [];
  let next = 0;
  for (let life = 1; life <= 4; life++) {
    const server = await serve(data, ["--groups", 4, "--merge-files", 50]);
    const write = async () => {
      for (let count = 0; count < 20_000; count++) {
        const at = next++;
        const response = await server.put(`/blobs/test/n${at}`, bodyOf(at)).catch(() => undefined);
        if (!response) return;
        expect(response.status).toBe(201);
        acknowledged.push(at);
      }
    };
    const writers = Array.from({ length: 8 }, write);
    await eventually(() => server.log.includes('"reason":"count"'), "a merge by count");
    await server.stop("SIGKILL");
    await Promise.all(writers);
  }
  expect((await hayloftJson("verify", "--data", data)).lost).toEqual([]);
  const server = await serve(data);
  const missed = await misses(server, next);
  expect(acknowledged.filter((at) => at in missed)).toEqual([]);
  expect((await hayloftJson("verify", "--server", server.url)).ok).toBe(true);
  await server.stop();
});

test("a merge starts by age, and its version is swapped in while the host serves", async () => {
  const server = await serve(tempDir(), ["--groups", 2, "--merge-age", "1s"]);
  await putMany(server, 0, 50);
  await eventually(async () => (await server.status()).merged_blobs === 50);
  expect(await misses(server, 50)).toEqual({});
  const { groups, index_bytes: indexBytes } = await server.status();
  expect(indexBytes).toBeGreaterThan(50);
  expect(readdirSync(`${server.data}/groups/1`).sort()).toEqual([groups[1].version, "global_version"].sort());
  await server.stop();
});

test("merge obeys --dry-run, --group and --force", async () => {
  const server = await serve(tempDir(), ["--groups", 3]);
  await putMany(server, 0, 30);
  await server.stop();
  const merged = async (...flags) =>
    (await hayloftJson("merge", "--data", server.data, ...flags)).merged.map(({ group }) => group);
  const before = fingerprint(server.data);
  expect([await merged("--dry-run"), fingerprint(server.data)]).toEqual([[0, 1, 2], before]);
  expect([await merged("--group", 1), await merged(), await merged(), await merged("--force")]).toEqual([
    [1],
    [0, 2],
    [],
    [0, 1, 2],
  ]);
  expect(await hayloft(["merge", "--data", server.data, "--group", 3])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("0 to 2"),
  });
});

test.if(has("prlimit"))("the open files stay bounded with 3,000 chunks and 500 buckets", async () => {
  const server = await serve(tempDir(), ["--groups", 100, "--chunks", 30], { prefix: ["prlimit", "--nofile=256:256"] });
  await putMany(server, 0, 3000);
  for (let at = 0; at < 500; at++) await server.put(`/blobs/bucket-${at}/a`, "x");
  expect((await hayloftJson("merge", "--server", server.url)).ok).toBe(true);
  expect(await misses(server, 3000)).toEqual({});
  expect((await (await server.fetch("/blobs/test")).json()).blobs).toHaveLength(1000);
  expect(readdirSync(`/proc/${server.child.pid}/fd`).length).toBeLessThan(130);
  await server.stop();
});

test("a damaged blob answers 500 and is named, and the rest is served", async () => {
  const server = await serve(tempDir(), ["--groups", 2]);
  await putMany(server, 0, 50);
  await hayloft(["merge", "--server", server.url]);
  await putMany(server, 50, 100);
  for (const at of [7, 77]) flipText(server.data, `<blob ${at}>`);
  await expectProblem(server.fetch("/blobs/test/n7"), 500, "hayloft recover");
  expect(await misses(server, 100)).toEqual({ 7: 500, 77: 500 });
  for (const command of ["verify", "recover", "merge"]) {
    const { status, stdout } = await hayloft([command, "--server", server.url]);
    expect([status, stdout.match(/"test\/n\d+"/g).sort()]).toEqual([1, ['"test/n7"', '"test/n77"']]);
  }
  expect((await hayloft(["recover", "--server", server.url, "--accept-loss"])).status).toBe(0);
  expect(await misses(server, 100)).toEqual({ 7: 404, 77: 404 });
  await server.stop();
});

test("recover rebuilds every index file from volumes and chunks, and verify changes nothing", async () => {
  let server = await serve(tempDir(), ["--groups", 4]);
  const { data } = server;
  await putMany(server, 0, 100);
  await server.fetch("/blobs/test/n1", { method: "DELETE" });
  await hayloft(["merge", "--server", server.url]);
  await putMany(server, 100, 120);
  await server.fetch("/blobs/test/n2", { method: "DELETE" });
  await server.stop();
  for (const path of filesUnder(data)) if (!/chunk\.|\.volume/.test(path)) rmSync(path);

  const before = fingerprint(data);
  expect(await hayloftJson("verify", "--data", data)).toMatchObject({ status: 1, lost: [] });
  expect(await hayloftJson("recover", "--data", data, "--dry-run")).toMatchObject({ status: 1, dry_run: true });
  expect(fingerprint(data)).toEqual(before);
  expect(await hayloftJson("recover", "--data", data)).toMatchObject({ status: 0, fetched_bytes: 0 });
  server = await serve(data);
  expect(await misses(server, 120)).toEqual({ 1: 404, 2: 404 });

  rmSync(`${data}/hash/index`, { recursive: true });
  expect((await hayloftJson("recover", "--server", server.url)).repairs).toEqual([
    expect.objectContaining({ description: expect.stringContaining("hot index") }),
  ]);
  expect(await misses(server, 120)).toEqual({ 1: 404, 2: 404 });
  await server.stop();
});

/** An empty store of format 1, whose hot index is in LMDB. */
async function formatOneStore() {
  const data = tempDir();
  const shape = { groups: 2, format: 1 };
  const log = { info() {}, warn() {}, error() {} };
  await (await openHost({ dataDirs: [data], access: "create", log, credentials: {}, shape })).close();
  return data;
}

describe.each([
  ["data.mdb", formatOneStore],
  ["journal", tempDir],
])("a hot index whose %s is broken is rebuilt without being asked", (file, newStore) => {
  let original;
  async function storeWithIndex() {
    if (original) return original;
    const server = await serve(await newStore(), ["--groups", 2]);
    await putMany(server, 0, 1500);
    await server.stop();
    original = server.data;
    return original;
  }

  const harms = {
    empty: () => Buffer.alloc(0),
    "cut in half": (bytes) => bytes.subarray(0, bytes.length / 2),
    "all noise": (bytes, random) => random.bytes(bytes.length),
    "noise after its header": (bytes, random) =>
      Buffer.concat([bytes.subarray(0, 8192), random.bytes(bytes.length - 8192)]),
    "one name changed": (bytes) => Buffer.from(bytes.toString("latin1").replaceAll("n700\0", "n70!\0"), "latin1"),
  };
  for (let page = 0; page < Number(process.env.SEEDS ?? 12); page++) {
    harms[`with one page hurt, seed ${page}`] = (bytes, random) => {
      const pages = Math.floor(bytes.length / 4096);
      // LMDB's own bookkeeping is in the first pages and the last.
      const at = 4096 * random.pick([random.below(4), pages - 1 - random.below(4), random.below(pages)]);
      random.bytes(random.pick([2, 64])).copy(bytes, at + random.pick([random.below(160), 4000 + random.below(30)]));
      return bytes;
    };
  }

  test.each(Object.keys(harms))("%s", async (harm) => {
    const data = tempDir();
    cpSync(await storeWithIndex(), data, { recursive: true });
    const path = `${data}/hash/index/${file}`;
    writeFileSync(path, harms[harm](readFileSync(path), new Random(harm)));
    const server = await serve(data);
    await putMany(server, 1500, 1600);
    expect(await misses(server, 1600, 7)).toEqual({});
    expect(await server.stop()).toBe(0);
    expect(await hayloftJson("status", "--data", data)).toMatchObject({ hot_blobs: 1600 });
  });
});

test.if(has("prlimit", "setpriv")).each([true, false])(
  "many readers each get their own bytes, cached or not (LMDB locked in memory: %p)",
  async (mayLock) => {
    const asRoot = process.getuid() === 0 ? ["setpriv", "--bounding-set=-ipc_lock"] : [];
    const prefix = mayLock ? [] : ["prlimit", "--memlock=0", ...asRoot];
    let server = await serve(await formatOneStore(), ["--groups", 2]);
    await putMany(server, 0, 400);
    await hayloft(["merge", "--server", server.url]);
    await putMany(server, 300, 800);
    await server.stop();
    server = await serve(server.data, [], { prefix });
    const lockedKiB = Number(/VmLck:\s+(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/status`, "utf8"))[1]);
    expect(lockedKiB > 0).toBe(mayLock);
    // This drops a file from the page cache, with no need for root.
    for (const path of filesUnder(server.data).filter((each) => /chunk\.|\.volume/.test(each))) {
      await run(["dd", `if=${path}`, "iflag=nocache", "count=0"]);
    }
    const readers = Array.from({ length: 8 }, (_, reader) => misses(server, 800, 1 + reader));
    await putMany(server, 700, 900);
    for (const missed of await Promise.all(readers)) expect(missed).toEqual({});
    expect((await (await server.fetch("/blobs/test")).json()).blobs).toHaveLength(900);
    // A listing of an index that is not locked has a child process wait for the disk.
    const { pid } = server.child;
    expect(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8") !== "").toBe(!mayLock);
    await server.stop();
  },
);
