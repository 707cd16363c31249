/** A serving thread of `--threads`. It builds a front from what the main thread sends, and then obeys that thread. */

import { shareGauges } from "../engine/concurrency/gauges.ts";
import { Line, type LineMessage } from "./threads/line.ts";
import type { FrontCalls } from "./threads/serving-threads.ts";

declare const self: Worker;

const line = new Line<never>(self);
self.onmessage = ({ data }: MessageEvent<LineMessage>): void => line.receive(data);
line.offer<Pick<FrontCalls, "start">>({
  async start(start) {
    shareGauges(start.gauges);
    // Some modules take their gauges as they load, so they are loaded only now.
    const { startFront } = await import("./threads/thread-front.ts");
    const front = startFront(line, start);
    if (start.role === "cache") (await import("./threads/cache/thread-cache.ts")).offerCacheRole(line, front);
    else (await import("./threads/host/thread-host.ts")).offerHostRole(line, front);
  },
});
