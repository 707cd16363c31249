/** How commands print: results go to standard output, and notices and progress to standard error. */

import { writeSync } from "node:fs";
import { Format, SingleBar } from "cli-progress";
import type { Log } from "../../../engine/log.ts";
import type { Settings } from "../settings/flags.ts";

/** Writes synchronously, since the process may exit next. */
function write(fd: number, text: string): void {
  const bytes = Buffer.from(text);
  for (let done = 0; done < bytes.length; ) {
    try {
      done += writeSync(fd, bytes, done);
    } catch (error) {
      // Anything else means that the reader has gone, as `head` does.
      if ((error as NodeJS.ErrnoException).code !== "EAGAIN") return;
      Bun.sleepSync(1);
    }
  }
}

export function printResult(line: string): void {
  write(1, `${line}\n`);
}

export function printNotice(line: string): void {
  write(2, process.stderr.isTTY ? `\r\x1b[K${line}\n` : `${line}\n`);
}

/** Prints a command's answer, and returns its exit status. */
export function report<Answer>(
  settings: Settings,
  answer: Answer,
  linesOf: (answer: Answer) => string[],
  isOk: boolean,
): number {
  printResult(settings.json ? JSON.stringify(answer) : linesOf(answer).join("\n"));
  return isOk ? 0 : 1;
}

/** Aligns the columns, and leaves out any column that is empty. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const widths: number[] = [];
  for (const row of rows) for (const [at, cell] of row.entries()) widths[at] = Math.max(widths[at] ?? 0, cell.length);
  return rows.map((row) =>
    row
      .flatMap((cell, at) => (widths[at] > 0 ? [cell.padEnd(widths[at])] : []))
      .join("  ")
      .trimEnd(),
  );
}

/** The log of a command that opens a store itself. It prints only warnings and errors, as plain lines. */
export const commandLog: Log = {
  info: () => {},
  warn: (fields, message) =>
    printNotice(Object.keys(fields).length > 0 ? `${message} ${JSON.stringify(fields)}` : message),
  error: (fields, message) => commandLog.warn(fields, message),
};

const QUIET_MS = 2000;
const SAVE_AND_RESTORE_CURSOR = ["\x1b7", "\x1b8"];

/**
 * The stream for the progress bar. It drops the cursor's save and restore, with which the library would end up above any
 * notices that were printed since the bar began.
 */
function barStream(): NodeJS.WritableStream {
  const { isTTY, columns } = process.stderr;
  const send = (text: string): void => {
    if (!SAVE_AND_RESTORE_CURSOR.includes(text)) write(2, text);
  };
  return { isTTY, columns: isTTY ? Math.max((columns || 80) - 1, 1) : undefined, write: send } as never;
}

/** A bar on a terminal. Elsewhere it is a line every two seconds, and a quick job prints none. */
export class ProgressBar {
  readonly #bar: SingleBar;
  readonly #showAtMs = performance.now() + (process.stderr.isTTY ? 0 : QUIET_MS);
  #isShown = false;

  constructor(label: string, format: (amount: number) => string) {
    this.#bar = new SingleBar({
      format: `${label} [{bar}] {percentage}% | {value} of {total} | {eta_formatted} left`,
      formatValue: (value, _, field) => (field === "value" || field === "total" ? format(value) : String(value)),
      formatTime: (seconds, ...words) => (Number.isFinite(seconds) ? Format.TimeFormat(seconds, ...words) : "?"),
      stream: barStream(),
      barsize: 24,
      linewrap: true,
      forceRedraw: true,
      noTTYOutput: true,
      notTTYSchedule: QUIET_MS,
      clearOnComplete: true,
    });
  }

  update(done: number, total: number): void {
    if (total === 0 || performance.now() < this.#showAtMs) return;
    if (!this.#isShown) this.#bar.start(total, done);
    this.#isShown = true;
    this.#bar.setTotal(total);
    this.#bar.update(done);
  }

  stop(): void {
    if (this.#isShown) this.#bar.stop();
  }
}
