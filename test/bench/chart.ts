/** Draws the chart of docs/benchmark.md as SVG: one bar for each comparison of Hayloft's rate with a peer's. */
const [WIDTH, MARGIN, PEERS_X, BARS_X, BARS_WIDTH] = [860, 12, 210, 395, 410];
const [LEGEND_Y, TOP, ROW_HEIGHT, BAR_HEIGHT] = [50, 92, 28, 18];
const [FASTER, SLOWER] = ["#2f6fb0", "#e08a1e"];
const PARITY_LINE = 'stroke="#111" stroke-dasharray="4 3"';

const text = (x, y, words, attributes = "") =>
  `<text x="${x}" y="${y}"${attributes && ` ${attributes}`}>${words}</text>`;
const box = (x, y, width, height, fill) =>
  `<rect x="${x}" y="${y}" width="${width}" height="${height}" fill="${fill}"/>`;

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
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#111">`,
    box(0, 0, WIDTH, height, "#fff"),
    text(
      MARGIN,
      24,
      "Hayloft's requests per second as a multiple of a peer's (4 KiB blobs unless stated)",
      'font-size="15"',
    ),
    ...legend(),
    text(MARGIN, TOP - 10, "Measure", 'font-weight="bold"') + text(PEERS_X, TOP - 10, "Peer", 'font-weight="bold"'),
    ...bars,
    `<path d="M${BARS_X} ${bottom}h${BARS_WIDTH}" stroke="#888"/>`,
    ...ticks,
    `<path d="M${xOf(1)} ${TOP - 8}V${bottom}" ${PARITY_LINE}/>`,
    "</svg>\n",
  ].join("\n");
}
