/**
 * `npm run mutations [-- NAME...]`: tries the mutations of list.ts, one at a time, in a temporary copy of the tree. A mutation's tests
 * have to pass without it, and one of them has to fail with it. The exit status is 1 unless that holds for all.
 */
import { readFileSync, writeFileSync } from "node:fs";
import { cleanUp, run } from "../support/processes.ts";
import { copyTree } from "./copy-tree.ts";
import { MUTATIONS, mutated } from "./list.ts";

const TEST_TIMEOUT_MS = 180_000;
const RUN_TIMEOUT_MS = 600_000;

/** `failed` names the first test that has failed. A run that ends in any other way, as with a syntax error, has none. */
async function runTests(dir, { tests, only }) {
  const flags = ["--bail", "--timeout", TEST_TIMEOUT_MS, ...(only ? ["-t", only] : [])];
  const { status, stderr } = await run([process.execPath, "test", ...flags, ...tests.map((path) => `./${path}`)], {
    cwd: dir,
    env: { ...process.env, NO_COLOR: "1" },
    timeout: RUN_TIMEOUT_MS,
  });
  return {
    hasPassed: status === 0 && /^ *[1-9]\d* pass$/m.test(stderr),
    failed: /^\(fail\) (.*?)(?: \[[\d.]+m?s\])?$/m.exec(stderr)?.[1],
    output: stderr,
  };
}

/** Gives the name of the test that has noticed the mutation, and throws if none has. */
async function kill(dir, mutation) {
  const path = `${dir}/${mutation.file}`;
  const source = readFileSync(path, "utf8");
  const changed = mutated(source, mutation);
  const before = await runTests(dir, mutation);
  if (!before.hasPassed) throw new Error(`Its tests do not pass without it.\n${before.output}`);
  writeFileSync(path, changed);
  const after = await runTests(dir, mutation).finally(() => writeFileSync(path, source));
  if (after.hasPassed) throw new Error(`It survives. ${mutation.harm}`);
  if (!after.failed) throw new Error(`The run has ended before any test failed.\n${after.output}`);
  return after.failed;
}

const names = process.argv.slice(2);
const unknown = names.filter((name) => !MUTATIONS.some((mutation) => mutation.name === name));
if (unknown.length > 0) {
  console.error(`test/mutations/list.ts has no mutation named ${unknown.join(" or ")}.`);
  process.exit(2);
}
process.on("SIGINT", () => void cleanUp().then(() => process.exit(130)));

const chosen = MUTATIONS.filter(({ name }) => names.length === 0 || names.includes(name));
let killed = 0;
try {
  const dir = copyTree();
  for (const mutation of chosen) {
    try {
      console.log(`killed      ${mutation.name}, by "${await kill(dir, mutation)}"`);
      killed++;
    } catch (error) {
      console.log(`NOT KILLED  ${mutation.name}: ${error.message}`);
    }
  }
} finally {
  await cleanUp();
}
console.log(`${killed} of ${chosen.length} mutations were killed.`);
process.exitCode = killed === chosen.length ? 0 : 1;
