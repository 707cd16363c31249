/** Slow and many clients are served, in bounded memory, on every port. */
import { afterEach, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { readdirSync, statfsSync } from "node:fs";
import { createServer } from "node:http";
import { hasLoopDisks, makeLoopDisk } from "../../support/loop-disk.ts";
import { BINARY, cleanUp, eventually, freePort, serve, spawn, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { rawRequest, startRequest } from "../../support/requests.ts";
import { serveS3, signerAt } from "../../support/s3.ts";
import { beginDownload, beginUpload, MIB, peakRssOf } from "../../support/slow-clients.ts";

afterEach(cleanUp);

const VIDEO = randomBytes(40 * MIB);
const BLOBS = { video: VIDEO, photo: VIDEO.subarray(0, 15 * MIB) };
const md5Of = (bytes) => Bun.MD5.hash(bytes, "hex");
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, at) => make(at)));

async function startPorts(flags = []) {
  const store = await serveS3(tempDir(), ["--public-read", "test", ...flags]);
  const cache = await serve(undefined, ["--peers", store.url, "--size", "128MiB", ...flags], { command: "cache" });
  for (const [name, body] of Object.entries(BLOBS)) await store.put(`/blobs/test/${name}`, body);
  const signed = (name) => signerAt().headersFor("PUT", `/test/${name}`, { host: new URL(store.s3Url).host }).headers;
  const portOf = (url, base, headersOf = () => ({})) => ({
    download: (name) => beginDownload(url, `${base}/${name}`),
    upload: (name, body) => beginUpload(url, `${base}/${name}`, body, headersOf(name)),
  });
  return {
    store,
    cache,
    ports: [portOf(store.url, "/blobs/test"), portOf(store.s3Url, "/test", signed), portOf(cache.url, "/blobs/test")],
  };
}

test("a thousand slow transfers fit in 512 MiB, hold up no small request, and end whole", async () => {
  const { store, cache, ports } = await startPorts();
  const nameOf = (at) => (at % 2 ? "video" : "photo");
  const downloads = await times(500, (at) => ports[at % 3].download(nameOf(at)));
  const uploads = await times(500, (at) => ports[at % 3].upload(`up-${at}`, BLOBS[nameOf(at)]));
  await Promise.all(uploads.map((upload) => upload.send(1.5 * MIB)));
  await Promise.all(downloads.map((download) => download.take(MIB / 2)));
  expect(new Set(downloads.map(({ status }) => status))).toEqual(new Set([200]));
  for (const server of [store, cache]) {
    expect((await server.put("/blobs/test/small", "x".repeat(4096))).status).toBe(201);
    expect((await (await server.fetch("/blobs/test/small")).text()).length).toBe(4096);
  }

  for (const at of Array(6).keys()) {
    const md5 = md5Of(BLOBS[nameOf(at)]);
    expect([await downloads[at].finish(), await uploads[at].finish()]).toEqual([md5, at % 3 === 1 ? 200 : 201]);
    expect(md5Of(await (await store.fetch(`/blobs/test/up-${at}`)).bytes())).toBe(md5);
  }
  expect(peakRssOf(store) / MIB).toBeLessThan(512);
  expect(peakRssOf(cache) / MIB).toBeLessThan(512);
  const openFiles = () => readdirSync(`/proc/${store.child.pid}/fd`).length;
  for (const { socket } of [...downloads, ...uploads]) socket.destroy();
  await eventually(() => openFiles() < 200, "the sockets and spools to be closed");
  expect((await store.fetch("/blobs/test/up-7")).status).toBe(404);
});

test("a transfer that moves outlasts the stall timeout, and one that has stopped is cut", async () => {
  const { ports } = await startPorts(["--stall-timeout", "3s"]);
  await times(3, async (at) => {
    const [moving, stopped] = await times(2, () => ports[at].download("video"));
    const [trickling, silent] = await times(2, (own) => ports[at].upload(`up-${at}-${own}`, VIDEO.subarray(0, MIB)));
    await silent.send(10);
    for (let turn = 0; turn < 16; turn++) await Promise.all([trickling.send(1), moving.take(MIB), Bun.sleep(500)]);
    expect([await moving.finish(), await trickling.finish(), String(await silent.answer)]).toEqual([
      md5Of(VIDEO),
      at === 1 ? 200 : 201,
      // A cache's store may be the first to give up.
      at === 2 ? expect.stringMatching(/cut|503/) : "cut",
    ]);
    await stopped.finish();
    expect(stopped.sizeBytes).toBeLessThan(VIDEO.length);
  });
});

test("a blob that is replaced during a download is sent whole as it was, and never mixed", async () => {
  const { store, ports } = await startPorts();
  const downloads = await times(6, (at) => ports[at % 3].download(at < 3 ? "photo" : "video"));
  for (const [name, { length }] of Object.entries(BLOBS)) await store.put(`/blobs/test/${name}`, Buffer.alloc(length));
  expect(await times(6, (at) => downloads[at].finish())).toEqual([
    ...Array(3).fill(md5Of(BLOBS.photo)),
    ...Array(3).fill(md5Of(VIDEO)),
  ]);

  // These are too many to keep a window each, so some have to read again what is gone by then.
  const crowd = await times(12, () => ports[0].download("photo"));
  await store.put("/blobs/test/photo", BLOBS.photo);
  const zerosOf = ({ sizeBytes }) => md5Of(Buffer.alloc(sizeBytes));
  for (const download of crowd) expect(await download.finish()).toBe(zerosOf(download));
  expect(crowd.some(({ sizeBytes }) => sizeBytes < BLOBS.photo.length)).toBe(true);
});

test("announced bytes cost nothing, and a refused upload is told why before it is sent", async () => {
  const server = await serve(tempDir());
  const announced = await times(200, (at) => beginUpload(server.url, `/blobs/test/${at}`, BLOBS.photo));
  expect((await server.put("/blobs/test/a", BLOBS.photo)).status).toBe(201);
  expect(await announced[199].finish()).toBe(201);
  const waiting = { "content-length": 5 * MIB, expect: "100-continue" };
  expect(await rawRequest(server, "PUT /blobs/test/a", waiting)).toStartWith("HTTP/1.1 100 ");
  expect(await rawRequest(server, "PUT /blobs/x/a", waiting)).toMatch(/^HTTP\/1.1 400 .*connection: close/s);
  for (const { socket } of announced) socket.destroy();
});

test.if(has("prlimit"))("connections that only sit there give way to those that ask for something", async () => {
  const server = await serve(tempDir(), ["--groups", 2], { prefix: ["prlimit", "--nofile=256"] });
  const idle = await times(400, () =>
    startRequest(server, "GET /healthz")
      .on("error", () => {})
      .resume(),
  );
  await eventually(() => idle.filter(({ destroyed }) => destroyed).length >= 270, "the oldest to be closed");
  expect((await server.put("/blobs/test/a", "x")).status).toBe(201);
  for (const socket of idle) socket.destroy();
});

test.if(has("prlimit"))("waiting uploads never use up the open files, and small requests still get in", async () => {
  const server = await serve(tempDir(), ["--groups", 2], { prefix: ["prlimit", "--nofile=256"] });
  const uploads = [];
  for (let at = 0; at < 120; at++) {
    uploads.push(beginUpload(server.url, `/blobs/test/${at}`, VIDEO.subarray(0, 3 * MIB)));
    await uploads[at].send(2 * MIB);
  }
  expect((await server.put("/blobs/test/small", "x".repeat(4096))).status).toBe(201);
  expect((await server.fetch("/readyz")).status).toBe(200);
  const answers = await times(120, (at) => Promise.race([uploads[at].answer, uploads[at].finish()]));
  // The connection of a refused upload may have had to give way to a newer one.
  expect(new Set(answers.map((answer) => (answer === "cut" ? 503 : answer)))).toEqual(new Set([201, 503]));
  expect([answers.filter((answer) => answer === 201).length, server.log.includes("EMFILE")]).toEqual([48, false]);
  for (const { socket } of uploads) socket.destroy();
});

test.if(hasLoopDisks)("waiting uploads stop short of the disk's reserve", async () => {
  const disk = await makeLoopDisk("128M");
  const server = await serve(`${disk.dir}/data`, ["--groups", 2]);
  try {
    const uploads = await times(70, (at) => beginUpload(server.url, `/blobs/test/${at}`, BLOBS.photo));
    for (const upload of uploads) await upload.send(3 * MIB);
    // An upload learns that its bytes found no room when its next ones arrive.
    const trickle = setInterval(() => {
      for (const upload of uploads) void upload.send(1);
    }, 50);
    expect(await Promise.race(uploads.map(({ answer }) => answer)).finally(() => clearInterval(trickle))).toBe(507);
    const { bavail, bsize } = statfsSync(disk.dir);
    expect(bavail * bsize).toBeGreaterThan(10 * MIB);
    expect((await server.put("/blobs/test/small", "x")).status).toBe(201);
    for (const { socket } of uploads) socket.destroy();
  } finally {
    await server.stop();
    await disk.remove();
  }
});

test("a cache gives up a store that hangs in a body, and lets go of a store when its client has gone", async () => {
  const body = VIDEO.subarray(0, MIB);
  const hung = new Set();
  let misses = 0;
  const store = createServer((request, response) => {
    if (request.url === "/healthz") return response.end();
    if (request.url.includes("/once") && misses++ > 0) return response.end(body);
    hung.add(request.socket.on("close", () => hung.delete(request.socket)));
    if (request.url.includes("/silent")) return;
    response.writeHead(200, { "content-length": request.url.includes("/once") ? MIB : VIDEO.length }).write("x");
  });
  const port = await freePort();
  store.listen(port, "127.0.0.1").unref();
  const cache = await serve(undefined, ["--peers", `http://127.0.0.1:${port}`], { command: "cache" });
  const bodies = await times(3, async () => md5Of(await (await cache.fetch("/blobs/test/once")).bytes()));
  expect(bodies).toEqual(Array(3).fill(md5Of(body)));

  await eventually(() => hung.size === 0, "the first miss to be given up");
  const clients = ["GET /blobs/test/large", "DELETE /blobs/test/silent"].map((line) => startRequest(cache, line));
  await eventually(() => hung.size === 2, "both calls to reach the store");
  for (const socket of clients) socket.on("error", () => {}).resetAndDestroy();
  await eventually(() => hung.size === 0, "both calls to be given up");
  store.close();
});

test("a stopped store fails writes through a cache, and does not turn the caches against each other", async () => {
  const store = await serve(tempDir());
  const urls = [await freePort(), await freePort()].map((port) => `http://127.0.0.1:${port}`);
  const flags = ["--peers", store.url, "--caches", urls.join(), "--max-stale", "10m"];
  const caches = await times(2, (at) => serve(undefined, flags, { command: "cache", listen: new URL(urls[at]).host }));
  // Of twenty names, each cache owns some.
  const everyStatus = async (prefix, init) =>
    new Set(await times(20, async (at) => (await caches[0].fetch(`/blobs/test/${prefix}-${at}`, init)).status));
  expect([await everyStatus("kept", { method: "PUT", body: "x" }), await everyStatus("kept")]).toEqual([
    new Set([201]),
    new Set([200]),
  ]);

  store.child.kill("SIGSTOP");
  const stalled = await Promise.all([everyStatus("other"), everyStatus("other", { method: "PUT", body: "x" })]);
  store.child.kill("SIGCONT");
  expect(stalled).toEqual([new Set([503]), new Set([503])]);
  expect(await everyStatus("kept", { method: "DELETE" })).toEqual(new Set([204]));
  expect(new Set(await times(20, async (at) => (await caches[1].fetch(`/blobs/test/kept-${at}`)).status))).toEqual(
    new Set([404]),
  );
});

test("a stray line break after the last request does not cost a slow reader the end of its answer", async () => {
  const server = await serve(tempDir());
  const body = VIDEO.subarray(0, 400_000);
  await server.put("/blobs/test/a", body);
  const download = await beginDownload(server.url, "/blobs/test/a");
  for (let at = 0; at < 3; at++) {
    await Bun.sleep(100);
    download.socket.write("\r\n");
  }
  expect([await download.finish(), download.error]).toEqual([md5Of(body), undefined]);
});

test("a host whose logs nobody reads goes on serving, and counts the lines that it drops", async () => {
  const [fifo, listen] = [`${tempDir()}/fifo`, `127.0.0.1:${await freePort()}`];
  const script = `mkfifo "$0"; exec 3<>"$0"; exec "$@" >&3 2>&3`;
  const child = spawn([
    "bash",
    "-c",
    script,
    fifo,
    BINARY,
    "serve",
    "--data",
    tempDir(),
    "--listen",
    listen,
    "--access-log",
    "-",
  ]);
  await eventually(
    () =>
      fetch(`http://${listen}/readyz`).then(
        ({ ok }) => ok,
        () => false,
      ),
    "the host",
  );
  for (let at = 0; at < 700; at++) await (await fetch(`http://${listen}/${"x".repeat(4000)}`)).text();
  // This is logged on standard error, which is as full.
  child.kill("SIGHUP");
  expect(await (await fetch(`http://${listen}/metrics`)).text()).toMatch(
    /^hayloft_log_lines_dropped_total [1-9]\d\d$/m,
  );
  child.kill("SIGTERM");
  expect(await child.exited).toBe(0);
});
