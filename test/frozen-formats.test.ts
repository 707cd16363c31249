/**
 * Each fixture was written by the release that fixed its format, and must never be made again. It holds a host with three disks
 * and the same blobs in each tier, one member of a cluster, and that cluster's map from etcd. Format 2 adds compressed
 * blobs, upper runs with tombstones, the hot index's journal, and recorded times, which show in the listing. It also
 * has a store with keys, policies, tags and counts, and a cluster of three sites.
 */
import { describe, expect, test } from "bun:test";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { Etcd } from "./support/etcd.ts";
import { statusOf } from "./support/keys.ts";
import { filesUnder, hayloftJson, run, tempDir } from "./support/processes.ts";
import { has } from "./support/programs.ts";
import { RealCluster } from "./support/real-cluster.ts";
import { codeOf, sdkFor, serveS3 } from "./support/s3.ts";

const CONTENTS = {
  1: { tiers: ["hot", "merged", "warm"], counts: { hot_blobs: 8, merged_blobs: 8, warm_blobs: 6 } },
  2: { tiers: ["hot", "upper", "merged", "warm"], counts: { hot_blobs: 9, merged_blobs: 28, warm_blobs: 7 } },
};

describe.if(has("tar", "gzip")).each([1, 2])("format %i", (format) => {
  const { tiers, counts } = CONTENTS[format];

  async function unpack() {
    const dir = tempDir();
    await run(["tar", "-xzf", `${import.meta.dir}/fixtures/format-${format}.tar.gz`, "-C", dir]);
    return { dir, disks: [1, 2, 3].map((disk) => `${dir}/alone/${disk}`) };
  }

  async function expectWhole(server, dir) {
    expect(await (await server.fetch("/blobs/test")).json()).toEqual(JSON.parse(readFileSync(`${dir}/listing.json`)));
    for (const tier of tiers) {
      const get = (name) => server.fetch(`/blobs/test/${tier}/${name}`);
      const texts = await Promise.all(
        ["plain", "é/名", "overwritten", "long", "parts"].map(async (name) => (await get(name)).text()),
      );
      expect(texts).toEqual([
        `${tier} plain`,
        `${tier} é/名`,
        "new",
        `${tier} long `.repeat(7000),
        `${tier} parts `.repeat(500),
      ]);
      expect([(await get("deleted")).status, (await get("full?alt=small&cookie=wrongcrumb")).status]).toEqual([
        404, 404,
      ]);
      const full = await get("full?alt=small&cookie=breadcrumb");
      expect([await full.text(), full.headers.toJSON()]).toMatchObject([
        `${tier} full`,
        { "content-type": "image/png", "x-hayloft-meta-by": "fixture" },
      ]);
    }
    expect((await server.sdk.getBucketCors({ Bucket: "test" })).CORSRules).toMatchObject([{ AllowedMethods: ["GET"] }]);
  }

  test("a store opens whole in every tier, and still merges", async () => {
    const { dir, disks } = await unpack();
    expect(await hayloftJson("verify", ...disks.flatMap((disk) => ["--data", disk]))).toMatchObject({
      status: 0,
      damaged: [],
    });
    const server = await serveS3(disks);
    expect(await server.status()).toMatchObject({ format, ...counts });
    expect(server.log).not.toContain("rebuilt");
    await expectWhole(server, dir);
    expect((await hayloftJson("merge", "--server", server.url, "--force", "--warm-code", "4+2")).ok).toBe(true);
    await expectWhole(server, dir);
    await server.stop();
  });

  test("its volumes and its parity do without the hot index and the first shards", async () => {
    const { dir, disks } = await unpack();
    for (const path of filesUnder(dir)) if (/\.00\.shard$|\/hash\/index\//.test(path)) rmSync(path);
    const server = await serveS3(disks);
    await expectWhole(server, dir);
    await server.stop();
  });

  test.if(has("etcd"))("a member's file and the map in etcd are read", async () => {
    const { dir } = await unpack();
    const members = [7071, 7072, 7073].map((port) =>
      expect.objectContaining({ url: `http://127.0.0.1:${port}`, mode: "active", groups: 1 }),
    );
    expect(await hayloftJson("status", "--data", `${dir}/member1`)).toMatchObject({
      hot_blobs: 1,
      merged_blobs: 1,
      members: expect.arrayContaining(members),
    });
    const etcd = await Etcd.start();
    await etcd.call("kv/put", { key: btoa("/hayloft/map"), value: readFileSync(`${dir}/map`, "base64") });
    expect((await hayloftJson("cluster", "show", "--etcd", etcd.url)).members).toEqual(expect.arrayContaining(members));
    await etcd.stop();
  });

  test.each(["/store", ".keys", ...(format > 1 ? ["/journal"] : [])])(
    "%s of an unknown format is refused",
    async (ending) => {
      const { dir, disks } = await unpack();
      const path = filesUnder(`${dir}/alone`).find((each) => each.endsWith(ending));
      const bytes = readFileSync(path);
      bytes.writeUInt32LE(999, 8);
      bytes.writeUInt32LE(Bun.hash.crc32(bytes.subarray(0, 12)), 12);
      writeFileSync(path, bytes);
      await expect(serveS3(disks)).rejects.toThrow("has format 999");
    },
  );
});

describe.if(has("tar", "gzip"))("what only format 2 has", () => {
  async function unpack() {
    const dir = tempDir();
    await run(["tar", "-xzf", `${import.meta.dir}/fixtures/format-2.tar.gz`, "-C", dir]);
    return dir;
  }

  test.each(["with", "without"])(
    "keys, policies, quotas, counts and tags are read %s the access files",
    async (how) => {
      const dir = await unpack();
      const key = JSON.parse(readFileSync(`${dir}/key.json`));
      const data = [1, 2, 3].map((disk) => `${dir}/shared/${disk}`);
      for (const disk of how === "without" ? data : []) rmSync(`${disk}/access`);
      const server = await serveS3(data);
      const sdk = sdkFor(server.s3Url, {
        credentials: { accessKeyId: key.access_key, secretAccessKey: key.secret_key },
      });
      const statuses = ["own/in/hot", "own/in/denied", "own/out"].map((path) =>
        statusOf(server, `/blobs/${path}`, key.token),
      );
      expect(await Promise.all(statuses)).toEqual([200, 403, 403]);
      expect(await codeOf(sdk.putObject({ Bucket: "own", Key: "in/new", Body: "", ACL: "public-read" }))).toBe(
        "AccessDenied",
      );
      expect(await (await server.fetch("/blobs/own")).json()).toEqual(JSON.parse(readFileSync(`${dir}/shared.json`)));
      for (const tier of ["hot", "upper", "merged", "warm"]) {
        const object = { Bucket: "own", Key: `in/${tier}` };
        expect(await (await sdk.getObject(object)).Body.transformToString()).toBe(`${tier} `.repeat(200));
        expect((await sdk.getObjectTagging(object)).TagSet).toEqual([{ Key: "tier", Value: tier }]);
      }
      const { buckets, usage_incomplete: isIncomplete } = await server.status();
      expect([buckets, isIncomplete]).toEqual([
        [{ name: "own", blobs: 26, bytes: 6402, quota_bytes: 1e6, quota_blobs: 100 }],
        undefined,
      ]);
      await server.stop();
    },
  );

  test("a cluster of three sites does without any one site's shards", async () => {
    for (const lost of [0, 1, 2]) {
      const dir = await unpack();
      await using cluster = await RealCluster.plan({ flags: ["--threads", 1] });
      // These are the addresses in the members' map.
      cluster.urls = [1, 2, 3].map((host) => `http://127.0.0.77:707${host}`);
      cluster.dirs = [1, 2, 3].map((host) => `${dir}/sites/${host}`);
      cluster.setups = ["north", "east", "west"].map((site) => ({ flags: ["--site", site] }));
      for (const path of filesUnder(cluster.dirs[lost])) if (path.endsWith(".shard")) rmSync(path);
      await cluster.startAll();
      const blobs = new Map(Array.from({ length: 8 }, (_, at) => [`warm${at}`, `<${at}>`.repeat(500)]));
      expect(await cluster.misses(lost, blobs)).toEqual([]);
      expect((await cluster.status(0)).warm_versions).toMatchObject([{ code: "2+1", spans_sites: true }]);
    }
  });
});
