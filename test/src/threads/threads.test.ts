/** The binary with four serving threads. Each request has a connection of its own, so that it may reach any of them. */
import { afterEach, expect, test } from "bun:test";
import { readdirSync, readFileSync, readlinkSync, writeFileSync } from "node:fs";
import { History } from "../../support/history.ts";
import { cleanUp, eventually, hayloft, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { Random } from "../../support/random.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { startRequest } from "../../support/requests.ts";
import { s3Flags, s3UrlOf, send } from "../../support/s3.ts";

afterEach(cleanUp);

const THREADS = ["--threads", 4];
const ask = (server, path, init) => server.fetch(path, { keepalive: false, ...init });
const times = (count, action) => Promise.all(Array.from({ length: count }, (_, at) => action(at)));
const statusesOf = async (count, action) => [...new Set(await times(count, async (at) => (await action(at)).status))];

function threadsOf({ child: { pid } }) {
  const nameOf = (task) => readFileSync(`/proc/${pid}/task/${task}/comm`, "utf8").trim();
  return readdirSync(`/proc/${pid}/task`).flatMap((task) => attempt(() => /^serve-\d+$/.exec(nameOf(task))) ?? []);
}

function removedFilesOf({ child: { pid } }) {
  const targets = readdirSync(`/proc/${pid}/fd`).map((fd) => attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`)));
  return targets.filter((target) => /\/(hash|groups|warm)\/.*\(deleted\)$/.test(target));
}

/** A thread or a descriptor may go between the listing and the look. */
function attempt(look) {
  try {
    return look();
  } catch {}
}

/** Writes, deletes and reads through all the servers while the chores run one after the other, and checks every read. */
async function checkHistory(servers, chores) {
  const [random, history] = [new Random(1), new History()];
  const names = Array.from({ length: 150 }, (_, at) => `n${at}`);
  let [isRunning, writes, reads] = [true, 0, 0];
  const read = async (name) => {
    const began = history.now();
    const response = await ask(random.pick(servers), `/blobs/test/${name}`, { keepalive: random.chance(0.9) });
    const text = await response.text();
    expect([200, 404], text).toContain(response.status);
    history.check(name, response.status === 200 ? text : undefined, began, "A GET");
    reads++;
  };
  const write = async (name) => {
    const body = random.chance(0.2)
      ? undefined
      : `${++writes}:`.padEnd(random.pick([20, 3000, 9000, 70_000]), `${writes},`);
    const { acknowledged } = history.begin(name, body);
    const init = { method: body ? "PUT" : "DELETE", body, keepalive: random.chance(0.9) };
    const response = await ask(random.pick(servers), `/blobs/test/${name}`, init);
    expect([201, 204], await response.text()).toContain(response.status);
    acknowledged();
    await times(2, () => read(name));
  };
  const client = async (at) => {
    // A third of the names are rarely written, so that they live long enough to be merged and cooled.
    for (; isRunning; await Bun.sleep(15))
      await (at < 6 ? write(random.pick(random.chance(0.02) ? names : names.slice(50))) : read(random.pick(names)));
  };
  await times(10, (at) => times(15, (own) => write(names[15 * at + own])));
  const working = (async () => {
    for (const chore of chores) expect(await chore()).toMatchObject({ ok: true });
  })().finally(() => {
    isRunning = false;
  });
  await Promise.all([working, times(24, client)]);
  for (const name of names) await read(name);
  expect(reads).toBeGreaterThan(500);
}

const BUSY = [...THREADS, "--groups", 2, "--merge-files", 25, "--warm-code", "2+1"];

function choresOn(server) {
  const merge = (...flags) => hayloftJson("merge", "--server", server.url, ...flags);
  const pause = () => Bun.sleep(1200).then(() => ({ ok: true }));
  return [pause, () => merge("--warm-after", "1s"), pause, () => merge("--force"), pause];
}

test("every read agrees with the history during merges, compaction and cooling, and no thread keeps a removed file", async () => {
  const server = await serve([tempDir(), tempDir(), tempDir()], BUSY);
  await checkHistory([server], choresOn(server));
  expect((await server.status()).warm_blobs).toBeGreaterThan(0);
  expect(await hayloftJson("merge", "--server", server.url)).toMatchObject({ ok: true });
  await eventually(() => removedFilesOf(server).length === 0, "the removed files to be closed", 10_000);
});

test("every read through any thread of three hosts agrees with the history", async () => {
  const cluster = await RealCluster.start({ flags: BUSY });
  await checkHistory(cluster.servers, choresOn(cluster.servers[0]));
});

test("of many conditional writes through different threads, exactly one wins each time", async () => {
  const server = await serve(tempDir(), THREADS);
  let condition = { "if-none-match": "*" };
  for (let round = 0; round < 10; round++) {
    const put = (at) => ask(server, "/blobs/test/a", { method: "PUT", body: `${round}.${at}`, headers: condition });
    const responses = await times(16, put);
    expect(responses.map(({ status }) => status).sort()).toEqual([201, ...Array(15).fill(412)]);
    condition = { "if-match": responses.find(({ ok }) => ok).headers.get("etag") };
  }
});

test("there is a thread for each core by default, and none beside the main one on one core", async () => {
  const servers = [
    await serve(tempDir(), THREADS),
    await serve(tempDir(), [], { prefix: ["taskset", "-c", "0"] }),
    await serve(tempDir()),
  ];
  const cores = Math.min(navigator.hardwareConcurrency, 16);
  expect(servers.map((server) => threadsOf(server).length)).toEqual([4, 0, cores > 1 ? cores : 0]);
});

test.each([
  [4, 4],
  [4, 1],
  [1, 4],
])("a host with %i threads keeps one with %i off its ports", async (first, second) => {
  const server = await serve(tempDir(), ["--threads", first, ...s3Flags()]);
  const words = ["serve", "--data", tempDir(), "--threads", second];
  const [, , ...keys] = s3Flags();
  for (const flags of [
    ["--listen", new URL(server.url).host],
    ["--listen", "127.0.0.1:0", "--s3-listen", new URL(s3UrlOf(server)).host, ...keys],
  ])
    expect(await hayloft([...words, ...flags])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("the port is in use"),
    });
});

test("the counts, the access log, a reload and a bucket's settings cover all threads", async () => {
  const [tokens, log] = [`${tempDir()}/tokens`, `${tempDir()}/log`];
  writeFileSync(tokens, "admin\nold read\n");
  const server = await serve(tempDir(), [...THREADS, "--token-file", tokens, "--access-log", log, ...s3Flags()]);
  const readAs = (token) => () => ask(server, "/blobs/test/a", { headers: { authorization: `Bearer ${token}` } });
  expect(await statusesOf(40, readAs("old"))).toEqual([404]);
  writeFileSync(tokens, "admin\nnew read\n");
  server.child.kill("SIGHUP");
  await eventually(() => server.log.includes("Reloaded."));
  expect([await statusesOf(40, readAs("old")), await statusesOf(40, readAs("new"))]).toEqual([[401], [404]]);
  const { traffic } = await (await ask(server, "/status", { headers: { authorization: "Bearer admin" } })).json();
  expect(traffic[0].answers).toEqual({ 401: 40, 404: 80, 500: 0 });

  const s3 = (method, target) => send(s3UrlOf(server), method, target, { unsigned: { connection: "close" } });
  await s3("PUT", "/fresh");
  expect(await statusesOf(20, () => s3("HEAD", "/fresh"))).toEqual([200]);
  await s3("DELETE", "/fresh");
  expect(await statusesOf(20, () => s3("HEAD", "/fresh"))).toEqual([404]);
  expect(await server.stop()).toBe(0);
  expect(readFileSync(log, "utf8").match(/"path":"\/blobs\/test\/a"/g).length).toBe(120);
});

test("a limit holds for all threads together, and a stop waits for the requests of each", async () => {
  const server = await serve(tempDir(), THREADS);
  const answerOf = (socket) =>
    new Promise((resolve) => socket.once("data", (bytes) => resolve(String(bytes).slice(9, 12))));
  const head = { "content-length": 1024, expect: "100-continue" };
  const imports = Array.from({ length: 20 }, () => startRequest(server, "POST /import/test", head));
  expect((await Promise.all(imports.map(answerOf))).sort()).toEqual([
    ...Array(8).fill("100"),
    ...Array(12).fill("503"),
  ]);
  for (const socket of imports) socket.destroy();

  const uploads = Array.from({ length: 20 }, (_, at) => startRequest(server, `PUT /blobs/test/n${at}`, head));
  await Promise.all(uploads.map(answerOf));
  const stopping = server.stop();
  await eventually(() => server.log.includes("Stopping"));
  for (const socket of uploads) socket.write("x".repeat(1024));
  expect([await Promise.all(uploads.map(answerOf)), await stopping]).toEqual([Array(20).fill("201"), 0]);
});
