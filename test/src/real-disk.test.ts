/** What the crashable disk models, confirmed on ext4. Without root these tests are reported as skipped. */
import { describe, expect, test } from "bun:test";
import { readFileSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { hasLoopDisks, makeLoopDisk } from "../support/loop-disk.ts";
import { eventually, filesUnder, hayloft, hayloftJson, serve } from "../support/processes.ts";
import { expectProblem } from "../support/requests.ts";

const bodyOf = (name, size = 3000) => name.padEnd(size, name);

describe.if(hasLoopDisks)("on a real disk", () => {
  test("power cuts under writes, deletes and merges lose nothing that was acknowledged", async () => {
    const disk = await makeLoopDisk("512M");
    const expected = new Map();
    try {
      for (let life = 0; ; life++) {
        const server = await serve(`${disk.dir}/new/data`, ["--groups", 4, "--merge-files", 100]);
        for (const [name, body] of expected) {
          const response = await server.fetch(`/blobs/test/${name}`);
          expect(response.status === 404 ? undefined : await response.text()).toBe(body);
        }
        expect((await hayloftJson("verify", "--server", server.url)).ok).toBe(true);
        if (life === 4) return void (await server.stop());

        const write = async (_, writer) => {
          for (let at = 0; at < 2000; at++) {
            const isDelete = at % 4 === 3;
            const name = `${life}-${writer}-${isDelete ? at - 2 : at}`;
            const body = isDelete ? undefined : bodyOf(name);
            expected.delete(name);
            const response = await server
              .fetch(`/blobs/test/${name}`, { method: isDelete ? "DELETE" : "PUT", body })
              .catch(() => {});
            if (!response?.ok) return;
            expected.set(name, body);
          }
        };
        const before = expected.size;
        const writers = Array.from({ length: 8 }, write);
        await eventually(() => (life === 0 ? expected.size > before + 20 : server.log.includes("Merged")));
        // A real cut stops the process too. Left running, it can see a sync succeed that the shutdown has spoiled.
        server.child.kill("SIGSTOP");
        await eventually(() => /\) T /.test(readFileSync(`/proc/${server.child.pid}/stat`, "utf8")));
        disk.cutPower();
        await server.stop("SIGKILL");
        await Promise.all(writers);
        await disk.boot();
      }
    } finally {
      await disk.remove();
    }
  });

  test("a full disk answers 507, serves reads, restarts, and takes writes again once there is room", async () => {
    const disk = await makeLoopDisk("64M");
    try {
      writeFileSync(`${disk.dir}/ballast`, Buffer.alloc(35_000_000));
      let server = await serve(`${disk.dir}/data`, ["--groups", 1]);
      const stored = [];
      const putNext = (size) => server.put(`/blobs/test/n${stored.length}`, bodyOf(`n${stored.length}`, size));
      for (const size of [500_000, 3000]) while ((await putNext(size)).status === 201) stored.push(size);
      const expectAll = async () => {
        for (const [at, size] of stored.entries())
          expect(await (await server.fetch(`/blobs/test/n${at}`)).text()).toBe(bodyOf(`n${at}`, size));
      };
      await expectProblem(putNext(500_000), 507, "full");
      await expectAll();
      await server.stop("SIGKILL");
      server = await serve(server.data);
      await expectAll();

      // How much fits depends on when the host last measured its disk, so leave room for half of whatever did.
      const { bavail, bsize } = statfsSync(disk.dir);
      const storedBytes = stored.reduce((sum, size) => sum + size);
      writeFileSync(`${disk.dir}/ballast`, Buffer.alloc(35_000_000 + bavail * bsize - Math.floor(storedBytes / 2)));
      expect(await hayloft(["merge", "--server", server.url])).toMatchObject({
        status: 1,
        stdout: expect.stringContaining("no space"),
      });
      expect(filesUnder(`${server.data}/groups`)).toEqual([]);
      await expectAll();

      rmSync(`${disk.dir}/ballast`);
      await eventually(async () => (await putNext(500_000)).status === 201);
      expect((await hayloftJson("merge", "--server", server.url)).ok).toBe(true);
      await expectAll();
      expect(await server.stop()).toBe(0);
    } finally {
      await disk.remove();
    }
  });
});
