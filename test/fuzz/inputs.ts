/** Generators that the fuzz tests share. Plain random bytes would be refused at the first one, so valid inputs are spoiled instead. */
import fc from "fast-check";
import { RUNS } from "./runs.ts";

/** Bytes, one to a character, that mean something to one of the parsers. */
const SIGNS = [
  ...'\0\t\n\r "%&*+,-./0159:;=?\\aF[]#<>',
  "\r\n",
  "\r\n\r\n",
  "..",
  "%2e",
  "%ff",
  "\xff",
  "\xc3\xa9",
  "9".repeat(20),
];

const edits = fc.array(
  fc.tuple(fc.nat(), fc.nat(6), fc.constantFrom("", ...SIGNS), fc.constantFrom(1, 1, 1, 1, 1, 1, 2, 3000)),
  { maxLength: 4 },
);

/** One of the texts, with up to four stretches replaced, some by long runs that would show a regular expression that backtracks. */
export function spoiled(...texts) {
  return fc.tuple(fc.constantFrom(...texts), edits).map(([valid, changes]) =>
    changes.reduce((text, [place, length, sign, times]) => {
      const at = place % (text.length + 1);
      return text.slice(0, at) + sign.repeat(times) + text.slice(at + (length > 3 ? 0 : length));
    }, valid),
  );
}

/** How the network might cut a text up. */
export const cuts = fc.array(fc.integer({ min: 1, max: 200 }), { minLength: 1, maxLength: 5 });

export function* runsOf(text, lengths) {
  for (let [at, turn] = [0, 0]; at < text.length; turn++) {
    const end = at + lengths[turn % lengths.length];
    yield Buffer.from(text.slice(at, end), "latin1");
    at = end;
  }
}

/** Gives what `action` returns, or undefined if it refuses with one of those errors. Any other error fails the test. */
export function orRefusal(action, ...refusals) {
  try {
    return action();
  } catch (error) {
    if (refusals.some((Refusal) => error instanceof Refusal)) return undefined;
    throw error;
  }
}

/** A short run has a fixed seed, so that CI gives one result. A long one is fresh each time. */
export function fuzz(...words) {
  const options = { numRuns: RUNS, ...(process.env.FUZZ_RUNS ? {} : { seed: 1 }) };
  return fc.assert(
    fc.asyncProperty(...words.slice(0, -1), async (...values) => void (await words.at(-1)(...values))),
    options,
  );
}
