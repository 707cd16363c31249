#!/usr/bin/env bun
import { PROBE_COMMAND, setEntryPoint } from "./host/self.ts";

setEntryPoint(import.meta.url);

// Loaded on demand, so that the probe, which every start waits for, does not load the whole program.
if (process.argv[2] === PROBE_COMMAND) {
  const { runProbe } = await import("./host/index-probe.ts");
  process.exit(await runProbe(process.argv.slice(3)));
} else {
  const { runProgram } = await import("./cli/program.ts");
  process.exit(await runProgram(process.argv.slice(2)));
}
