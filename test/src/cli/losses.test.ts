/** What recover and verify say when blobs are given up, and when they have seen only a part of the store. */
import { afterEach, expect, test } from "bun:test";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { cleanUp, hayloft, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";

afterEach(cleanUp);

const namesOf = (prefix, length) => Array.from({ length }, (_, at) => `${prefix}-${at}`);
const putAll = (server, names) => Promise.all(names.map((name) => server.put(`/blobs/test/${name}`, `of ${name}`)));

/** A stopped host that has lost one of its four disks. */
async function withLostDisk(fill) {
  const dirs = [tempDir(), tempDir(), tempDir(), tempDir()];
  const server = await serve(dirs, ["--groups", 16]);
  await fill(server);
  await server.stop();
  rmSync(dirs[3], { recursive: true });
  const left = dirs.slice(0, 3);
  const data = left.flatMap((dir) => ["--data", dir]);
  return { left, data, forget: ["recover", ...data, "--forget-disk", dirs[3], "--accept-loss"] };
}

async function countMissing(dirs, names) {
  const server = await serve(dirs);
  const answers = await Promise.all(names.map((name) => server.fetch(`/blobs/test/${name}`, { method: "HEAD" })));
  return answers.filter(({ status }) => status === 404).length;
}

test("forgetting a disk says about what share of the blobs is lost, before and after", async () => {
  const names = namesOf("blob", 400);
  const { left, data, forget } = await withLostDisk((server) => putAll(server, names));
  const planned = await hayloftJson(...forget, "--dry-run");
  const texts = [];
  for (const words of [["verify", ...data], ["recover", ...data], [...forget, "--dry-run"], forget])
    texts.push((await hayloft(words)).stdout);
  for (const text of texts) {
    expect(text).toMatch(/about 25% of the blobs/i);
    expect(text).not.toMatch(/0 unreadable|healthy/);
  }
  expect(texts[1]).toContain("--forget-disk");
  expect(planned.given_up.disk).toMatchObject({ groups: 4, percent: 25 });
  expect(Math.abs(planned.given_up.disk.blobs - (await countMissing(left, names)))).toBeLessThan(35);
});

test("warm blobs, which outlive the disk, are not counted as lost", async () => {
  const [warm, hot] = [namesOf("warm", 300), namesOf("hot", 100)];
  const { left, forget } = await withLostDisk(async (server) => {
    await putAll(server, warm);
    await Bun.sleep(1100);
    await hayloftJson("merge", "--server", server.url, "--warm-after", "1s", "--warm-code", "2+2");
    await putAll(server, hot);
  });
  const { given_up: givenUp, ok } = await hayloftJson(...forget);
  const percent = (await countMissing(left, [...warm, ...hot])) / 4;
  expect([ok, percent > 0, Math.abs(givenUp.disk.percent - percent) < 3]).toEqual([true, true, true]);
});

test("--accept-loss names the blobs that it gives up", async () => {
  const server = await serve(tempDir(), ["--groups", 2]);
  await putAll(server, namesOf("blob", 10));
  const target = ["--server", server.url];
  await hayloftJson("merge", ...target);
  const [{ file }] = (await hayloftJson("inspect", "test/blob-3", ...target)).places;
  const bytes = readFileSync(file);
  bytes[bytes.indexOf("of blob-3")] ^= 1;
  writeFileSync(file, bytes, { flag: "r+" });

  const planned = await hayloftJson("recover", ...target, "--accept-loss", "--dry-run");
  expect(planned.given_up).toMatchObject({ lost_count: 1, lost: [{ name: "blob-3" }] });
  const { stdout } = await hayloft(["recover", ...target, "--accept-loss"]);
  expect(stdout).toMatch(/given up: "test\/blob-3".*Gave up 1 blob/s);
  expect(stdout).not.toContain("healthy");
  expect((await hayloftJson("recover", ...target, "--accept-loss")).given_up).toBeNull();
  expect((await hayloft(["verify", ...target, "--group", 1])).stdout).toContain("of group 1: no damage");
});

test("a member speaks only for its own copies, and gives up nothing that a replica has", async () => {
  const cluster = await RealCluster.start();
  await cluster.put(0, "a", "a body to damage");
  await cluster.settle();
  await cluster.ask(0, "merge");
  const [{ file }] = (await cluster.ask(0, "inspect", "test/a")).places;
  const bytes = readFileSync(file);
  bytes[bytes.indexOf("a body to damage")] ^= 1;
  writeFileSync(file, bytes, { flag: "r+" });
  const recovered = await cluster.ask(0, "recover", "--accept-loss");
  expect([recovered.found.lost_count, recovered.ok, recovered.given_up]).toEqual([1, true, null]);

  await cluster.stop(2);
  for (const command of ["verify", "recover"]) {
    const { stdout } = await hayloft([command, "--server", cluster.urls[0]]);
    expect(stdout).toMatch(/on this host.*hayloft status/s);
    expect(stdout).not.toContain("healthy");
  }
});
