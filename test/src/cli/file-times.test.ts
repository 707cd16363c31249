/** Imports keep a file's time and compress text, and an export gives both the time and the bytes back. */
import { expect, test } from "bun:test";
import { statSync, utimesSync, writeFileSync } from "node:fs";
import { hayloft, hayloftJson, serve, tempDir } from "../../support/processes.ts";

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

test("--compress off stores text as it is", async () => {
  const data = tempDir();
  await hayloftJson("import", oldFolder(), "--bucket", "logs", "--data", data, "--compress", "off");
  expect((await hayloftJson("status", "--data", data)).volume_bytes).toBeGreaterThan(FILES["large.log"].length);
  expect((await hayloft(["serve", "--data", data, "--compress", "gzip"])).stderr).toContain("expected auto or off");
});
