/** A store on a read-only mount. Each mount exists only in the namespace of the process that is run on it. */
import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { BINARY, fingerprint, hayloftJson, run, serve, tempDir } from "../support/processes.ts";
import { has, noteSkip } from "../support/programs.ts";
import { RealCluster } from "../support/real-cluster.ts";
import { codeOf, serveS3 } from "../support/s3.ts";

const readOnly = (dir) => ["unshare", "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', dir];
const canMount = has("unshare", "mount") && (await run([...readOnly(tempDir()), "true"])).status === 0;
if (!canMount) noteSkip("Tests of read-only mounts were skipped. They need the right to mount.");

test.if(canMount)(
  "a crashed store with warm, merged and hot blobs is read on both APIs, and refuses every write",
  async () => {
    const root = tempDir();
    const data = [1, 2, 3].map((disk) => `${root}/${disk}`);
    const first = await serve(data, ["--groups", 3]);
    const bodies = new Map();
    const put = (name, body = randomBytes(3000)) => bodies.set(name, body) && first.put(`/blobs/test/${name}`, body);
    for (const name of ["warm", "deleted"]) await put(name);
    await Bun.sleep(1100);
    await hayloftJson("merge", "--server", first.url, "--warm-after", "1s", "--warm-code", "2+1");
    await put("merged");
    await hayloftJson("merge", "--server", first.url);
    await put("large", randomBytes(17 * 2 ** 20));
    await put("hot");
    await first.fetch("/blobs/test/deleted", { method: "DELETE" });
    bodies.delete("deleted");
    await first.stop("SIGKILL");
    const before = fingerprint(root);

    const server = await serveS3(data, [], { prefix: readOnly(root) });
    const { sdk } = server;
    for (const [Key, body] of bodies) {
      expect(body.equals(await (await server.fetch(`/blobs/test/${Key}`)).bytes())).toBe(true);
      expect(body.equals(await (await sdk.getObject({ Bucket: "test", Key })).Body.transformToByteArray())).toBe(true);
      expect((await sdk.headObject({ Bucket: "test", Key })).ContentLength).toBe(body.length);
    }
    const names = [...bodies.keys()].sort();
    expect((await server.fetch("/blobs/test/deleted", { method: "HEAD" })).status).toBe(404);
    expect((await (await server.fetch("/blobs/test")).json()).blobs.map(({ name }) => name)).toEqual(names);
    expect((await sdk.listObjectsV2({ Bucket: "test" })).Contents.map(({ Key }) => Key)).toEqual(names);
    expect(await hayloftJson("export", tempDir(), "--bucket", "test", "--server", server.url)).toMatchObject({
      ok: true,
      exported: 4,
    });
    expect(await hayloftJson("verify", "--server", server.url)).toMatchObject({ ok: true });

    const refusal = expect.stringContaining("read-only mount");
    for (const [method, body] of [["PUT", "x"], ["PUT", bodies.get("large")], ["DELETE"]])
      expect(await (await server.fetch("/blobs/test/warm", { method, body })).json()).toMatchObject({
        status: 403,
        detail: refusal,
      });
    const object = { Bucket: "test", Key: "hot" };
    for (const call of ["putObject", "deleteObject", "createMultipartUpload"])
      expect(await codeOf(sdk[call](object))).toBe("AccessDenied");
    for (const job of ["merge", "recover"])
      expect(await hayloftJson(job, "--server", server.url)).toMatchObject({ status: 1, error: refusal });
    const status = await server.status();
    expect(status).toMatchObject({
      health: "healthy",
      notices: [refusal],
      disks: data.map(() => ({ state: "read-only" })),
    });
    expect([status.warm_blobs > 0, (await server.fetch("/readyz")).status]).toEqual([true, 200]);
    expect([await server.stop(), server.log.includes('"error"')]).toEqual([0, false]);

    const command = (name) => run([...readOnly(root), BINARY, name, ...data.flatMap((dir) => ["--data", dir])]);
    expect(await command("status")).toMatchObject({ status: 0, stdout: refusal });
    expect(await command("merge")).toMatchObject({ status: 1, stderr: refusal });
    expect(fingerprint(root)).toEqual(before);
  },
);

test.if(canMount)(
  "a member's snapshot is served as a standalone store, and never calls a blob of a group that it lacks absent",
  async () => {
    const cluster = await RealCluster.start({ size: 4, flags: ["--groups", 8] });
    const names = Array.from({ length: 40 }, (_, at) => `/blobs/test/${at}`);
    await Promise.all(names.map((path) => cluster.servers[0].put(path, path)));
    await cluster.settle();
    const held = await Promise.all(cluster.servers.map(async (server) => (await server.status()).hot_blobs));
    await Promise.all(cluster.servers.map((server) => server.stop("SIGKILL")));
    const index = held.indexOf(Math.min(...held));
    const prefix = readOnly(cluster.dirs[index]);
    const refused = await run([...prefix, BINARY, ...cluster.serveWords(index), "--peers", cluster.urls.join()]);
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining("leave out --peers") });

    const server = await serve(cluster.dirs[index], [], { prefix });
    expect(server.log).toContain("served as a standalone store");
    const texts = await Promise.all(names.map(async (path) => (await server.fetch(path)).text()));
    expect(texts.filter((text, at) => text === names[at])).toHaveLength(held[index]);
    expect(texts.filter((text) => text.includes("lacks group"))).toHaveLength(names.length - held[index]);
    expect(await hayloftJson("export", tempDir(), "--bucket", "test", "--server", server.url)).toMatchObject({
      ok: false,
      exported: held[index],
    });
    await server.stop();
  },
);

test.if(canMount)("an empty directory on a read-only mount is refused with that reason", async () => {
  const dir = tempDir();
  const { status, stderr } = await run([...readOnly(dir), BINARY, "serve", "--data", dir, "--listen", "127.0.0.1:0"]);
  expect([status, stderr]).toEqual([1, expect.stringContaining("no store can be made there")]);
});
