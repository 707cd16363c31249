import { expect, test } from "bun:test";
import { simulate } from "../../simulation/simulation.ts";

/** By storm, the seeds that have found a fault. */
const KEPT_SEEDS = {
  plain: [43, 99, 144, 345, 445, 712, 943, 500017],
  changes: [36, 156],
  cools: [2, 22],
  "cools-changes": [143, 153, 2029, 2103, 3077, 3265, 4227, 4523, 5395, 6069, 6223],
  wide: [90222, 91163, 100194, 100214, 100585, 101927, 112471, 120739, 130702, 151129],
};
const FRESH_SEEDS = { plain: 2, changes: 2, cools: 2, "cools-changes": 2, wide: 16 };

const RUNS = Object.entries(KEPT_SEEDS).flatMap(([storm, kept]) =>
  [...new Set([...kept, ...Array(FRESH_SEEDS[storm]).keys()])].map((seed) => [storm, seed]),
);

test.each(RUNS)("a cluster keeps every promise through the storm %s, seed %i", async (storm, seed) => {
  const { writes, reads, faults, healthy } = await simulate(seed, storm);
  expect(Math.min(writes, reads, faults, healthy)).toBeGreaterThan(0);
});

test("a seed replays the same life, whether or not its messages are encoded", async () => {
  expect(await simulate(1, "wide")).toEqual(await simulate(1, "wide", { encodesMessages: true }));
});
