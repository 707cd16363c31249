/** CI does not try the mutations. This keeps their list from going stale when the code changes. */
import { expect, test } from "bun:test";
import { existsSync, readFileSync } from "node:fs";
import { ROOT } from "../support/processes.ts";
import { MUTATIONS, mutated } from "./list.ts";

const transpiler = new Bun.Transpiler({ loader: "ts" });

test.each(MUTATIONS)("the mutation $name finds its text once, changes the code, and has its tests", (mutation) => {
  const source = readFileSync(`${ROOT}/${mutation.file}`, "utf8");
  expect(transpiler.transformSync(mutated(source, mutation))).not.toBe(transpiler.transformSync(source));
  expect(mutation.tests.filter((path) => !existsSync(`${ROOT}/${path}`))).toEqual([]);
});

test.each(["b", "a a"])("a mutation of %j, which lacks its text or has it twice, is refused", (source) => {
  expect(() => mutated(source, { file: "file.ts", find: "a", replace: "" })).toThrow("must have it once");
});
