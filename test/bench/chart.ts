/** Draws the charts of docs/benchmark.md as SVG. Both show Hayloft's rates as multiples of a peer's. */
const [WIDTH, MARGIN, PEERS_X, BARS_X, BARS_WIDTH] = [860, 12, 210, 395, 410];
const [LEGEND_Y, TOP, ROW_HEIGHT, BAR_HEIGHT] = [50, 92, 28, 18];
const [FASTER, SLOWER] = ["#2f6fb0", "#e08a1e"];
const PARITY_LINE = 'stroke="#111" stroke-dasharray="4 3"';

const text = (x, y, words, attributes = "") =>
  `<text x="${x}" y="${y}"${attributes && ` ${attributes}`}>${words}</text>`;
const box = (x, y, width, height, fill) =>
  `<rect x="${x}" y="${y}" width="${width}" height="${height}" fill="${fill}"/>`;

function opening(height, title) {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#111">`,
    box(0, 0, WIDTH, height, "#fff"),
    text(MARGIN, 24, title, 'font-size="15"'),
  ];
}

function legend() {
  return [
    box(MARGIN, LEGEND_Y - 12, 14, 14, FASTER) + text(MARGIN + 20, LEGEND_Y, "Hayloft is faster"),
    box(160, LEGEND_Y - 12, 14, 14, SLOWER) + text(180, LEGEND_Y, "Hayloft is slower"),
    `<path d="M315 ${LEGEND_Y - 14}v18" ${PARITY_LINE}/>${text(325, LEGEND_Y, "Both have the same rate")}`,
  ];
}

/** Each of `ratios` is `{ measure, peer, ratio }`, where the ratio is Hayloft's rate divided by the peer's. */
export function chartOf(ratios) {
  const most = Math.ceil(Math.max(...ratios.map(({ ratio }) => ratio)));
  const xOf = (ratio) => Math.round(BARS_X + (ratio / most) * BARS_WIDTH);
  const bottom = TOP + ratios.length * ROW_HEIGHT;
  const height = bottom + 28;
  const ticks = Array.from({ length: most + 1 }, (_, tick) =>
    text(xOf(tick), bottom + 16, `${tick}×`, 'text-anchor="middle" fill="#555"'),
  );
  const bars = ratios.map(({ measure, peer, ratio }, at) => {
    const y = TOP + at * ROW_HEIGHT;
    return [
      text(MARGIN, y + 14, measure),
      text(PEERS_X, y + 14, peer),
      box(BARS_X, y, xOf(ratio) - BARS_X, BAR_HEIGHT, ratio >= 1 ? FASTER : SLOWER),
      text(xOf(Math.max(ratio, 1)) + 6, y + 14, `${ratio.toFixed(2)}×`),
    ].join("");
  });
  return [
    ...opening(height, "Hayloft's rate as a multiple of a peer's (4 KiB blobs unless stated)"),
    ...legend(),
    text(MARGIN, TOP - 10, "Measure", 'font-weight="bold"') + text(PEERS_X, TOP - 10, "Peer", 'font-weight="bold"'),
    ...bars,
    `<path d="M${BARS_X} ${bottom}h${BARS_WIDTH}" stroke="#888"/>`,
    ...ticks,
    `<path d="M${xOf(1)} ${TOP - 8}V${bottom}" ${PARITY_LINE}/>`,
    "</svg>\n",
  ].join("\n");
}

/** Draws a line for GETs and one for PUTs, over the sizes of `sweep` in report.ts. */
export function sweepChartOf(sweep) {
  const [left, right, top, bottom] = [50, WIDTH - 30, 80, 330];
  const most = Math.ceil(Math.max(...sweep.flatMap(({ get, put }) => [get, put])));
  const xOf = (at) => Math.round(left + ((at + 0.5) / sweep.length) * (right - left));
  const yOf = (ratio) => Math.round(bottom - (ratio / most) * (bottom - top));
  const line = (kind, words, colour, legendX) => [
    box(legendX, LEGEND_Y - 12, 14, 14, colour) + text(legendX + 20, LEGEND_Y, words),
    `<polyline points="${sweep.map((point, at) => `${xOf(at)},${yOf(point[kind])}`).join(" ")}" fill="none" stroke="${colour}" stroke-width="2"/>`,
    ...sweep.map((point, at) => {
      const [x, y] = [xOf(at), yOf(point[kind])];
      const isUpper = (kind === "get") === point.get >= point.put;
      const label = text(x, y + (isUpper ? -9 : 19), point[kind].toFixed(2), `text-anchor="middle" fill="${colour}"`);
      return box(x - 3, y - 3, 6, 6, colour) + label;
    }),
  ];
  return [
    ...opening(bottom + 32, "Hayloft's rate as a multiple of SeaweedFS's, by the size of the blobs, on one core"),
    ...line("get", "Cached GET", FASTER, MARGIN),
    ...line("put", "Synced PUT", "#7a3e9d", 160),
    `<path d="M305 ${LEGEND_Y - 5}h24" ${PARITY_LINE}/>${text(335, LEGEND_Y, "Both have the same rate")}`,
    `<path d="M${left} ${top}V${bottom}H${right}" fill="none" stroke="#888"/>`,
    `<path d="M${left} ${yOf(1)}H${right}" ${PARITY_LINE}/>`,
    ...Array.from({ length: most + 1 }, (_, tick) => text(left - 8, yOf(tick) + 4, `${tick}×`, 'text-anchor="end"')),
    ...sweep.map(({ size }, at) => text(xOf(at), bottom + 18, size, 'text-anchor="middle"')),
    "</svg>\n",
  ].join("\n");
}
