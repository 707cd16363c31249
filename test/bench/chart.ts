const [WIDTH, LABELS, ROW, TOP] = [860, 380, 26, 48];

/** A bar for each ratio to a peer, with a tick at its target, as SVG. */
export function chartOf(ratios) {
  const most = Math.ceil(Math.max(...ratios.flatMap(({ ratio, target }) => [ratio, target])));
  const xOf = (value) => Math.round(LABELS + (value / most) * (WIDTH - LABELS - 60));
  const height = TOP + ratios.length * ROW + 12;
  const bars = ratios.map(({ measure, peer, ratio, target }, at) => {
    const y = TOP + at * ROW;
    return [
      `<text x="${LABELS - 10}" y="${y + 14}" text-anchor="end">${measure}, to ${peer.replace(/,$/, "")}</text>`,
      `<rect x="${LABELS}" y="${y}" width="${xOf(ratio) - LABELS}" height="18" fill="${ratio >= target ? "#3d8b5f" : "#d08a2e"}"/>`,
      `<path d="M${xOf(target)} ${y - 2}v22" stroke="#111" stroke-width="2"/>`,
      `<text x="${xOf(Math.max(ratio, target)) + 8}" y="${y + 14}">${ratio.toFixed(2)} x</text>`,
    ].join("");
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#111">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<text x="12" y="24" font-size="15">Hayloft's rate as a multiple of its peer's. A black tick is the target; the dashed line is parity.</text>`,
    `<path d="M${xOf(1)} ${TOP - 8}V${height - 6}" stroke="#888" stroke-dasharray="3 3"/>`,
    ...bars,
    "</svg>\n",
  ].join("\n");
}
