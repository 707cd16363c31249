/** Imports keep a file's time and compress text, and an export gives both the time and the bytes back. */
import { expect, test } from "bun:test";
import { statSync, utimesSync, writeFileSync } from "node:fs";
import { hayloft, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { formOf } from "../../support/requests.ts";
import { sealed, TAR_END, tarEntry, tarHeader } from "../../support/tars.ts";

const THEN = new Date("2011-03-04T05:06:07.250Z");
const LINE = "GET /index.html 200\n";
const FILES = { "small.log": LINE.repeat(100), "large.log": LINE.repeat(900_000) };

function oldFolder() {
  const dir = tempDir();
  for (const [name, body] of Object.entries(FILES)) {
    writeFileSync(`${dir}/${name}`, body);
    utimesSync(`${dir}/${name}`, THEN, THEN);
  }
  return dir;
}

test("from a folder, through a tar, and back into a folder", async () => {
  const [work, data] = [tempDir(), tempDir()];
  await hayloftJson("import", oldFolder(), "--bucket", "stopped", "--data", data);
  const server = await serve(data);
  const at = (bucket) => ["--bucket", bucket, "--server", server.url];
  await hayloftJson("import", oldFolder(), ...at("running"));
  await hayloftJson("export", `${work}/all.tar`, ...at("running"));
  await hayloftJson("import", `${work}/all.tar`, ...at("restored"));
  await hayloftJson("export", `${work}/out`, ...at("restored"));
  for (const bucket of ["stopped", "running", "restored"]) {
    const { blobs } = await (await server.fetch(`/blobs/${bucket}`)).json();
    expect(blobs.map(({ modified }) => modified)).toEqual([THEN.toISOString(), THEN.toISOString()]);
  }
  for (const [name, body] of Object.entries(FILES)) {
    expect((await Bun.file(`${work}/out/${name}`).text()) === body).toBe(true);
    expect(statSync(`${work}/out/${name}`).mtime).toEqual(THEN);
  }
  const range = await server.fetch("/blobs/running/large.log", { headers: { range: "bytes=4194290-4194329" } });
  expect(await range.text()).toBe(FILES["large.log"].slice(4194290, 4194330));
  expect((await server.status()).volume_bytes).toBeLessThan(1_000_000);

  // A client that holds a copy from 2020 must not be told that the older file, imported since, is the same.
  const statusSince = async (date) =>
    (await server.fetch("/blobs/running/small.log", { headers: { "if-modified-since": date.toUTCString() } })).status;
  expect([await statusSince(THEN), await statusSince(new Date("2020-01-01")), await statusSince(new Date())]).toEqual([
    304, 200, 304,
  ]);
  await server.stop();
});

async function timesIn(server, bucket) {
  const { blobs } = await (await server.fetch(`/blobs/${bucket}`)).json();
  return Object.fromEntries(blobs.map(({ name, modified }) => [name, Date.parse(modified)]));
}

/** An empty file whose header has these bytes in its time field. */
function entryTimed(name, field) {
  const header = tarHeader(name, 0);
  Buffer.from(field).copy(header, 136);
  return sealed(header);
}

test("a tar's times keep their milliseconds, and those that are not after 1970 become its first", async () => {
  const [work, server] = [tempDir(), await serve(tempDir())];
  const at = (bucket) => ["--bucket", bucket, "--server", server.url];
  const pax = { fraction: "1299215167.253999999", short: "1299215167.5", whole: "1299215167", before: "-86400.5" };
  const entries = [
    ...Object.entries(pax).map(([name, mtime]) => tarEntry(name, "", { pax: { mtime } })),
    entryTimed("zero", "00000000000"),
    entryTimed("negative", Buffer.alloc(12, 0xff)),
    entryTimed("nonsense", "yesterday"),
  ];
  writeFileSync(`${work}/in.tar`, Buffer.concat([...entries, TAR_END]));
  const startMs = Date.now();
  await hayloftJson("import", `${work}/in.tar`, ...at("first"));
  const { nonsense, ...times } = await timesIn(server, "first");
  expect(nonsense).toBeGreaterThanOrEqual(startMs);
  const wanted = { fraction: 1299215167253, short: 1299215167500, whole: 1299215167000 };
  expect(times).toEqual({ ...wanted, before: 1, zero: 1, negative: 1 });

  await hayloftJson("export", `${work}/out.tar`, ...at("first"));
  expect(await Bun.file(`${work}/out.tar`).text()).toContain(" mtime=1299215167.253\n");
  await hayloftJson("export", `${work}/out`, ...at("first"));
  expect(statSync(`${work}/out/fraction`, { bigint: true }).mtimeNs).toBe(1299215167253000000n);
  for (const source of ["out.tar", "out"]) {
    await hayloftJson("import", `${work}/${source}`, ...at(`from-${source}`));
    expect(await timesIn(server, `from-${source}`)).toEqual({ ...times, nonsense });
  }
  await server.stop();
});

test("a folder's times that are not after 1970 become its first millisecond", async () => {
  const [dir, data] = [oldFolder(), tempDir()];
  writeFileSync(`${dir}/zero`, "");
  Bun.spawnSync(["touch", "-d", "@0", `${dir}/zero`]);
  Bun.spawnSync(["touch", "-d", "@-86400.5", `${dir}/small.log`, `${dir}/large.log`]);
  await hayloftJson("import", dir, "--bucket", "stopped", "--data", data);
  const server = await serve(data);
  await hayloftJson("import", dir, "--bucket", "running", "--server", server.url);
  for (const bucket of ["stopped", "running"])
    expect(await timesIn(server, bucket)).toEqual({ "large.log": 1, "small.log": 1, zero: 1 });
  await server.stop();
});

test("a batch's time is the default for its parts", async () => {
  const server = await serve(tempDir());
  const { body, headers } = formOf([
    ["default", "x"],
    ["own", "x", { "X-Hayloft-Modified": "2000" }],
  ]);
  await server.fetch("/batch/test", { method: "POST", body, headers: { ...headers, "x-hayloft-modified": "1000" } });
  expect(await timesIn(server, "test")).toEqual({ default: 1000, own: 2000 });
  await server.stop();
});

test("--compress off stores text as it is", async () => {
  const data = tempDir();
  await hayloftJson("import", oldFolder(), "--bucket", "logs", "--data", data, "--compress", "off");
  expect((await hayloftJson("status", "--data", data)).volume_bytes).toBeGreaterThan(FILES["large.log"].length);
  expect((await hayloft(["serve", "--data", data, "--compress", "gzip"])).stderr).toContain("expected auto or off");
});
