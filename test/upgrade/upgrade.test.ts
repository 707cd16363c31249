/** The rolling upgrade with a small folder. `npm run upgrade-test` runs it with a large one. */
import { afterAll, describe, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { Etcd } from "../support/etcd.ts";
import { PREVIOUS_BINARY } from "../support/previous-release.ts";
import { cleanUp, tempDir } from "../support/processes.ts";
import { has } from "../support/programs.ts";
import { rollingUpgrade } from "./rolling-upgrade.ts";

afterAll(cleanUp);

function smallFolder(hasLarge = true) {
  const dir = tempDir();
  for (let at = 0; at < 300; at++) {
    mkdirSync(`${dir}/size ${at % 7}`, { recursive: true });
    writeFileSync(`${dir}/size ${at % 7}/é${at}.png`, randomBytes(at * 37));
  }
  // This one is stored in pieces.
  if (hasLarge) writeFileSync(`${dir}/large`, randomBytes(17 * 2 ** 20));
  return dir;
}

const upgrade = (options) =>
  rollingUpgrade({ dir: options.dir ?? smallFolder(), groups: 4, readsPerPhase: 40, ...options });

describe.if(!!PREVIOUS_BINARY)("the previous release is upgraded under load, and a host is put back,", () => {
  test("with --peers", () => upgrade({}));
  test.if(has("etcd"))("with etcd", async () => upgrade({ etcd: await Etcd.start() }));
  // It cools the whole store after each step, so it does without the large file.
  test("with warm blobs", () => upgrade({ cools: true, dir: smallFolder(false) }), 600_000);
});
