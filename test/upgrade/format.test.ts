/** `hayloft upgrade`, with the binary of the previous release beside this one. */
import { afterAll, describe, expect, test } from "bun:test";
import { cpSync, rmSync } from "node:fs";
import { PREVIOUS_BINARY } from "../support/previous-release.ts";
import { cleanUp, eventually, fingerprint, hayloft, hayloftJson, serve, tempDir } from "../support/processes.ts";
import { blobsOf, RealCluster } from "../support/real-cluster.ts";

afterAll(cleanUp);

const FLAGS = ["--groups", 1, "--merge-files", 10];
const PREVIOUS = { binary: PREVIOUS_BINARY };

/** Writes a large batch and then a small one, each of which is merged in the background. Gives the number of runs. */
async function runsAfterTwoMerges(server, blobs, prefix) {
  for (const batch of [blobsOf(`${prefix}-large`, 10, 5000), blobsOf(`${prefix}-small`, 10, 100)]) {
    for (const [name, body] of batch) {
      expect((await server.put(`/blobs/test/${name}`, body)).status).toBe(201);
      blobs.set(name, body);
    }
    await eventually(async () => (await server.status()).hot_blobs === 0, "a merge");
  }
  return (await server.status()).groups[0].runs;
}

async function expectBlobs(server, blobs) {
  for (const [name, body] of blobs) expect(await (await server.fetch(`/blobs/test/${name}`)).text()).toBe(body);
}

describe.if(!!PREVIOUS_BINARY)("format 1", () => {
  test("is kept by a store until it is upgraded, and then the previous release refuses it", async () => {
    const [data, blobs] = [tempDir(), new Map()];
    await (await serve(data, FLAGS, PREVIOUS)).stop();
    let server = await serve(data, FLAGS);
    expect([await runsAfterTwoMerges(server, blobs, "a"), (await server.status()).format]).toEqual([1, 1]);
    expect((await hayloft(["upgrade", "--server", server.url, "--dry-run"])).stdout).toContain("Would move the store");
    await server.stop();
    server = await serve(data, FLAGS, PREVIOUS);
    await expectBlobs(server, blobs);
    await server.stop();

    expect(await hayloftJson("upgrade", "--data", data)).toMatchObject({ format: 2, hosts: [{ format_before: 1 }] });
    const before = fingerprint(data);
    await expect(serve(data, FLAGS, PREVIOUS)).rejects.toThrow("has format 2");
    expect(fingerprint(data)).toEqual(before);
    server = await serve(data, FLAGS);
    expect([await runsAfterTwoMerges(server, blobs, "b"), (await server.status()).format]).toEqual([3, 2]);
    expect((await hayloft(["upgrade", "--server", server.url])).stdout).toContain("already");
    await expectBlobs(server, blobs);
  });

  test("is kept by a cluster until every member runs this release, is up, and has been upgraded", async () => {
    await using cluster = await RealCluster.plan({ flags: FLAGS });
    const blobs = new Map();
    // The first host has a new store, in format 2.
    cluster.setups = [{}, PREVIOUS, PREVIOUS];
    await cluster.startAll();
    const upgrade = () => hayloft(["upgrade", "--server", cluster.urls[0]]);
    expect(await upgrade()).toMatchObject({ status: 1, stderr: expect.stringContaining("runs release 0.1.0") });
    cluster.setups = [];
    for (const index of [1, 2]) await cluster.stop(index);
    await cluster.start(1);
    expect(await upgrade()).toMatchObject({ status: 1, stderr: expect.stringContaining("every member must be up") });
    await cluster.start(2);
    await cluster.healthy();
    expect(await runsAfterTwoMerges(cluster.servers[0], blobs, "a")).toBe(1);
    expect((await cluster.status(0)).members.map(({ format }) => format)).toEqual([2, 1, 1]);
    expect((await cluster.status(0)).notices.join()).toContain("run hayloft upgrade");

    expect((await upgrade()).status).toBe(0);
    for (const index of cluster.urls.keys())
      await cluster.statusWhen(index, ({ members }) => members.every(({ format }) => format === 2), "format 2");
    expect(await runsAfterTwoMerges(cluster.servers[0], blobs, "b")).toBe(3);
    await cluster.healthy();
    for (const server of cluster.servers) await expectBlobs(server, blobs);
  });

  test("is refused by an upgraded cluster in a member that is restored with the previous release", async () => {
    await using cluster = await RealCluster.plan({ flags: ["--groups", 6] });
    cluster.setups = [PREVIOUS, PREVIOUS, PREVIOUS];
    await cluster.startAll();
    const [{ data }, backup] = [cluster.servers[0], tempDir()];
    for (const index of cluster.urls.keys()) await cluster.stop(index);
    cpSync(data, backup, { recursive: true });
    cluster.setups = [];
    await cluster.startAll();
    await cluster.healthy();
    expect((await hayloft(["upgrade", "--server", cluster.urls[0]])).status).toBe(0);
    await cluster.statusWhen(1, ({ members }) => members.every(({ format }) => format === 2), "format 2");
    const blobs = new Map(Array.from({ length: 20 }, (_, at) => [`${at}.txt`, `line ${at}\n`.repeat(500)]));
    for (const [name, body] of blobs)
      expect((await cluster.servers[1].put(`/blobs/test/${name}`, body)).status).toBe(201);

    await cluster.stop(0);
    rmSync(data, { recursive: true });
    cpSync(backup, data, { recursive: true });
    cluster.setups = [PREVIOUS];
    await cluster.start(0);
    const isNamed = (status) => JSON.stringify(status).includes("cannot read this cluster's format 2");
    await cluster.statusWhen(1, isNamed, "the refusal");
    expect((await hayloft(["merge", "--server", cluster.urls[0]])).status).toBe(1);
    await expectBlobs(cluster.servers[1], blobs);

    await cluster.stop(0);
    cluster.setups = [];
    await cluster.start(0);
    await cluster.healthy();
    for (const server of cluster.servers) await expectBlobs(server, blobs);
  });
});
