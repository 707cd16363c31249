/**
 * The main thread's side of `--threads`. It starts the serving threads, has each of them listen on the same ports, passes reloads on
 * to them and writes their logs. A thread that ends unasked ends the process, because its clients and its shares of the limits would
 * be lost without a word.
 */
import { newGaugeMemory } from "../../engine/concurrency/gauges.ts";
import type { Log } from "../../engine/log.ts";
import { servingThreadUrl } from "../host/process/self.ts";
import type { RunningServer } from "../net/front-door.ts";
import { type LineWriter, noteDroppedLines } from "../net/line-writer.ts";
import type { Service } from "../net/port.ts";
import { type Endpoint, withClaimedPort } from "../net/port-claim.ts";
import type { FrontSettings, Fronts } from "./front.ts";
import { Line, type LineMessage, type Methods } from "./line.ts";

/** What a serving thread is told first. */
export interface ThreadStart {
  number: number;
  role: "host" | "cache";
  gauges: SharedArrayBuffer;
  settings: FrontSettings;
  hasAccessLog: boolean;
}

/** What every serving thread offers. */
export interface FrontCalls {
  start(start: ThreadStart): Promise<void>;
  /** Returns the port's URL. */
  listen(args: { name: Service["name"]; endpoint: Endpoint; flag: string }): Promise<string>;
  /** Resolves once the port's requests have ended, and their log lines have been passed on. */
  stop(name: Service["name"]): Promise<void>;
  renew(settings: FrontSettings): Promise<void>;
}

/** What the main thread offers to every serving thread. */
export interface LogCalls {
  log(entry: { level: keyof Log; fields: object; message: string }): void;
  logAccess(batch: { lines: string[]; dropped: number }): void;
}

export class ServingThreads<Calls extends Methods<Calls>> implements Fronts {
  /** A line to each thread. `Calls` are what the threads' role offers once `started` has resolved. */
  readonly lines: Line<Calls>[];
  readonly started: Promise<unknown>;
  readonly #fronts: Line<FrontCalls>[];

  constructor(count: number, role: ThreadStart["role"], settings: FrontSettings, log: Log, accessLog?: LineWriter) {
    const gauges = newGaugeMemory();
    const logCalls: LogCalls = {
      log: ({ level, fields, message }) => log[level](fields, message),
      logAccess({ lines, dropped }) {
        for (const line of lines) accessLog?.queue(line);
        noteDroppedLines(dropped);
      },
    };
    this.#fronts = Array.from({ length: count }, () => startThread(servingThreadUrl(), log));
    this.lines = this.#fronts as unknown as Line<Calls>[];
    for (const line of this.#fronts) line.offer(logCalls);
    const hasAccessLog = accessLog !== undefined;
    this.started = Promise.all(
      this.#fronts.map((line, at) => line.call("start", { number: at + 1, role, gauges, settings, hasAccessLog })),
    );
  }

  async listen(name: Service["name"], asked: Endpoint, flag: string): Promise<RunningServer> {
    await this.started;
    const [url] = await withClaimedPort(asked, flag, (endpoint) =>
      Promise.all(this.#fronts.map((line) => line.call("listen", { name, endpoint, flag }))),
    );
    return { url, stop: () => Promise.all(this.#fronts.map((line) => line.call("stop", name))).then(() => {}) };
  }

  async renew(settings: FrontSettings): Promise<void> {
    await this.started;
    await Promise.all(this.#fronts.map((line) => line.call("renew", settings)));
  }
}

/** The thread runs until the process ends. */
export function startThread<Calls extends Methods<Calls>>(url: string, log: Log): Line<Calls> {
  const worker = new Worker(url);
  const line = new Line<Calls>(worker);
  const die = (cause: string): never => {
    log.error({ cause }, "A serving thread has died, so the process stops.");
    process.exit(1);
  };
  worker.onmessage = ({ data }: MessageEvent<LineMessage>) => line.receive(data);
  worker.onerror = ({ message }) => die(message);
  worker.addEventListener("close", () => die("The thread has ended."));
  return line;
}
