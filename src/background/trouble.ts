/** A trouble is one line of `status`: what is wrong, what to do about it, and how it bears on the verdict. */

export interface Trouble {
  problem: string;
  /** What the operator should do. */
  next: string;
  /**
   * "failing" means that some blobs cannot be read or written. A "notice" does not affect the verdict. With no severity, the
   * verdict is "degraded".
   */
  severity?: "failing" | "notice";
}

export type Health = "healthy" | "degraded" | "failing";

export function healthOf(troubles: readonly Trouble[]): Health {
  if (troubles.some(({ severity }) => severity === "failing")) return "failing";
  return troubles.every(({ severity }) => severity === "notice") ? "healthy" : "degraded";
}

export const UNITS = [
  ["years", 365.25 * 24 * 3600_000],
  ["days", 24 * 3600_000],
  ["hours", 3600_000],
  ["minutes", 60_000],
] as const;

/** A duration in words, such as "3 hours". It is rounded, and has no sign. */
export function durationText(durationMs: number): string {
  const [unit, unitMs] = UNITS.find(([, each]) => Math.abs(durationMs) >= 1.5 * each) ?? ["seconds", 1000];
  return `${Math.round(Math.abs(durationMs) / unitMs)} ${unit}`;
}

export const RECOVER = "Run hayloft recover.";
