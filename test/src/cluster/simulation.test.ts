import { expect, test } from "bun:test";
import { simulate } from "../../simulation/simulation.ts";

/** By storm, how many seeds run, from 0 up. Together they should take less than 25 seconds of CPU time. */
const SEEDS = { plain: 1, changes: 1, cools: 1, "cools-changes": 1, wide: 3, sites: 3 };

const RUNS = Object.entries(SEEDS).flatMap(([storm, count]) =>
  Array.from({ length: count }, (_, seed) => [storm, seed]),
);

test.each(RUNS)("a cluster keeps every promise through the storm %s, seed %i", async (storm, seed) => {
  const { writes, reads, faults, healthy } = await simulate(seed, storm);
  expect(Math.min(writes, reads, faults, healthy)).toBeGreaterThan(0);
});

test("a seed replays the same life, whether or not its messages are encoded", async () => {
  expect(await simulate(1, "wide")).toEqual(await simulate(1, "wide", { encodesMessages: true }));
});
