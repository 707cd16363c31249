import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { mkdirSync, renameSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { eventually, fingerprint, hayloft, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";

const STALLED = ["--fallback-rate", "1B"];

function treeOf(files) {
  const root = `${tempDir()}/tree`;
  for (const [path, body] of Object.entries(files)) {
    mkdirSync(dirname(`${root}/${path}`), { recursive: true });
    writeFileSync(`${root}/${path}`, body);
  }
  return root;
}

async function get(server, name) {
  const response = await server.fetch(`/blobs/test/${name}`);
  return response.ok ? response.text() : response.status;
}

const remove = (server, name, headers) => server.fetch(`/blobs/test/${name}`, { method: "DELETE", headers });
const names = async (server, query = "") =>
  (await (await server.fetch(`/blobs/test?${query}`)).json()).blobs.map(({ name }) => name);
const done = (server) =>
  eventually(async () => (await server.status()).migrations[0].state === "done", "the migration");

test("what is deleted, overwritten or expired never comes back: not after a merge, a start without the flag, or the move", async () => {
  const kinds = ["deleted", "deleted-offstage", "expiring", "kept", "overwritten", "sub/é", "twice"];
  const root = treeOf(Object.fromEntries(kinds.map((name) => [name, `old ${name}`])));
  const before = fingerprint(root);
  const flags = ["--fallback-dir", `test=${root}`];
  let server = await serve(tempDir(), [...flags, ...STALLED]);
  expect([await get(server, "sub/é"), await names(server), await names(server, "prefix=sub")]).toEqual([
    "old sub/é",
    kinds,
    ["sub/é"],
  ]);
  const { headers } = await server.fetch("/blobs/test/kept", { method: "HEAD" });
  expect((await server.put("/blobs/test/kept", "x", { "if-none-match": "*" })).status).toBe(412);
  expect((await remove(server, "kept", { "if-match": '"other"' })).status).toBe(412);
  expect(
    (await server.put("/blobs/test/overwritten", "new", { "if-match": `"${Bun.MD5.hash("old overwritten", "hex")}"` }))
      .status,
  ).toBe(201);
  await server.put("/blobs/test/twice", "new");
  await server.put("/blobs/test/expiring", "new", { "x-hayloft-ttl": "1" });
  for (const name of ["deleted", "twice"]) await remove(server, name);
  await eventually(async () => (await get(server, "expiring")) !== "new");
  await server.stop();
  server = await serve(server.data);
  await remove(server, "deleted-offstage");
  await hayloftJson("merge", "--server", server.url);
  await server.stop();

  for (const more of [STALLED, []]) {
    server = await serve(server.data, [...flags, ...more]);
    if (more.length === 0) await done(server);
    expect(await Promise.all(kinds.map((name) => get(server, name)))).toEqual([
      404,
      404,
      404,
      "old kept",
      "new",
      "old sub/é",
      404,
    ]);
    expect(await names(server)).toEqual(["kept", "overwritten", "sub/é"]);
    await server.stop();
  }
  server = await serve(server.data);
  expect((await server.fetch("/blobs/test/kept")).headers.get("etag")).toBe(headers.get("etag"));
  expect([(await server.status()).problems, fingerprint(root)]).toEqual([[], before]);
  await server.stop();
});

test("no name reaches outside the tree, and a tree that has gone is no empty one", async () => {
  const root = treeOf({ "a/file": "inside", "../secret": "outside", "../tree2/secret": "outside" });
  for (const [name, to] of Object.entries({ out: "../secret", up: "..", near: "../tree2/secret", in: "a/file" }))
    symlinkSync(to, `${root}/${name}`);
  const server = await serve(tempDir(), ["--fallback-dir", `test=${root}`, ...STALLED]);
  for (const name of [
    "..%2Fsecret",
    "a%2F..%2F..%2Fsecret",
    `${encodeURIComponent(dirname(root))}%2Fsecret`,
    "out",
    "up/secret",
    "near",
    "a",
    "a%2F%2Ffile",
    "a/file%00",
  ])
    expect([name, await get(server, name)]).toEqual([name, 404]);
  expect([await get(server, "in"), await names(server)]).toEqual(["inside", ["a/file", "in"]]);
  renameSync(root, `${root}-away`);
  expect(await get(server, "a/file")).toBe(500);
  await server.stop();
  const { status, stderr } = await hayloft([
    "serve",
    "--data",
    `${root}-away/store`,
    "--fallback-dir",
    `test=${root}-away`,
  ]);
  expect([status, stderr]).toEqual([2, expect.stringContaining("within the old tree")]);
});

test("the move resumes after a kill, takes large files, and names those that cannot be blobs", async () => {
  const files = Object.fromEntries(Array.from({ length: 300 }, (_, at) => [`d${at % 7}/f${at}`, `body ${at}`]));
  const large = randomBytes(17 * 2 ** 20)
    .toString("hex")
    .slice(0, 17 * 2 ** 20);
  const root = treeOf({ ...files, large, larger: `${large}x` });
  writeFileSync(Buffer.concat([Buffer.from(`${root}/bad`), Buffer.from([0xff])]), "x");
  let server = await serve(tempDir(), ["--fallback-dir", `test=${root}`, "--fallback-rate", "200KB"]);
  expect((await get(server, "large")) === large).toBe(true);
  await eventually(async () => (await server.status()).migrations[0].moved > 0);
  await server.stop("SIGKILL");
  server = await serve(server.data, ["--fallback-dir", `test=${root}`, ...STALLED]);
  expect((await server.status()).migrations[0]).toMatchObject({ state: "running", at: expect.stringMatching(/^d\d/) });
  await server.stop();
  expect(
    (await hayloftJson("export", `${tempDir()}/a.tar`, "--bucket", "test", "--data", server.data)).omissions,
  ).toMatchObject([{ reason: expect.stringContaining("not all moved in") }]);
  renameSync(root, `${root}.away`);
  mkdirSync(root);
  server = await serve(server.data, ["--fallback-dir", `test=${root}`, "--reserve", "100TB"]);
  expect([await get(server, "larger"), (await remove(server, "none")).status]).toEqual([500, 204]);
  await server.stop();
  server = await serve(server.data, ["--fallback-dir", `test=${root}`]);
  await eventually(async () => (await server.status()).problems.length > 0);
  await server.stop();
  renameSync(`${root}.away`, root);
  server = await serve(server.data, ["--fallback-dir", `test=${root}`]);
  await done(server);
  expect((await server.status()).problems).toEqual([expect.stringContaining("cannot be a blob's: 1")]);
  await server.stop();
  server = await serve(server.data);
  for (const [name, body] of Object.entries({ ...files, larger: `${large}x` }))
    expect((await get(server, name)) === body).toBe(true);
  await server.stop();
});

test("in a cluster, the move never beats a write or a delete through another host", async () => {
  const all = Array.from({ length: 600 }, (_, at) => `f${String(at).padStart(3, "0")}`);
  const root = treeOf(Object.fromEntries(all.map((name) => [name, "old"])));
  const cluster = await RealCluster.start({
    flags: ["--groups", 4, "--fallback-dir", `test=${root}`, "--fallback-rate", "1MB", "--merge-files", 60],
  });
  const wanted = all.map((_, at) => ["old", "new", 404][at % 3]);
  await Promise.all(
    [0, 1, 2].map(async (host) => {
      for (const [at, name] of all.entries()) {
        if (Math.floor(at / 3) % 3 !== host || wanted[at] === "old") continue;
        expect(
          wanted[at] === 404
            ? (await remove(cluster.servers[host], name)).status
            : await cluster.put(host, name, "new"),
        ).toBeLessThan(300);
      }
    }),
  );
  await done(cluster.servers[1]);
  await cluster.ask(0, "merge");
  expect(await Promise.all(all.map((name, at) => cluster.get(at % 2, name)))).toEqual(wanted);
  await cluster.stopAll();
});
