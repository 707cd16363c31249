import { afterEach, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { Etcd } from "../../support/etcd.ts";
import { cleanUp, eventually, freePort, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { RealCluster } from "../../support/real-cluster.ts";

afterEach(cleanUp);

const cacheOf = (...flags) => serve(undefined, flags, { command: "cache" });

async function look(cache, name, headers) {
  const response = await cache.fetch(`/blobs/test/${name}`, { headers });
  const text = await response.text();
  return response.ok ? `${response.headers.get("x-hayloft-cache")} ${text}` : response.status;
}

async function lookTwice(cache, name, headers) {
  await look(cache, name, headers);
  return look(cache, name, headers);
}

test("it keeps only hot blobs that a user has asked for, and answers ranges and conditions from them", async () => {
  const store = await serve(tempDir());
  const cache = await cacheOf("--peers", store.url, "--max-stale", "1h");
  await cache.put("/blobs/test/merged", "old");
  await hayloftJson("merge", "--server", store.url);
  for (const name of ["hot", "cdn"]) await cache.put(`/blobs/test/${name}`, "0123456789");
  expect([
    await lookTwice(cache, "merged"),
    await lookTwice(cache, "cdn", { via: "1.1 cdn" }),
    await lookTwice(cache, "hot"),
  ]).toEqual(["miss old", "miss 0123456789", "hit 0123456789"]);
  const etag = `"${Bun.MD5.hash("0123456789", "hex")}"`;
  const asked = [{ range: "bytes=2-4" }, { range: "bytes=99-" }, { "if-none-match": etag }, { "if-match": '"x"' }];
  expect(await Promise.all(asked.map((headers) => look(cache, "hot", headers)))).toEqual(["hit 234", 416, 304, 412]);
  await cache.put("/blobs/test/hot", "new");
  expect(await look(cache, "hot")).toBe("miss new");
  await cache.fetch("/blobs/test/hot", { method: "DELETE" });
  expect(await look(cache, "hot")).toBe(404);
});

test("it judges dates as a store does when an older file has replaced a blob", async () => {
  const store = await serve(tempDir());
  const cache = await cacheOf("--peers", store.url, "--max-stale", "1h");
  const [older, newer] = [new Date("2011-01-01"), new Date("2020-01-01")];
  await cache.put("/blobs/test/a", "first", { "x-hayloft-modified": String(+newer) });
  await cache.put("/blobs/test/a", "second", { "x-hayloft-modified": String(+older) });
  const asked = [
    { "if-modified-since": newer.toUTCString() },
    { "if-modified-since": older.toUTCString() },
    { "if-modified-since": new Date().toUTCString() },
    { "if-unmodified-since": newer.toUTCString() },
    { "if-range": older.toUTCString(), range: "bytes=0-1" },
  ];
  const answers = [];
  for (const headers of asked) answers.push(await look(cache, "a", headers));
  expect(answers).toEqual(["miss second", 304, 304, 412, "hit second"]);
});

test("a change behind its back shows within --max-stale, and it stays within --size", async () => {
  const store = await serve(tempDir());
  const cache = await cacheOf("--peers", store.url, "--max-stale", "1s", "--size", "1MiB");
  for (const name of ["deleted", "overwritten"]) {
    await store.put(`/blobs/test/${name}`, "old");
    await look(cache, name);
  }
  await store.fetch("/blobs/test/deleted", { method: "DELETE" });
  await store.put("/blobs/test/overwritten", "new");
  await Bun.sleep(1000);
  expect([await look(cache, "deleted"), await look(cache, "overwritten")]).toEqual([404, "miss new"]);
  for (let at = 0; at < 40; at++) {
    await store.put(`/blobs/test/n${at}`, Buffer.alloc(100_000));
    await look(cache, `n${at}`);
  }
  expect((await cache.status()).bytes).toBeWithin(900_000, 2 ** 20);
});

test("a blob that it holds still takes its cookie and a token", async () => {
  const file = `${tempDir()}/token`;
  writeFileSync(file, "a-long-enough-secret");
  const store = await serve(tempDir(), ["--token-file", file]);
  const cache = await cacheOf("--peers", store.url, "--token-file", file);
  const auth = { authorization: "Bearer a-long-enough-secret" };
  expect((await cache.put("/blobs/test/a", "x")).status).toBe(401);
  await cache.put("/blobs/test/a?cookie=breadcrumb", "x", auth);
  expect([await lookTwice(cache, "a", auth), await lookTwice(cache, "a?cookie=breadcrumb")]).toEqual([
    "hit x",
    "hit x",
  ]);
  expect([
    await look(cache, "a"),
    await look(cache, "a", { authorization: "Bearer no" }),
    await look(cache, "a?cookie=no"),
  ]).toEqual([401, 401, 404]);
  expect((await cache.fetch("/status")).status).toBe(401);
});

test("misses that come together in one thread make one fetch", async () => {
  const answering = Promise.withResolvers();
  let fetches = 0;
  const fetch = async ({ url }) => {
    if (!url.includes("/blobs/")) return new Response(null, { status: 404 });
    fetches++;
    await answering.promise;
    return new Response("x");
  };
  using store = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch });
  const cache = await cacheOf("--peers", store.url.origin, "--threads", 1);
  const looks = Array.from({ length: 20 }, () => look(cache, "a"));
  await Bun.sleep(500);
  answering.resolve();
  expect([new Set(await Promise.all(looks)), fetches]).toEqual([new Set(["miss x"]), 1]);
});

test.if(has("etcd"))(
  "caches find the stores and each other in etcd, share the keys, and outlive a store and each other",
  async () => {
    const cluster = await RealCluster.plan({ etcd: await Etcd.start() });
    await cluster.steer("init", "--groups", 4);
    await cluster.startAll();
    const caches = await Promise.all([0, 1].map(() => cacheOf(...cluster.etcdFlags, "--max-stale", "1h")));
    for (const cache of caches) await eventually(async () => (await cache.status()).caches.length === 2);
    const names = Array.from({ length: 30 }, (_, at) => `n${at}`);
    for (const name of names) {
      await caches[0].put(`/blobs/test/${name}`, name);
      expect([await look(caches[0], name), await look(caches[1], name)]).toEqual([`miss ${name}`, `hit ${name}`]);
    }
    const held = await Promise.all(caches.map(async (cache) => (await cache.status()).blobs));
    expect([held[0] + held[1], Math.min(...held) > 0]).toEqual([30, true]);
    await Promise.all([caches[1].stop("SIGKILL"), cluster.stop(0, "SIGKILL")]);
    for (const name of names) expect(await look(caches[0], name)).toEndWith(name);
  },
);

test("a cache with a token does not open a store that has none, whichever starts first", async () => {
  const [file, listen] = [`${tempDir()}/token`, `127.0.0.1:${await freePort()}`];
  writeFileSync(file, "a-long-enough-secret");
  const flags = ["--peers", `http://${listen}`, "--token-file", file];
  const cache = await cacheOf(...flags);
  await serve(tempDir(), [], { listen });
  await eventually(() => cache.log.includes("has no token"));
  expect((await cache.put("/blobs/test/a", "x")).status).toBe(503);
  await expect(cacheOf(...flags)).rejects.toThrow("has no token");
});
