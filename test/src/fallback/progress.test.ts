/** A migration's percentage and time left. */
import { afterEach, expect, test } from "bun:test";
import { mkdirSync, writeFileSync } from "node:fs";
import { cleanUp, eventually, hayloft, serve, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";

afterEach(cleanUp);

const FILES = 400;

/** At this rate, 50 files are moved each second. */
function slowMigration() {
  const root = tempDir();
  for (let at = 0; at < FILES; at++) {
    mkdirSync(`${root}/${at % 7}`, { recursive: true });
    writeFileSync(`${root}/${at % 7}/${at}`, `file ${at}`);
  }
  return ["--fallback-dir", `test=${root}`, "--fallback-rate", "200KiB"];
}

const migrationOnce = (server, isReady) =>
  eventually(async () => (await server.status()).migrations.find(isReady), "the migration", 30_000);

function expectTruthful({ percent, moved, seconds_left: seconds }) {
  expect(Math.abs(percent - (100 * moved) / FILES)).toBeLessThan(6);
  expect(seconds).toBeGreaterThan((FILES - moved) / 50 / 2);
}

test("every member shows how far the move is, and how long it will take", async () => {
  const cluster = await RealCluster.start({ flags: ["--groups", 2, ...slowMigration()] });
  for (const server of cluster.servers)
    expectTruthful(await migrationOnce(server, ({ seconds_left: seconds }) => seconds > 0));
  expect((await hayloft(["status", "--server", cluster.urls[1]])).stdout).toMatch(/Moving in .*\d+%, about .* left/);
  const done = await migrationOnce(cluster.servers[2], ({ state }) => state === "done");
  expect(done).toMatchObject({ percent: 100, seconds_left: 0, moved: FILES });
});

test("the percentage goes on from where it was after a restart", async () => {
  const flags = slowMigration();
  let server = await serve(tempDir(), flags);
  const before = await migrationOnce(server, ({ percent }) => percent > 20);
  await server.stop();
  server = await serve(server.data, flags);
  expect((await server.status()).migrations[0].percent).toBeGreaterThanOrEqual(before.percent - 4);
  expectTruthful(await migrationOnce(server, ({ percent, seconds_left: seconds }) => percent > 50 && seconds > 0));
});
