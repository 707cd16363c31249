import { expect, test } from "bun:test";
import { mkdirSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { BINARY, eventually, hayloft, hayloftJson, run, serve, spawn, tempDir } from "../../support/processes.ts";

function folderWith(files) {
  const dir = tempDir();
  for (const [path, body] of Object.entries(files)) {
    mkdirSync(dirname(`${dir}/${path}`), { recursive: true });
    writeFileSync(`${dir}/${path}`, body);
  }
  return dir;
}

const FILES = {
  "a.svg": "<svg/>",
  "a/b": "deep",
  "a-b": "",
  'ü "q" \\ %22 +;\n.txt': "odd",
  "\ufeffbom": "mark",
  "😀": "1",
  "\uffff": "2",
};

test.each(["--server", "--data"])(
  "import %s stores files, follows links to them, and reports the rest",
  async (way) => {
    const source = folderWith(FILES);
    symlinkSync("a.svg", `${source}/link.svg`);
    symlinkSync("a", `${source}/folder-link`);
    symlinkSync("nowhere", `${source}/dangling`);
    symlinkSync("loop", `${source}/loop`);
    mkdirSync(`${source}/empty`);
    await run(["mkfifo", `${source}/pipe`]);
    const data = tempDir();
    let server = way === "--server" ? await serve(data) : undefined;
    const importing = (...more) =>
      hayloftJson("import", source, "--bucket", "files", way, server?.url ?? data, ...more);

    const first = await importing();
    expect(first).toMatchObject({ status: 0, imported: 8, unchanged: 0, skipped: 5, failed: 0 });
    expect(first.omissions.map(({ path }) => path)).toEqual(["dangling", "empty/", "folder-link", "loop", "pipe"]);
    writeFileSync(`${source}/a/b`, "DEEP");
    expect(await importing()).toMatchObject({ imported: 1, unchanged: 7 });
    expect(await importing("--force")).toMatchObject({ imported: 8, unchanged: 0 });

    server ??= await serve(data);
    for (const [path, body] of Object.entries({ ...FILES, "a/b": "DEEP", "link.svg": "<svg/>" })) {
      expect(await (await server.fetch(`/blobs/files/${encodeURIComponent(path)}`)).text()).toBe(body);
    }
    expect((await server.fetch("/blobs/files/link.svg")).headers.get("content-type")).toBe("image/svg+xml");
    await server.stop();
  },
);

test("a file that cannot be stored is named, and the others are stored", async () => {
  const source = folderWith({ good: "x", huge: "", [`${"d".repeat(250)}/`.repeat(4) + "n".repeat(30)]: "x" });
  truncateSync(`${source}/huge`, 16 * 1024 * 1024 + 1);
  writeFileSync(Buffer.from(`${source}/caf\xe9`, "latin1"), "x");
  const { status, stdout, stderr } = await hayloft([
    "import",
    source,
    "--bucket",
    "files",
    "--data",
    `${source}/store`,
  ]);
  expect([status, stdout]).toEqual([1, expect.stringMatching(/Imported 2 files .*1 skipped, 2 failed/)]);
  for (const words of ['"caf%E9": its name is not UTF-8', "1024 bytes", "own directory"])
    expect(stderr).toContain(words);
});

test("an import that is killed goes on where it was", async () => {
  const source = folderWith(
    Object.fromEntries(Array.from({ length: 12_000 }, (_, at) => [`d${at % 7}/${at}`, `file ${at}`])),
  );
  const server = await serve(tempDir());
  const words = ["import", source, "--bucket", "files", "--server", server.url];
  const child = spawn([BINARY, ...words]);
  await eventually(async () => (await server.status()).hot_blobs > 0);
  child.kill("SIGKILL");
  await child.exited;
  await hayloft(["merge", "--server", server.url]);

  const { imported, unchanged } = await hayloftJson(...words);
  expect([imported + unchanged, unchanged > 0]).toEqual([12_000, true]);
  expect(await hayloftJson(...words)).toMatchObject({ imported: 0, unchanged: 12_000 });
  await server.stop();
});
