/** How to start more of this program, which is either a compiled binary or source files. */
import { fileURLToPath } from "node:url";

/** Not for users: see `IndexChildren`. */
export const INDEX_COMMAND = "__read-index";

let entryPoint = new URL("../../main.ts", import.meta.url).href;

export function setEntryPoint(url: string): void {
  entryPoint = url;
}

const isCompiled = (): boolean => entryPoint.includes("/$bunfs/");

export function selfCommand(): string[] {
  // Not the binary's path, which an upgrade may have given to another release.
  return isCompiled() ? ["/proc/self/exe"] : [process.execPath, ...process.execArgv, fileURLToPath(entryPoint)];
}

export function workerUrl(): string {
  return new URL(isCompiled() ? "worker.js" : "worker.ts", entryPoint).href;
}
