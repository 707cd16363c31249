/** The binary on several directories, and on small real disks. */
import { describe, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { chmodSync, chownSync, copyFileSync, mkdirSync, readdirSync, rmSync, statSync } from "node:fs";
import { hasLoopDisks, makeLoopDisk } from "../support/loop-disk.ts";
import { BINARY, eventually, filesUnder, hayloft, hayloftJson, run, serve, tempDir } from "../support/processes.ts";
import { has } from "../support/programs.ts";
import { RealCluster } from "../support/real-cluster.ts";

const NAMES = Array.from({ length: 60 }, (_, at) => `blob-${at}`);
const sharesOf = async (server) => (await server.status()).disks.map(({ groups }) => groups);
const readAll = (server) =>
  Promise.all(
    NAMES.map((name) =>
      server.fetch(`/blobs/test/${name}`).then((response) => (response.ok ? response.text() : response.status)),
    ),
  );

async function fill(server) {
  for (const [at, name] of NAMES.entries()) {
    if (at === 30) await hayloftJson("merge", "--server", server.url);
    await server.put(`/blobs/test/${name}`, name);
  }
}

test("a disk that is added takes its share, and an empty mount point is named and left alone", async () => {
  const dirs = [tempDir(), tempDir(), `${tempDir()}/new`];
  let server = await serve(dirs.slice(0, 2), ["--groups", 12]);
  await fill(server);
  await server.stop();
  server = await serve(dirs);
  await eventually(async () => String(await sharesOf(server)) === "4,4,4");
  expect(await readAll(server)).toEqual(NAMES);
  await server.stop();

  await run(["mv", dirs[1], `${dirs[2]}-away`]);
  mkdirSync(dirs[1]);
  server = await serve(dirs);
  const answers = await readAll(server);
  expect([answers.includes(500), answers.every((answer, at) => answer === 500 || answer === NAMES[at])]).toEqual([
    true,
    true,
  ]);
  const { stdout, status } = await hayloft(["status", "--server", server.url]);
  expect([status, readdirSync(dirs[1])]).toEqual([1, []]);
  expect(stdout).toMatch(new RegExp(`${dirs[1]} is missing.*Next +Mount ${dirs[1]}`, "s"));
  await server.stop();
  expect((await hayloftJson("verify", "--data", dirs[0], "--data", dirs[2], "--data", `${dirs[2]}-away`)).ok).toBe(
    true,
  );
});

test("in a cluster, the groups of a disk that goes are served by replicas and refilled", async () => {
  const cluster = await RealCluster.plan({ flags: ["--groups", 6] });
  const second = tempDir();
  cluster.dirs[0] = [cluster.dirs[0], second];
  await cluster.startAll();
  await fill(cluster.servers[0]);
  await cluster.settle();
  rmSync(second, { recursive: true });
  await eventually(async () => String(await sharesOf(cluster.servers[0])) === "6,0");
  expect(await readAll(cluster.servers[0])).toEqual(NAMES);
  await cluster.settle();
  expect((await cluster.ask(0, "recover", "--forget-disk", second)).ok).toBe(true);
  await cluster.stop(0);
  await cluster.start(0);
  await eventually(async () => String(await sharesOf(cluster.servers[0])) === "3,3");
  await cluster.stop(1);
  expect(await readAll(cluster.servers[0])).toEqual(NAMES);
  await cluster.stopAll();
});

test("a deleted blob's space comes back while its volume stays", async () => {
  const server = await serve(tempDir());
  for (const name of ["a", "b", "c"]) await server.put(`/blobs/test/${name}`, randomBytes(2 ** 21));
  const [volume] = filesUnder(server.data).filter((path) => path.endsWith(".volume"));
  await server.put("/blobs/test/d", "so that the delete needs no new extent");
  const before = statSync(volume).blocks * 512;
  await server.fetch("/blobs/test/b", { method: "DELETE" });
  await eventually(() => statSync(volume).blocks * 512 < before - 2_000_000);
  expect((await hayloftJson("verify", "--server", server.url)).ok).toBe(true);
  expect((await hayloftJson("inspect", volume)).counts).toEqual({ needles: 5, deletes: 1, hollow: 1, damaged: 0 });
  await server.stop();
});

describe.if(hasLoopDisks)("on a small real disk", () => {
  test.each([
    [3000, 64, false],
    [3000, 64, true],
    [200_000, 2, false],
  ])(
    "full of blobs of %i B in %i groups, merged: %p, deletes and a merge make room",
    async (bytes, groups, isMerged) => {
      const disk = await makeLoopDisk("64M");
      const server = await serve(`${disk.dir}/data`, ["--groups", groups]);
      try {
        const body = randomBytes(bytes);
        const stored = [];
        const each = (names, action) =>
          Promise.all(
            Array.from({ length: 8 }, async (_, lane) => {
              for (let at = lane; at < names.length; at += 8) await action(names[at]);
            }),
          );
        for (let round = 0, isFull = false; !isFull; round++) {
          await each(
            Array.from({ length: 32 }, (_, at) => `${round}-${at}`),
            async (name) => {
              const { status } = await server.put(`/blobs/test/${name}`, body);
              if (status === 201) stored.push(name);
              else isFull = true;
              expect([201, 507]).toContain(status);
            },
          );
        }
        expect(stored.length * bytes).toBeGreaterThan(20e6);
        if (isMerged) expect(await hayloftJson("merge", "--server", server.url)).toMatchObject({ ok: true });
        const [gone, kept] = [0, 1].map((half) => stored.filter((_, at) => at % 2 === half));
        await each(gone, async (name) =>
          expect((await server.fetch(`/blobs/test/${name}`, { method: "DELETE" })).status).toBe(204),
        );
        expect(await hayloftJson("merge", "--server", server.url)).toMatchObject({ ok: true });
        await each(gone.slice(0, gone.length / 4), async (name) =>
          expect((await server.put(`/blobs/test/${name}`, body)).status).toBe(201),
        );
        await each(kept, async (name) =>
          expect(body.equals(await (await server.fetch(`/blobs/test/${name}`)).bytes())).toBe(true),
        );
      } finally {
        await server.stop("SIGKILL");
        await disk.remove();
      }
    },
  );

  test("that dies under a running host, the other disk goes on", async () => {
    const disk = await makeLoopDisk("64M");
    const other = await makeLoopDisk("64M");
    const server = await serve([`${other.dir}/data`, `${disk.dir}/data`], ["--groups", 4]);
    try {
      await fill(server);
      disk.cutPower();
      await eventually(async () => (await server.status()).disks?.[1].state === "failed");
      const answers = await readAll(server);
      const puts = await Promise.all(
        NAMES.map(async (name) => (await server.put(`/blobs/test/${name}`, "new")).status),
      );
      expect(new Set(answers.map((answer, at) => `${answer === NAMES[at] || answer} ${puts[at]}`))).toEqual(
        new Set(["true 201", "500 500"]),
      );
      expect(await server.stop()).toBe(0);
    } finally {
      await server.stop("SIGKILL");
      await Promise.all([disk.remove(), other.remove()]);
    }
  });

  test.if(has("setpriv"))("an ordinary user runs the binary where the temporary directory is noexec", async () => {
    const dir = tempDir();
    chmodSync(dir, 0o755);
    copyFileSync(BINARY, `${dir}/hayloft`);
    for (const name of ["tmp", "data"]) mkdirSync(`${dir}/${name}`);
    chownSync(`${dir}/data`, 65534, 65534);
    expect((await run(["mount", "-t", "tmpfs", "-o", "noexec,mode=1777", "tmpfs", `${dir}/tmp`])).status).toBe(0);
    try {
      const prefix = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];
      for (const _ of ["new", "again"]) {
        const server = await serve(`${dir}/data`, [], {
          prefix,
          binary: `${dir}/hayloft`,
          env: { TMPDIR: `${dir}/tmp` },
        });
        await fill(server);
        expect([await readAll(server), await server.stop(), server.log.includes("rebuilt")]).toEqual([NAMES, 0, false]);
      }
    } finally {
      await run(["umount", "--lazy", `${dir}/tmp`]);
    }
  });
});
