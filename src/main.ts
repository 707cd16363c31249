#!/usr/bin/env bun
import { INDEX_COMMAND, setEntryPoint } from "./host/process/self.ts";
import { endOnUnhandledSignals } from "./host/process/signals.ts";

setEntryPoint(import.meta.url);
if (process.pid === 1) endOnUnhandledSignals();

// Loaded on demand, so that the index's child, which every start waits for, does not load the whole program.
if (process.argv[2] === INDEX_COMMAND) {
  const { runIndexChild } = await import("./host/process/index-child.ts");
  process.exit(await runIndexChild(process.argv.slice(3)));
} else {
  const { runProgram } = await import("./cli/program.ts");
  process.exit(await runProgram(process.argv.slice(2)));
}
