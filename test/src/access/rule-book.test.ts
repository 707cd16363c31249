import { expect, test } from "bun:test";
import { BusyError } from "../../../engine/errors.ts";
import { RuleBook } from "../../../src/access/rules/rule-book.ts";

test("a thread never decides by rules that are two seconds old, unless it cannot read them", async () => {
  const clock = { timeMs: 0, monotonicMs: () => clock.timeMs, after: () => () => {} };
  let [stamp, isDown] = ["1", false];
  const newsAfter = async ({ mostAgeMs }) => {
    if (!isDown) return { edition: { stamp, rules: { keys: [], buckets: [] } }, ageMs: 0 };
    if (Number.isFinite(mostAgeMs)) throw new BusyError("down");
    return { ageMs: 5000 };
  };
  const book = new RuleBook({ newsAfter }, clock);
  await book.whenCurrent();
  stamp = "2";
  clock.timeMs += 1900;
  await book.whenCurrent();
  expect(book.rules.stamp).toBe("2");
  clock.timeMs += 600;
  expect(book.whenCurrent()).toBeUndefined();

  isDown = true;
  clock.timeMs += 5000;
  await book.whenCurrent();
  expect([book.whenCurrent(), book.rules.stamp]).toEqual([undefined, "2"]);

  // No request has come since the trouble ended.
  [stamp, isDown] = ["3", false];
  clock.timeMs += 60_000;
  const waiting = book.whenCurrent();
  expect(waiting).toBeDefined();
  await waiting;
  expect(book.rules.stamp).toBe("3");
});
