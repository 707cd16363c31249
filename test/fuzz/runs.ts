/** How many inputs each fuzz test tries. `npm run fuzz` sets `FUZZ_RUNS`, and fast-check prints the seed of a failure. */
export const RUNS = Number(process.env.FUZZ_RUNS ?? 300);
