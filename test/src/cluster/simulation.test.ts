import { expect, test } from "bun:test";
import { simulate } from "../../support/simulation.ts";

/** Each seed that has ever failed. */
const KEPT_SEEDS = [43, 99, 144, 345, 445, 712, 943];
const FIRST = Number(process.env.FIRST_SEED ?? 0);
const FRESH_SEEDS = Array.from({ length: Number(process.env.SEEDS ?? 6) }, (_, at) => FIRST + at);

test.each([...new Set([...KEPT_SEEDS, ...FRESH_SEEDS])])("a stormy life keeps every promise, seed %i", async (seed) => {
  const { writes, reads, faults } = await simulate(seed);
  expect(Math.min(writes, reads, faults)).toBeGreaterThan(0);
});

test("a seed replays the same life, whether or not its messages are encoded", async () => {
  const storm = { cools: true, changes: true };
  expect(await simulate(1, storm)).toEqual(await simulate(1, { ...storm, encodesMessages: true }));
});

const KEPT_CHANGING_SEEDS = [36, 156];

test.each([...new Set([...KEPT_CHANGING_SEEDS, ...FRESH_SEEDS])])(
  "so does one in which the members change, seed %i",
  async (seed) => {
    const { writes, reads, moves } = await simulate(seed, { changes: true });
    expect(Math.min(writes, reads, moves + 1)).toBeGreaterThan(0);
  },
);

const KEPT_COOLING_SEEDS = [2, 22, 143, 153, 2029, 2103, 3077, 3265, 4227, 4523, 5395, 6069, 6223];

test.each([...new Set([...KEPT_COOLING_SEEDS, ...FRESH_SEEDS])])(
  "so does one in which blobs cool, seed %i",
  async (seed) => {
    const { writes, reads } = await simulate(seed, { cools: true, changes: seed % 2 === 1 });
    expect(Math.min(writes, reads)).toBeGreaterThan(0);
  },
);
