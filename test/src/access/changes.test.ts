/** A change of keys or policies reaches every host, thread and cache. */
import { afterAll, expect, test } from "bun:test";
import { ADMIN_TOKEN, bearer, createKey, deleteKey, putPolicy, statement, statusOf } from "../../support/keys.ts";
import { cleanUp, eventually, serve } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { codeOf, s3Flags, s3UrlOf, sdkFor } from "../../support/s3.ts";

afterAll(cleanUp);

const PATH = "/blobs/own/a";
/** Each has a connection of its own, so that they spread over the threads. */
const statusesOn = async (fronts, token, headers) =>
  new Set(
    await Promise.all(
      fronts.flatMap((front) => [0, 1, 2, 3].map(() => statusOf(front, PATH, token, { keepalive: false, headers }))),
    ),
  );
const untilCached = (cache, token) =>
  eventually(
    async () => (await cache.fetch(PATH, { headers: bearer(token) })).headers.get("x-hayloft-cache") === "hit",
    "a hit",
  );

test("in a cluster with caches", async () => {
  await using cluster = await RealCluster.start({
    token: ADMIN_TOKEN,
    flags: ["--groups", 4, "--threads", 2, ...s3Flags()],
  });
  const hosts = cluster.servers;
  const cacheWith = (flags) =>
    serve(undefined, ["--peers", cluster.urls.join(), "--max-stale", "1h", ...flags], { command: "cache" });
  const [cache, tokenless] = await Promise.all([cacheWith(cluster.tokenFlags), cacheWith([])]);
  await statusOf(hosts[0], PATH, ADMIN_TOKEN, { method: "PUT", body: "x" });

  // Keys that are created through different hosts at once are all kept, and each works everywhere at once.
  const keys = await Promise.all(
    [0, 1, 2, 3, 4, 5].map((at) => createKey(hosts[at % 3], `app${at}`, { read: ["own"] })),
  );
  for (const { token } of keys) expect(await statusesOn([...hosts, cache], token)).toEqual(new Set([200]));
  const fresh = await createKey(hosts[0], "fresh", { admin: true });
  const elsewhere = sdkFor(s3UrlOf(hosts[1]), { credentials: fresh.credentials });
  expect(await codeOf(elsewhere.headObject({ Bucket: "own", Key: "a" }))).toBe("success");
  expect([await statusOf(cache, "/status", fresh.token), await statusOf(cache, "/status", keys[0].token)]).toEqual([
    200, 403,
  ]);

  // A deleted key ends at once on its own host, and within two seconds on the others, even on one that was paused meanwhile.
  await untilCached(cache, keys[0].token);
  hosts[2].child.kill("SIGSTOP");
  await deleteKey(hosts[0], "app0");
  expect(await statusesOn([hosts[0]], keys[0].token)).toEqual(new Set([401]));
  await Bun.sleep(2000);
  hosts[2].child.kill("SIGCONT");
  expect(await statusesOn(hosts, keys[0].token)).toEqual(new Set([401]));
  const until = (fronts, token, status) =>
    eventually(async () => Bun.deepEquals(await statusesOn(fronts, token), new Set([status])), `${status} everywhere`);
  await until([cache, tokenless], keys[0].token, 401);

  // A cache drops what a key's expiry or a new Deny has closed.
  const brief = await createKey(hosts[0], "brief", { read: ["own"], expires: "2s" });
  await until([cache], brief.token, 401);
  await untilCached(cache, keys[1].token);
  await putPolicy(hosts[1], "own", statement("Deny", "app1", "s3:GetObject", "own/*"));
  await until([...hosts, cache], keys[1].token, 403);

  // Conditions are about the cache's client, which nobody else can claim to be.
  const Condition = { IpAddress: { "aws:SourceIp": "127.0.0.0/8" }, StringEquals: { "aws:Referer": "ours" } };
  await putPolicy(hosts[1], "own", statement("Allow", "*", "s3:GetObject", "own/*", Condition));
  await Bun.sleep(2000);
  expect(await statusesOn([...hosts, cache], undefined, { referer: "ours" })).toEqual(new Set([200]));
  expect(await statusesOn([cache], undefined, { referer: "theirs" })).toEqual(new Set([401]));
  expect(await statusesOn([tokenless], undefined, { referer: "ours" })).toEqual(new Set([401]));
  const claim = { referer: "ours", "x-hayloft-client": "127.0.0.1 plain forged" };
  expect(await statusesOn([hosts[0], cache], undefined, claim)).toEqual(new Set([401]));

  // A key can be deleted while a host is down, even through one that has restarted since, and stays deleted when that returns.
  await Promise.all([cluster.stop(2), cluster.stop(1)]);
  await cluster.start(1);
  await eventually(() =>
    deleteKey(hosts[1], "app2").then(
      () => true,
      (error) => expect(error.message).toContain("503"),
    ),
  );
  await cluster.start(2);
  await until(hosts, keys[2].token, 401);
  await until(hosts, keys[3].token, 200);
});
