/** The links between the pages of a listing. A listing only goes forward, so the tab remembers how it came to each page. */

import { link, make } from "./dom.js";
import { hashOf } from "./place.js";

const STEPS_KEY = "hayloft-pages";
const MOST_STEPS = 200;

/** @param {import("./place.js").Place} place @param {string | null} next @param {string} summary */
export function pagerOf({ bucket, prefix, view, after }, next, summary) {
  const keyOf = (/** @type {string} */ own) => hashOf({ bucket, prefix, after: own });
  /** @type {Map<string, string>} */
  const steps = new Map(JSON.parse(sessionStorage.getItem(STEPS_KEY) ?? "[]"));
  const previous = steps.get(keyOf(after));
  if (next !== null) {
    steps.delete(keyOf(next));
    steps.set(keyOf(next), after);
    sessionStorage.setItem(STEPS_KEY, JSON.stringify([...steps].slice(-MOST_STEPS)));
  }
  const to = (/** @type {string} */ own, /** @type {string} */ label) =>
    Object.assign(link(hashOf({ bucket, prefix, view, after: own }), label), { className: "button" });
  return make(
    "div.pager",
    make("span.muted", summary),
    after !== "" && previous !== "" && to("", "First"),
    previous !== undefined && to(previous, "Previous"),
    next !== null && to(next, "Next"),
  );
}
