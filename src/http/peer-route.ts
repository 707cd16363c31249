/**
 * The route that receives other hosts' messages. These have a memory budget of their own. Otherwise, hosts whose memory is full
 * of their clients' uploads could not finish each other's writes.
 */

import { Gauge } from "../../engine/concurrency/gauges.ts";
import { readBuffers } from "../../engine/disk/read-buffers.ts";
import { BusyError, TooLargeError } from "../../engine/errors.ts";
import { Gathered } from "../blobs/service/gathered.ts";
import { QUICK_TARGET } from "../cluster/wire/link.ts";
import { MAX_MESSAGE_BYTES } from "../cluster/wire/message.ts";
import type { Reply, Request } from "../net/exchange.ts";
import type { HostApi } from "./host-api.ts";

const MOST_HELD_BYTES = 512 * 1024 * 1024;
/** A message this small, such as a ping, is accepted even when the budget is used up. */
const SMALL_BYTES = 64 * 1024;

export function peerRoute(host: Pick<HostApi, "answerPeer">): (request: Request) => Promise<Reply> {
  const heldBytes = new Gauge("peer bytes");
  return async ({ body, target }) => {
    const message = new Gathered();
    body.isPaced = false;
    try {
      for (let bytes = await body.next(); bytes; bytes = body.hasEnded ? undefined : await body.next()) {
        message.add(bytes);
        heldBytes.add(bytes.length);
        if (message.sizeBytes > MAX_MESSAGE_BYTES) throw new TooLargeError("The message is too large.");
        if (heldBytes.value > MOST_HELD_BYTES && message.sizeBytes > SMALL_BYTES)
          throw new BusyError("Too many messages are under way.");
      }
      const headers = { "content-type": "application/octet-stream" };
      return {
        status: 200,
        headers,
        body: await host.answerPeer(message.takeWhole() as Buffer, target === QUICK_TARGET),
        release: (answer) => readBuffers.free(answer),
      };
    } finally {
      heldBytes.add(-message.sizeBytes);
    }
  };
}
