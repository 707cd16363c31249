/** The charts of request rates and latencies. Each point is the difference between two samples of the host's counters. */

/**
 * @import { TrafficSample } from "../../web/traffic-history.ts"
 * @import { LiveStatus } from "./api.js"
 * @typedef {{ fromSeconds: number, toSeconds: number, values: (number | undefined)[] }} Point
 */
import { byId, countText, shape, showLegend } from "./dom.js";

const HOUR_SECONDS = 3600;
/** The page has a sample for each second of this last stretch, and keeps older ones at about the host's own interval. */
const RECENT_SECONDS = 70;
const COARSE_SECONDS = 9.5;
const [HEIGHT, LEFT, TOP, BOTTOM] = [130, 56, 8, 18];

/** @type {TrafficSample[]} */
let samples = [];
/** @type {number[]} */
let bounds = [];
let chosenSeconds = HOUR_SECONDS;
/** Less than the chosen span while the host has not been up for that long. */
let shownSeconds = HOUR_SECONDS;
/** The moment under the pointer, in seconds before now. @type {number | undefined} */
let pointedAgeSeconds;

/** Asks /status for the samples that the page lacks. */
export const historyQuery = () => `history=${samples.at(-1)?.uptime_seconds ?? ""}`;

/** Thins out the samples up to `untilSeconds`. The last one always stays. @param {number} untilSeconds */
function coarsened(untilSeconds) {
  let keptSeconds = -Infinity;
  return samples.filter(({ uptime_seconds: seconds }, at) => {
    if (seconds <= untilSeconds && seconds - keptSeconds < COARSE_SECONDS && at < samples.length - 1) return false;
    keptSeconds = seconds;
    return true;
  });
}

/**
 * A latency quantile in milliseconds, assuming that the requests in each bucket are spread evenly.
 * @param {number[]} counts @param {number[]} bounds @param {number} share
 */
function quantileOf(counts, bounds, share) {
  let left = share * counts.reduce((sum, count) => sum + count, 0);
  for (const [at, count] of counts.entries()) {
    const [low, high] = [bounds[at - 1] ?? 0, bounds[at] ?? bounds[at - 1]];
    if (count > 0 && left <= count) return 1000 * (low + ((high - low) * left) / count);
    left -= count;
  }
  return undefined;
}

/** @param {number | undefined} ms */
const msText = (ms) => (ms === undefined ? "–" : `${Number(ms.toPrecision(2))} ms`);

/** @param {number | undefined} rate */
const rateText = (rate = 0) => (rate < 10 ? String(Number(rate.toFixed(1))) : countText(rate));

/** @param {LiveStatus} status */
export function showTraffic({ history, latency_bounds: latencyBounds, uptime_seconds: nowSeconds }) {
  const last = samples.at(-1);
  const hasRestarted =
    last &&
    /** @type {const} */ (["uptime_seconds", "reads", "writes"]).some((count) => history[0][count] < last[count]);
  bounds = latencyBounds;
  // After a restart, the next poll fetches the whole history again.
  samples = hasRestarted ? [] : [...samples, ...history];
  samples = coarsened(nowSeconds - RECENT_SECONDS).filter(
    (sample) => sample.uptime_seconds >= nowSeconds - HOUR_SECONDS,
  );
  drawCharts();
}

/** @param {TrafficSample[]} own @returns {{ rates: Point[], latencies: Point[] }} */
function pointsOf(own) {
  const pairs = own.slice(1).map((now, at) => {
    const before = own[at];
    const span = { fromSeconds: before.uptime_seconds, toSeconds: now.uptime_seconds };
    const rises = [now.reads - before.reads, now.writes - before.writes, now.errors - before.errors];
    const counts = now.latencies.map((count, bucket) => count - before.latencies[bucket]);
    return [
      // A few requests in a very short span are no peak.
      { ...span, values: rises.map((rise) => rise / Math.max(1, span.toSeconds - span.fromSeconds)) },
      { ...span, values: [0.5, 0.99].map((share) => quantileOf(counts, bounds, share)) },
    ];
  });
  return { rates: pairs.map(([rate]) => rate), latencies: pairs.map(([, latency]) => latency) };
}

function drawCharts() {
  const nowSeconds = samples.at(-1)?.uptime_seconds ?? 0;
  shownSeconds = Math.min(chosenSeconds, 60 * Math.ceil(Math.max(1, nowSeconds) / 60));
  const own = shownSeconds > RECENT_SECONDS ? coarsened(nowSeconds) : samples;
  const { rates, latencies } = pointsOf(own.filter((sample) => sample.uptime_seconds >= nowSeconds - shownSeconds));
  const seconds = nowSeconds - (pointedAgeSeconds ?? 0);
  const valuesIn = (/** @type {Point[]} */ points) =>
    points.findLast(({ fromSeconds }) => fromSeconds <= seconds)?.values ?? [];
  const [reads, writes, errors] = valuesIn(rates);
  const [median, slowest] = valuesIn(latencies);
  showLegend("rate-legend", [
    ["busy", `reads ${rateText(reads)}`],
    ["accent", `writes ${rateText(writes)}`],
    ["bad", `errors ${rateText(errors)}`],
  ]);
  showLegend("latency-legend", [
    ["ok", `median ${msText(median)}`],
    ["warn", `p99 ${msText(slowest)}`],
  ]);
  draw("rate-chart", rates, ["busy", "accent", "bad"], nowSeconds, 10, countText);
  draw("latency-chart", latencies, ["ok", "warn"], nowSeconds, 1, msText);
}

/**
 * @param {string} id @param {Point[]} points @param {string[]} tones @param {number} nowSeconds
 * @param {number} leastTop @param {(value: number) => string} textOf
 */
function draw(id, points, tones, nowSeconds, leastTop, textOf) {
  const highest = Math.max(leastTop, ...points.flatMap(({ values }) => values.map((value) => value ?? 0)));
  const unit = 10 ** Math.floor(Math.log10(highest));
  const top = unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= highest) ?? 10);
  const width = byId(id).clientWidth || 580;
  const xOf = (/** @type {number} */ seconds) =>
    width - 2 - ((width - LEFT - 2) * (nowSeconds - seconds)) / shownSeconds;
  const yOf = (/** @type {number} */ value) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - value / top);
  const grid = [0, top / 2, top].flatMap((value) => [
    shape("line", { x1: LEFT, x2: width, y1: yOf(value), y2: yOf(value) }),
    shape("text", { x: LEFT - 8, y: yOf(value) + 4, "text-anchor": "end" }, textOf(value)),
  ]);
  const lines = tones.map((tone, series) => {
    const steps = points.map(({ fromSeconds, toSeconds, values: { [series]: value } }, at) =>
      value === undefined
        ? ""
        : `${points[at - 1]?.values[series] === undefined ? `M${xOf(fromSeconds)} ${yOf(value)}` : ""}L${xOf(toSeconds)} ${yOf(value)}`,
    );
    const isSilent = tone === "bad" && points.every(({ values }) => !values[series]);
    return shape("path", { class: tone, d: isSilent ? "" : steps.join("") });
  });
  const marks = [
    shape("text", { x: LEFT, y: HEIGHT - 2 }, `${countText(shownSeconds / 60, "minute")} ago`),
    shape("text", { x: width, y: HEIGHT - 2, "text-anchor": "end" }, "now"),
  ];
  if (pointedAgeSeconds !== undefined) {
    const x = xOf(nowSeconds - pointedAgeSeconds);
    const time = new Date(Date.now() - 1000 * pointedAgeSeconds).toLocaleTimeString();
    marks.push(
      shape("line", { class: "pointer", x1: x, x2: x, y1: TOP, y2: HEIGHT - BOTTOM }),
      shape("text", { x: (LEFT + width) / 2, y: HEIGHT - 2, "text-anchor": "middle" }, time),
    );
  }
  byId(id).replaceChildren(
    shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, "aria-hidden": "true" }, ...grid, ...marks, ...lines),
  );
}

for (const chart of [byId("rate-chart"), byId("latency-chart")]) {
  chart.addEventListener("pointermove", ({ clientX }) => {
    const { right, width } = chart.getBoundingClientRect();
    pointedAgeSeconds = shownSeconds * Math.min(1, Math.max(0, (right - 2 - clientX) / (width - LEFT - 2)));
    drawCharts();
  });
  chart.addEventListener("pointerleave", () => {
    pointedAgeSeconds = undefined;
    drawCharts();
  });
}

const spans = [...byId("spans").querySelectorAll("button")];
for (const span of spans) {
  span.addEventListener("click", () => {
    chosenSeconds = Number(span.value);
    for (const each of spans) each.ariaPressed = String(each === span);
    drawCharts();
  });
}
