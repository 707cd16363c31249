/** Real hosts with a real etcd. */
import { afterEach, expect, test } from "bun:test";
import { existsSync, writeFileSync } from "node:fs";
import { Etcd } from "../../../support/etcd.ts";
import { cleanUp, eventually, fingerprint, hayloft, run, tempDir } from "../../../support/processes.ts";
import { has } from "../../../support/programs.ts";
import { RealCluster } from "../../../support/real-cluster.ts";
import { SteadyLoad } from "../../../support/steady-load.ts";

afterEach(cleanUp);

async function founded(size, groups, flags = []) {
  const etcd = await Etcd.start();
  const cluster = await RealCluster.plan({ size, flags, etcd });
  expect((await cluster.steer("init", "--groups", groups)).status).toBe(0);
  await Promise.all([0, 1, 2].map((index) => cluster.start(index)));
  await cluster.atRest();
  await cluster.settle();
  return { etcd, cluster };
}

const memberIn = ({ members }, url) => members.find((member) => member.url === url);

function versionsIn(dir) {
  const files = existsSync(`${dir}/groups`) ? fingerprint(`${dir}/groups`) : {};
  return Object.entries(files).filter(([path]) => !path.endsWith("global_version"));
}

test.if(has("etcd"))("under load it grows to five, drains one, loses one for good, and does without etcd", async () => {
  const { etcd, cluster } = await founded(5, 10, ["--evacuate-after", "2s", "--merge-files", 40]);
  const { urls } = cluster;
  const load = new SteadyLoad(cluster, [0, 1]);
  await load.progress();

  await Promise.all([3, 4].map((index) => cluster.start(index)));
  const grown = await cluster.atRest(({ members }) => members.length === 5);
  expect(grown.members.map(({ groups }) => groups)).toEqual([6, 6, 6, 6, 6]);

  const preview = await cluster.steer("drain", urls[2], "--dry-run");
  expect([
    preview.moves.filter(({ from }) => from === urls[2]).length,
    memberIn(await cluster.steer("show"), urls[2]).mode,
  ]).toEqual([6, "active"]);
  await cluster.steer("drain", urls[2]);
  // A host is drained only once it has also confirmed that it holds no shards.
  await cluster.atRest((shown) => memberIn(shown, urls[2]).groups === 0 && !memberIn(shown, urls[2]).has_shards);
  await eventually(() => Bun.spawnSync(["ls", `${cluster.dirs[2]}/groups`]).stdout.length === 0, "its copies to go");
  expect((await cluster.steer("remove", urls[2])).mode).toBe("removed");
  await cluster.stop(2);
  await load.progress();

  await cluster.stop(3, "SIGKILL");
  await cluster.atRest((shown) => memberIn(shown, urls[3]).groups === 0);
  // It is "leaving" until the others have confirmed that it holds no shards.
  expect((await cluster.steer("remove", urls[3])).mode).toBeOneOf(["leaving", "removed"]);
  await cluster.atRest((shown) => memberIn(shown, urls[3]) === undefined);

  await etcd.stop();
  await load.progress();
  await cluster.stop(4);
  await cluster.start(4);
  expect([await cluster.put(4, "without-etcd", "x"), await cluster.get(4, "without-etcd")]).toEqual([201, "x"]);
  expect((await cluster.steer("drain", urls[4])).error).toContain("cannot be reached");
  await etcd.resume();
  await eventually(async () => (await cluster.steer("show")).members.every(({ up }) => up));

  await load.stop();
  for (const index of [0, 1, 4]) await load.checkAll(index);
  expect((await cluster.ask(0, "merge")).ok).toBe(true);
  await cluster.settle();
  await Promise.all([0, 1, 4].map((index) => cluster.stop(index)));
  const [first, ...others] = [0, 1, 4].map((index) => versionsIn(cluster.dirs[index]));
  expect([first.length, ...others]).toEqual([10 * 18, first, first]);
});

test.if(has("etcd"))(
  "a change that would cost a majority is refused, and a read-only host gets no new blobs",
  async () => {
    const { cluster } = await founded(4, 4);
    const { urls } = cluster;
    expect((await cluster.steer("drain", urls[0])).error).toContain("Add a host first");
    expect((await cluster.steer("init")).error).toContain("already holds");
    expect((await cluster.steer("read-only", urls[2])).mode).toBe("read-only");
    expect((await cluster.steer("read-only", urls[1])).error).toContain("without a majority");
    await eventually(async () => memberIn(await cluster.status(0), urls[2]).mode === "read-only");
    expect([await cluster.put(0, "a", "x"), await cluster.get(2, "a")]).toEqual([201, "x"]);
    expect((await cluster.status(2)).hot_blobs).toBe(0);
    await cluster.steer("activate", urls[2]);
    await eventually(async () => (await cluster.status(2)).hot_blobs === 1);

    await cluster.stop(1);
    await cluster.start(1, ["--reserve", "1000TB"]);
    const marked = await cluster.atRest((shown) => memberIn(shown, urls[1]).mode === "failing");
    expect([memberIn(marked, urls[1]).problem, await cluster.put(1, "b", "y")]).toEqual([
      expect.stringContaining("full"),
      201,
    ]);
  },
);

test.if(has("etcd"))("a cluster moves from --peers to etcd a host at a time, and copies nothing", async () => {
  const cluster = await RealCluster.start({ size: 4 });
  for (let at = 0; at < 40; at++) await cluster.put(0, `n${at}`, `body ${at}`);
  await cluster.ask(0, "merge");
  const before = cluster.dirs.map(versionsIn);
  cluster.etcdFlags = ["--etcd", (await Etcd.start()).url];
  for (const index of cluster.urls.keys()) {
    await cluster.stop(index);
    await cluster.start(index);
    expect(await cluster.get(index, "n7")).toBe("body 7");
  }
  await cluster.atRest(({ members }) => members.every(({ up, capacity_bytes: bytes }) => up && bytes > 0));
  expect(cluster.dirs.map(versionsIn)).toEqual(before);
  expect(cluster.servers.filter(({ log }) => log.includes("Refilled"))).toEqual([]);
});

test.if(has("etcd", "openssl"))("etcd's TLS and passwords work, and a wrong one is named", async () => {
  const dir = tempDir();
  const [cert, key] = [`${dir}/cert.pem`, `${dir}/key.pem`];
  const subject = ["-subj", "/O=test", "-addext", "subjectAltName=IP:127.0.0.1"];
  await run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", cert, ...subject]);
  const etcd = await Etcd.start({ cert, key });
  await etcd.call("auth/user/add", { name: "root", password: "sesame" });
  await etcd.call("auth/role/add", { name: "root" });
  await etcd.call("auth/user/grant", { user: "root", role: "root" });
  expect((await etcd.call("auth/enable", {})).status).toBe(200);
  writeFileSync(`${dir}/right`, "\ufeff sesame\r\n");
  writeFileSync(`${dir}/wrong`, "barley");

  const trust = ["--etcd", etcd.url, "--etcd-ca", cert];
  const tls = [...trust, "--etcd-cert", cert, "--etcd-key", key];
  const user = (file) => ["--etcd-user", "root", "--etcd-password-file", `${dir}/${file}`];
  const refusals = [
    [["--etcd", etcd.url], "--etcd-c"],
    [trust, "--etcd-cert"],
    [tls, "--etcd-user"],
    [[...tls, ...user("wrong")], "--etcd-password-file"],
  ];
  for (const [flags, hint] of refusals) expect((await hayloft(["cluster", "init", ...flags])).stderr).toContain(hint);

  const cluster = await RealCluster.plan({ flags: [] });
  cluster.etcdFlags = [...tls, ...user("right")];
  await cluster.steer("init", "--groups", 2);
  await cluster.startAll();
  await etcd.stop();
  await etcd.resume();
  await cluster.steer("read-only", cluster.urls[0]);
  await eventually(async () => (await cluster.status(1)).members.some(({ mode }) => mode === "read-only"));
  expect(await cluster.put(0, "a", "x")).toBe(201);
});
