/** Says how to start a child process or a Worker of this program, which is either a compiled binary or source files. */

import { fileURLToPath } from "node:url";

/** The hidden command that `IndexChildren` starts. It is not for users. */
export const INDEX_COMMAND = "__read-index";

let entryPoint = new URL("../../main.ts", import.meta.url).href;

export function setEntryPoint(url: string): void {
  entryPoint = url;
}

const isCompiled = (): boolean => entryPoint.includes("/$bunfs/");

export function selfCommand(): string[] {
  // The binary's own path would not do: after an upgrade, it may name another release.
  return isCompiled() ? ["/proc/self/exe"] : [process.execPath, ...process.execArgv, fileURLToPath(entryPoint)];
}

function scriptUrl(name: string): string {
  return new URL(`${name}.${isCompiled() ? "js" : "ts"}`, entryPoint).href;
}

export const workerUrl = (): string => scriptUrl("worker");
export const servingThreadUrl = (): string => scriptUrl("serving-thread");
