/**
 * `npm run find-faults [-- NAME...]`: takes each fix of removed-fixes.ts out of a temporary copy of the tree, and runs storms there
 * until one fails. It prints how many seeds that took. The exit status is 1 if some fault is not found.
 */
import { readFileSync, writeFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { copyTree } from "../mutations/copy-tree.ts";
import { mutated } from "../mutations/list.ts";
import { cleanUp, run } from "../support/processes.ts";
import { REMOVED_FIXES, SITE_FIXES } from "./removed-fixes.ts";

const options = { first: { type: "string", default: "1000" }, seeds: { type: "string", default: "500" } };
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const names = positionals.length > 0 ? positionals : Object.keys(REMOVED_FIXES);

async function search(edits, storm) {
  const dir = copyTree();
  for (const [file, find, replace] of edits)
    writeFileSync(`${dir}/${file}`, mutated(readFileSync(`${dir}/${file}`, "utf8"), { file, find, replace }));
  const soak = ["test/simulation/soak.ts", "--until-failure", "--first", values.first, "--seeds", values.seeds];
  const { stdout } = await run([process.execPath, ...soak, "--storm", storm], {
    cwd: dir,
    timeout: 30_000 * Number(values.seeds),
  });
  const [, seed, message] = /^Seed (\d+) failed: (.*)$/m.exec(stdout) ?? [];
  return seed && `found by seed ${seed}, after ${seed - values.first + 1} seeds: ${message.slice(0, 200)}`;
}

const unknown = names.filter((name) => !Object.hasOwn(REMOVED_FIXES, name));
if (unknown.length > 0) {
  console.error(`test/simulation/removed-fixes.ts has no fix named ${unknown.join(" or ")}.`);
  process.exit(2);
}
process.on("SIGINT", () => void cleanUp().then(() => process.exit(130)));
try {
  for (const name of names) {
    const found = await search(REMOVED_FIXES[name], name in SITE_FIXES ? "sites" : "wide");
    console.log(`${name}: ${found ?? `NOT FOUND in ${values.seeds} seeds`}`);
    if (!found) process.exitCode = 1;
  }
} finally {
  await cleanUp();
}
