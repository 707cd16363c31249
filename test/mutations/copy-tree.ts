import { cpSync, symlinkSync } from "node:fs";
import { ROOT, tempDir } from "../support/processes.ts";

const COPIED = ["engine", "recovery", "src", "test", "bunfig.toml", "package.json", "tsconfig.json"];

/** Gives a temporary directory in which the source can be changed and tested. `cleanUp` removes it. */
export function copyTree() {
  const dir = tempDir();
  for (const name of COPIED) cpSync(`${ROOT}/${name}`, `${dir}/${name}`, { recursive: true });
  symlinkSync(`${ROOT}/node_modules`, `${dir}/node_modules`);
  return dir;
}
