/** Reads a duration as people write it, in a flag or in a request. */

const TIME_UNITS: [name: RegExp, ms: number][] = [
  [/^ms$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 7 * 86_400_000],
];

/** Undefined unless the text is a duration of at least a millisecond, such as 90s or 1d 12h. */
export function durationMsOf(text: string): number | undefined {
  let totalMs = 0;
  const rest = text.toLowerCase().replace(/(\d+(?:\.\d+)?)\s*([a-z]+)\s*/g, (_, amount: string, unit: string) => {
    totalMs += Number(amount) * (TIME_UNITS.find(([name]) => name.test(unit))?.[1] ?? Number.NaN);
    return "";
  });
  return rest === "" && totalMs >= 1 ? Math.round(totalMs) : undefined;
}
