/** A cache keeps its promises across its threads. The kernel spreads connections over them, so each test opens many. */
import { afterEach, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { History } from "../../support/history.ts";
import { cleanUp, eventually, serve, tempDir } from "../../support/processes.ts";
import { Random } from "../../support/random.ts";

afterEach(cleanUp);

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, at) => make(at)));
const cacheOf = (url, ...flags) =>
  serve(undefined, ["--peers", url, "--threads", 4, "--max-stale", "1h", ...flags], { command: "cache" });

/** Reads a blob on a new connection. */
async function look(cache, name, headers) {
  const response = await cache.fetch(`/blobs/test/${name}`, { headers, keepalive: false });
  const text = await response.text();
  return response.ok ? `${response.headers.get("x-hayloft-cache")} ${text}` : response.status;
}

const lookEverywhere = async (...args) => [...new Set(await times(32, () => look(...args)))];

test("reads agree with the history of writes, while blobs are overwritten, deleted and evicted", async () => {
  const store = await serve(tempDir(), ["--groups", 2, "--threads", 1]);
  const cache = await cacheOf(store.url, "--size", "3MiB");
  const [history, random] = [new History(), new Random(1)];
  const pickName = () => `n${random.below(1 + random.below(48))}`;
  let writesLeft = 400;
  const write = async () => {
    const name = pickName();
    const body = random.chance(0.1) ? undefined : `${name} ${random.hex(8)} `.repeat(random.pick([1, 5000, 27_000]));
    const { acknowledged } = history.begin(name, body);
    const response = await cache.fetch(`/blobs/test/${name}`, { method: body ? "PUT" : "DELETE", body });
    expect(response.ok).toBe(true);
    acknowledged();
  };
  let reads = 0;
  const read = async () => {
    const [name, began] = [pickName(), history.now()];
    const response = await cache.fetch(`/blobs/test/${name}`);
    const text = await response.text();
    history.check(name, response.status === 404 ? undefined : text, began, "A read");
    reads++;
  };
  await times(32, async (at) => {
    if (at < 8) while (writesLeft-- > 0) await write();
    else while (writesLeft > 0) await read();
  });
  const { bytes, requests } = await cache.status();
  expect([requests.hits + requests.shared + requests.fetches >= reads, requests.passed]).toEqual([true, 400]);
  expect(requests.hits).toBeGreaterThan(reads / 20);
  expect(bytes).toBeLessThan(3 * 2 ** 20);
});

test("a write outdates the fetches of every thread, and misses that come together make one fetch in each", async () => {
  const answering = Promise.withResolvers();
  let [body, fetches] = ["old", 0];
  const fetch = async (request) => {
    if (!request.url.includes("/blobs/")) return new Response();
    if (request.method === "PUT") body = await request.text();
    else fetches++;
    const found = body;
    if (found === "old") await answering.promise;
    return new Response(found, { headers: { "x-hayloft-tier": "hot", etag: `"${found}"` } });
  };
  using store = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch });
  const cache = await cacheOf(store.url.origin);
  const early = times(64, () => look(cache, "a"));
  await eventually(() => fetches >= 4, "a fetch from each thread");
  await Bun.sleep(200);
  expect(fetches).toBe(4);
  await cache.put("/blobs/test/a", "new");
  expect(await lookEverywhere(cache, "a", { via: "1.1 cdn" })).toEqual(["miss new"]);
  answering.resolve();
  await early;
  expect(await look(cache, "a")).toEndWith("new");
});

test("one copy, its tokens and expiry, the counts, reloads and the access log are the whole process's", async () => {
  const [tokenFile, logFile] = [`${tempDir()}/token`, `${tempDir()}/access.log`];
  const [auth, nextAuth] = ["a-long-enough-secret", "another-long-secret"].map((token) => ({
    authorization: `Bearer ${token}`,
  }));
  writeFileSync(tokenFile, "a-long-enough-secret");
  const store = await serve(tempDir(), ["--groups", 2, "--threads", 1, "--token-file", tokenFile]);
  const cache = await cacheOf(store.url, "--size", "6GiB", "--token-file", tokenFile, "--access-log", logFile);
  await cache.put("/blobs/test/a", "x", auth);
  expect(await look(cache, "a", auth)).toBe("miss x");
  expect(await lookEverywhere(cache, "a", auth)).toEqual(["hit x"]);
  const { blobs, requests } = await (await cache.fetch("/status", { headers: auth })).json();
  expect([blobs, requests]).toEqual([1, { hits: 32, shared: 0, fetches: 1, forwarded: 0, passed: 1 }]);
  expect(await lookEverywhere(cache, "a", nextAuth)).toEqual([401]);

  await cache.put("/blobs/test/brief", "x", { ...auth, "x-hayloft-ttl": "2" });
  const expiredMs = Date.now() + 2010;
  expect([await look(cache, "brief", auth), await look(cache, "brief", auth)]).toEqual(["miss x", "hit x"]);

  writeFileSync(tokenFile, "another-long-secret");
  cache.child.kill("SIGHUP");
  await eventually(() => cache.log.includes("Reloaded."));
  for (const metrics of await times(16, () => cache.fetch("/metrics", { headers: nextAuth, keepalive: false })))
    expect(await metrics.text()).toMatch(/outcome="hits"} 33\n.*hayloft_log_lines_dropped_total 0\n/s);

  await Bun.sleep(expiredMs - Date.now());
  expect(await lookEverywhere(cache, "brief", auth)).toEqual([404]);
  expect(await cache.stop()).toBe(0);
  expect(readFileSync(logFile, "utf8").match(/\/blobs\/test\/a\b/g).length).toBe(66);
});
