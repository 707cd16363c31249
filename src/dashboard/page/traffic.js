/** The charts of request rates and latencies, computed from successive answers of /status. */

/** @import { LiveStatus } from "./api.js" */
import { byId, countText, showLegend } from "./dom.js";

const SHOWN_SECONDS = 60;
const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [580, 130, 56, 8, 18];

/** @typedef {{ atSeconds: number, values: (number | undefined)[] }} Point */
/** @type {{ rates: Point[], latencies: Point[] }} */
const history = { rates: [], latencies: [] };
/** @type {LiveStatus | undefined} */
let previous;

/** @param {LiveStatus} status */
function totalsOf({ traffic, latency_bounds: bounds }) {
  const totals = { read: 0, write: 0, errors: 0, latencies: [...bounds, 0].map(() => 0) };
  for (const { kind, answers, latencies } of traffic) {
    for (const [code, count] of Object.entries(answers)) totals[Number(code) >= 500 ? "errors" : kind] += count;
    for (const [at, count] of latencies.entries()) totals.latencies[at] += count;
  }
  return totals;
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

/** @param {LiveStatus} status */
export function showTraffic(status) {
  const atSeconds = status.uptime_seconds;
  const seconds = atSeconds - (previous?.uptime_seconds ?? atSeconds);
  if (previous && seconds > 0) {
    const [now, before] = [totalsOf(status), totalsOf(previous)];
    const counts = now.latencies.map((count, at) => count - before.latencies[at]);
    const rises = [now.read - before.read, now.write - before.write, now.errors - before.errors];
    history.rates.push({ atSeconds, values: rises.map((rise) => Math.max(0, rise) / seconds) });
    history.latencies.push({
      atSeconds,
      values: [0.5, 0.99].map((share) => quantileOf(counts, status.latency_bounds, share)),
    });
  }
  previous = status;
  // A restart resets the uptime, so points that now lie in the future are dropped too.
  for (const kind of /** @type {const} */ (["rates", "latencies"]))
    history[kind] = history[kind].filter(
      (point) => point.atSeconds >= atSeconds - SHOWN_SECONDS && point.atSeconds <= atSeconds,
    );

  const [reads = 0, writes = 0, errors = 0] = history.rates.at(-1)?.values ?? [];
  const [median, slowest] = history.latencies.at(-1)?.values ?? [];
  showLegend("rate-legend", [
    ["busy", `reads ${countText(reads)}`],
    ["accent", `writes ${countText(writes)}`],
    ["bad", `errors ${countText(errors)}`],
  ]);
  showLegend("latency-legend", [
    ["ok", `median ${msText(median)}`],
    ["warn", `p99 ${msText(slowest)}`],
  ]);
  draw("rate-chart", history.rates, ["busy", "accent", "bad"], atSeconds, 10, countText);
  draw("latency-chart", history.latencies, ["ok", "warn"], atSeconds, 1, msText);
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...(Node | string)} children */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * @param {string} id @param {Point[]} points @param {string[]} tones @param {number} nowSeconds
 * @param {number} leastTop @param {(value: number) => string} textOf
 */
function draw(id, points, tones, nowSeconds, leastTop, textOf) {
  const highest = Math.max(leastTop, ...points.flatMap(({ values }) => values.map((value) => value ?? 0)));
  const unit = 10 ** Math.floor(Math.log10(highest));
  const top = unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= highest) ?? 10);
  const xOf = (/** @type {number} */ seconds) =>
    WIDTH - 2 - ((WIDTH - LEFT - 2) * (nowSeconds - seconds)) / SHOWN_SECONDS;
  const yOf = (/** @type {number} */ value) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - value / top);
  const grid = [0, top / 2, top].flatMap((value) => [
    shape("line", { x1: LEFT, x2: WIDTH, y1: yOf(value), y2: yOf(value) }),
    shape("text", { x: LEFT - 8, y: yOf(value) + 4, "text-anchor": "end" }, textOf(value)),
  ]);
  const lines = tones.map((tone, series) => {
    const steps = points.map(({ atSeconds, values: { [series]: value } }, at) =>
      value === undefined
        ? ""
        : `${points[at - 1]?.values[series] === undefined ? "M" : "L"}${xOf(atSeconds)} ${yOf(value)}h0`,
    );
    const isSilent = tone === "bad" && points.every(({ values }) => !values[series]);
    return shape("path", { class: tone, d: isSilent ? "" : steps.join("") });
  });
  const times = [
    shape("text", { x: LEFT, y: HEIGHT - 2 }, "a minute ago"),
    shape("text", { x: WIDTH, y: HEIGHT - 2, "text-anchor": "end" }, "now"),
  ];
  byId(id).replaceChildren(
    shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" }, ...grid, ...times, ...lines),
  );
}
