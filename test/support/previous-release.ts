/**
 * The binary of the previous release, for tests of mixed clusters. It is built once from this repository's history, and kept in
 * dist/. `PREVIOUS_BINARY` names one to use instead.
 */
import { existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname } from "node:path";
import { must, ROOT, run, tempDir } from "./processes.ts";
import { has, noteSkip } from "./programs.ts";

export const PREVIOUS = { release: "0.1.0", commit: "3b312c1" };

const KEPT = `${ROOT}/dist/previous/${PREVIOUS.commit}/hayloft`;

/** Undefined if it cannot be had, and then a notice says why. */
export const PREVIOUS_BINARY = process.env.PREVIOUS_BINARY || (existsSync(KEPT) ? KEPT : await build());

async function build() {
  if (!has("git", "tar")) return undefined;
  if ((await run(["git", "-C", ROOT, "cat-file", "-e", `${PREVIOUS.commit}^{commit}`])).status !== 0) {
    noteSkip(
      `Tests with release ${PREVIOUS.release} were skipped, as the git history lacks commit ${PREVIOUS.commit}. Run git fetch --unshallow, or set PREVIOUS_BINARY.`,
    );
    return undefined;
  }
  const source = tempDir();
  await must("git", "-C", ROOT, "archive", "--output", `${source}/source.tar`, PREVIOUS.commit);
  await must("tar", "-xf", `${source}/source.tar`, "-C", source);
  const installed = new Set(packagesOf(ROOT));
  if (packagesOf(source).every((each) => installed.has(each)))
    symlinkSync(`${ROOT}/node_modules`, `${source}/node_modules`);
  else await must("node", `${source}/build/install.mjs`);
  await must(`${source}/node_modules/.bin/bun`, `${source}/build/compile.ts`);
  mkdirSync(dirname(KEPT), { recursive: true });
  // An interrupted copy must not pass for the binary.
  await must("mv", `${source}/dist/hayloft`, `${KEPT}.tmp`);
  await must("mv", `${KEPT}.tmp`, KEPT);
  return KEPT;
}

function packagesOf(root) {
  const { packages } = JSON.parse(readFileSync(`${root}/package-lock.json`, "utf8"));
  return Object.entries(packages).flatMap(([path, { version }]) => (path ? [`${path}@${version}`] : []));
}
