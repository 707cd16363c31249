/**
 * The top of the overview: the cluster's verdict, its causes and next steps, the notices, and the totals.
 * @import { LiveStatus } from "./api.js"
 */
import { byId, bytesText, countText, make } from "./dom.js";

const MOST_LISTED = 6;

export const VERDICTS = {
  healthy: {
    tone: "ok",
    name: "Healthy",
    meaning: "As far as is known, every blob can be read and has all its copies.",
  },
  degraded: { tone: "warn", name: "Degraded", meaning: "Reads and writes go on, but something needs attention." },
  failing: { tone: "bad", name: "Failing", meaning: "Some blobs cannot be read or written." },
};

/** @param {string} label @param {string[]} texts */
function listOf(label, texts) {
  return [
    ...texts.slice(0, MOST_LISTED).map((text) => make("p", label && make("b", label), text)),
    texts.length > MOST_LISTED ? make("p.muted", `and ${texts.length - MOST_LISTED} more: see hayloft status`) : "",
  ];
}

/** @param {LiveStatus} status */
export function showVerdict({ health, problems, next, notices, totals, members }) {
  const { tone, name, meaning } = VERDICTS[health];
  byId("verdict").className = `card wide ${tone}`;
  byId("verdict").replaceChildren(
    make("h2", `${name}. `, make("span.muted", meaning)),
    ...listOf("", problems),
    ...listOf("Next: ", next),
    ...listOf("Notice: ", notices),
    make(
      "p.totals",
      members ? "The cluster holds " : "The store holds ",
      make("b", countText(totals.blobs, "blob")),
      " of ",
      make("b", bytesText(totals.bytes)),
      ", and has ",
      make("b", bytesText(totals.free_bytes)),
      ` free of ${bytesText(totals.capacity_bytes)}.`,
      !totals.complete && " What cannot be asked is not counted.",
    ),
  );
}

/** The last verdict must not stay on the page once the host has stopped answering. @param {string} reason */
export function showNoVerdict(reason) {
  byId("verdict").className = "card wide bad";
  byId("verdict").replaceChildren(make("h2", "No verdict. ", make("span.muted", reason)));
}
