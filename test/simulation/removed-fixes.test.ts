/** CI does not search for the faults. This keeps their list from going stale when the code changes. */
import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { mutated } from "../mutations/list.ts";
import { ROOT } from "../support/processes.ts";
import { REMOVED_FIXES } from "./removed-fixes.ts";

test.each(Object.keys(REMOVED_FIXES))("the fix of %s can be taken out", (name) => {
  for (const [file, find, replace] of REMOVED_FIXES[name]) {
    const source = readFileSync(`${ROOT}/${file}`, "utf8");
    expect(mutated(source, { file, find, replace })).not.toBe(source);
  }
});
