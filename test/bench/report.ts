/** Prints the benchmark's table as its rows come, and keeps the main comparisons for the chart. */
export const ratios = [];

/** The sweep of sizes: each is `{ size, get, put }`, with Hayloft's rates divided by SeaweedFS's. */
export const sweep = [];

export const whole = (value) => Math.round(value).toLocaleString("en-US");

function row(...cells) {
  console.log(`| ${cells.join(" | ")} |`);
}

export function startTable() {
  row("measure", "Hayloft", "compared with", "ratio");
  row("---", "---", "---", "---");
}

/** Prints a figure that is not compared with another. */
export function figure(measure, value, unit) {
  const shown =
    value >= 100 || Number.isInteger(value) ? whole(value) : value.toPrecision(value < 0.1 ? 1 : value < 2 ? 4 : 3);
  row(measure, `${shown}${unit}`, "", "");
}

/**
 * Prints our figure beside `theirs`, which is undefined if that peer is not installed. Only a rate may be `isCharted`, because the
 * chart shows a higher figure as faster.
 */
export function compare(measure, ours, peer, theirs, { unit = "/s", isCharted = false } = {}) {
  const shown = (value) => `${value >= 100 ? whole(value) : value.toPrecision(3)}${unit}`;
  if (theirs === undefined) return row(measure, shown(ours), `${peer}: not installed`, "");
  row(measure, shown(ours), `${peer}: ${shown(theirs)}`, (ours / theirs).toFixed(2));
  if (isCharted) ratios.push({ measure, peer, ratio: ours / theirs });
}

export function remark(measure, words) {
  row(measure, words, "", "");
}

export function notMeasured(measure, why) {
  remark(measure, `not measured: ${why}`);
}
