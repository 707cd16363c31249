/** A serving thread's front, whose ports and logs the main thread controls. */
import type { Log } from "../../engine/log.ts";
import type { RunningServer } from "../net/front-door.ts";
import { Front } from "./front.ts";
import type { Line } from "./line.ts";
import type { FrontCalls, LogCalls, ThreadStart } from "./serving-threads.ts";
import { nameThread } from "./thread-calls.ts";

const LOG_EVERY_MS = 20;
const MOST_QUEUED_LOG_BYTES = 1024 * 1024;

export function startFront(line: Line<never>, { number, settings, hasAccessLog }: ThreadStart): Front {
  nameThread(`serve-${number}`);
  const logs = line as Line<LogCalls>;
  const logAt = (level: keyof Log) => (fields: object, message: string) => logs.tell("log", { level, fields, message });
  const accessLog = hasAccessLog ? new ForwardedLines(logs) : undefined;
  const front = new Front(
    settings,
    { info: logAt("info"), warn: logAt("warn"), error: logAt("error") },
    accessLog,
    true,
  );
  const servers = new Map<string, RunningServer>();
  line.offer<Omit<FrontCalls, "start">>({
    async listen({ name, endpoint, flag }) {
      const server = await front.listen(name, endpoint, flag);
      servers.set(name, server);
      return server.url;
    },
    async stop(name) {
      await servers.get(name)?.stop();
      await accessLog?.sent;
    },
    renew: (renewed) => front.renew(renewed),
  });
  return front;
}

/** Sends the access log's lines to the main thread, one batch at a time. Lines are dropped and counted if it does not keep up. */
class ForwardedLines {
  /** Resolves once every line so far has been taken. */
  sent?: Promise<void>;
  readonly #line: Line<LogCalls>;
  #batch = { lines: [] as string[], dropped: 0 };
  #queuedBytes = 0;

  constructor(line: Line<LogCalls>) {
    this.#line = line;
  }

  queue(text: string): void {
    this.#queuedBytes += text.length;
    if (this.#queuedBytes > MOST_QUEUED_LOG_BYTES) this.#batch.dropped++;
    else this.#batch.lines.push(text);
    this.sent ??= this.#send();
  }

  async #send(): Promise<void> {
    while (this.#queuedBytes > 0) {
      await Bun.sleep(LOG_EVERY_MS);
      const batch = this.#batch;
      [this.#batch, this.#queuedBytes] = [{ lines: [], dropped: 0 }, 0];
      await this.#line.call("logAccess", batch);
    }
    this.sent = undefined;
  }
}
