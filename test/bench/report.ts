/** Prints the table as its rows come, and keeps the ratios for the chart. */
export const ratios = [];

export const whole = (value) => Math.round(value).toLocaleString("en-US");

function row(...cells) {
  console.log(`| ${cells.join(" | ")} |`);
}

export function startTable() {
  row("measure", "Hayloft", "beside", "ratio", "target");
  row("---", "---", "---", "---", "---");
}

function verdict(figure, { least, most }) {
  if (least === undefined && most === undefined) return "";
  const isMet = figure >= (least ?? 0) && figure <= (most ?? Number.POSITIVE_INFINITY);
  return `${least === undefined ? `at most ${most}` : least}${isMet ? "" : ": **missed**"}`;
}

/** A figure that stands alone. */
export function figure(measure, value, unit, target = {}) {
  const shown =
    value >= 100 || Number.isInteger(value) ? whole(value) : value.toPrecision(value < 0.1 ? 1 : value < 2 ? 4 : 3);
  row(measure, `${shown}${unit}`, "", "", verdict(value, target));
}

/** Ours beside another figure, which is undefined if its peer is absent. */
export function compare(measure, ours, peer, theirs, { unit = "/s", ...target } = {}) {
  const shown = (value) => `${value >= 100 ? whole(value) : value.toPrecision(3)}${unit}`;
  if (theirs === undefined) return row(measure, shown(ours), `${peer} is absent`, "", "");
  row(measure, shown(ours), `${peer} ${shown(theirs)}`, (ours / theirs).toFixed(2), verdict(ours / theirs, target));
  if (target.least !== undefined && /^(SeaweedFS|nginx)/.test(peer))
    ratios.push({ measure, peer, ratio: ours / theirs, target: target.least });
}

export function notMeasured(measure, why) {
  row(measure, `not measured: ${why}`, "", "", "");
}
