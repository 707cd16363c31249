/** Imports of the tars that other programs make, and of hostile ones. */
import { afterAll, beforeAll, expect, test } from "bun:test";
import { closeSync, ftruncateSync, openSync, readFileSync, writeFileSync, writeSync } from "node:fs";
import { PAX_KEY } from "../../../src/transfer/tar/tar-notes.ts";
import { hayloftJson, must, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { serveS3 } from "../../support/s3.ts";
import { TAR_END, tarEntry, tarHeader } from "../../support/tars.ts";

let server;
beforeAll(async () => {
  server = await serveS3(tempDir(), ["--groups", 2]);
});
afterAll(() => server.stop());

const post = async (bucket, body) => (await server.fetch(`/import/${bucket}`, { method: "POST", body })).json();
const textOf = async (path) => (await server.fetch(`/blobs/${path}`)).text();
const zstd = (bytes) => Bun.zstdCompressSync(bytes, { level: 1 });

function importFile(bucket, bytes) {
  const path = `${tempDir()}/file`;
  writeFileSync(path, bytes);
  return hayloftJson("import", path, "--bucket", bucket, "--server", server.url);
}

function writeSparse(path, runs, sizeBytes) {
  const fd = openSync(path, "w");
  for (let run = 0; run < runs; run++) writeSync(fd, `run ${run}`, 20_000 * (run + 1));
  ftruncateSync(fd, sizeBytes);
  closeSync(fd);
}

test.if(has("tar")).each(["gnu", "0.0", "0.1", "1.0"])("sparse files of format %s are imported", async (format) => {
  const dir = tempDir();
  const names = [`${"long".repeat(40)}.img`, "large", "holes", "after"];
  writeSparse(`${dir}/${names[0]}`, 60, 2_000_000);
  writeSparse(`${dir}/large`, 8, format === "gnu" ? 17 * 2 ** 20 : 200_000);
  writeSparse(`${dir}/holes`, 1, 2 ** 36);
  writeFileSync(`${dir}/after`, "after");
  const flags = format === "gnu" ? ["--format=gnu"] : ["--format=pax", `--sparse-version=${format}`];
  await must("tar", "-S", ...flags, "-cf", `${dir}/a.tar`, "-C", dir, ...names);
  expect(await post(`sparse${format}`, readFileSync(`${dir}/a.tar`))).toMatchObject({
    imported: 3,
    omissions: [{ path: "holes", reason: expect.stringContaining("nearly all holes"), failed: true }],
  });
  for (const name of names.toSpliced(2, 1)) {
    const stored = await (await server.fetch(`/blobs/sparse${format}/${name}`)).bytes();
    expect(readFileSync(`${dir}/${name}`).equals(stored)).toBe(true);
  }
});

test("a .tar.zst is imported, in one frame or several, unless it is cut short or needs a huge window", async () => {
  const parts = [tarEntry("BZh9", "one"), tarEntry("b", "two"), TAR_END];
  const whole = zstd(Buffer.concat(parts));
  const skippable = Buffer.from("502a4d180400000000000000", "hex");
  expect(await importFile("zstd", whole)).toMatchObject({ status: 0, imported: 2 });
  expect(await post("frames", Buffer.concat(parts.flatMap((part) => [skippable, zstd(part)])))).toMatchObject({
    imported: 2,
  });
  expect(await post("plain", Buffer.concat(parts))).toMatchObject({ imported: 2 });
  expect([await textOf("zstd/BZh9"), await textOf("frames/b")]).toEqual(["one", "two"]);
  expect(await post("zstd", whole.subarray(0, -3))).toMatchObject({ status: 400 });
  expect((await post("zstd", Buffer.from("28b52ffd0088010000", "hex"))).detail).toContain("window of over 8 MiB");
});

test.each([
  ["xz", "fd377a585a000004"],
  ["bzip2", "425a683931415926"],
  ["lz4", "04224d186440a7"],
  ["zip", "504b03041400"],
])("%s is refused by name", async (name, start) => {
  const bytes = Buffer.concat([Buffer.from(start, "hex")], 2000);
  expect(await post("other", bytes)).toMatchObject({ status: 400, detail: expect.stringContaining(` ${name}`) });
  if (name === "xz") expect((await importFile("other", bytes)).error).toContain("xz -dc FILE");
});

test("huge paths, notes and headers cost little memory, and give a short answer", async () => {
  const peakBytes = () => 1024 * /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/status`, "utf8"))[1];
  const long = "p".repeat(4_000_000);
  const notes = JSON.stringify({ format: 1, omission: { path: long.slice(0, 60_000), reason: long.slice(0, 60_000) } });
  const kinds = [
    tarEntry("a", "", { pax: { path: long } }),
    Buffer.concat([tarEntry("long", long, { type: "L" }), tarEntry("a", "")]),
    tarEntry("a", "", { pax: { [PAX_KEY]: notes } }),
  ];
  const repeated = (bytes, count) => Array(count).fill(Bun.gzipSync(bytes));
  const beforeBytes = peakBytes();
  const last = Bun.gzipSync(Buffer.concat([tarEntry("good", "x"), TAR_END]));
  const answer = await post("bomb", Buffer.concat([...kinds.flatMap((kind) => repeated(kind, 50)), last]));
  expect([answer.failed, answer.imported, JSON.stringify(answer).length < 100_000]).toEqual([150, 1, true]);
  expect(peakBytes() - beforeBytes).toBeLessThan(200 * 2 ** 20);
  expect((await post("bomb", tarHeader("pax", 2 ** 32, "x"))).detail).toContain("header of over 8 MiB");
  expect((await post("bomb", Buffer.concat(repeated(Buffer.alloc(2 ** 20), 100)))).detail).toContain("zeros");
});

test("of the ACLs that a tar may carry, only public-read opens an object", async () => {
  const acls = { private: ["private"], empty: [""], both: ["public-read", "private"], open: ["public-read"] };
  const entries = Object.entries(acls).map(([name, values]) => {
    const description = {
      cookie: "",
      contentType: "text/plain",
      expiresMs: 0,
      headers: values.map((value) => ["x-amz-acl", value]),
    };
    return tarEntry(name, "x", { pax: { [PAX_KEY]: JSON.stringify({ format: 1, name, alt: "", description }) } });
  });
  expect(await post("acls", Buffer.concat([...entries, TAR_END]))).toMatchObject({ imported: 4 });
  const statuses = Object.keys(acls).map(async (name) => (await fetch(`${server.s3Url}/acls/${name}`)).status);
  expect(await Promise.all(statuses)).toEqual([403, 403, 403, 200]);
  expect((await server.sdk.getObjectAcl({ Bucket: "acls", Key: "private" })).Grants).toHaveLength(1);
});
