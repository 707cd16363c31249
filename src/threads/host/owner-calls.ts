/** Answers one serving thread's calls from the host, and keeps the listings, streams and files that the thread has open. */

import { noteWork } from "../../../engine/concurrency/collector.ts";
import { keepFailure } from "../../../engine/errors.ts";
import { KEY_BYTES } from "../../../engine/needle/address.ts";
import { decodeHead } from "../../../engine/needle/needle.ts";
import { isTombstone } from "../../../engine/needle/summary.ts";
import type { SourceWrite, WriteCondition } from "../../blobs/service/blob-source.ts";
import { folderIn, skipOf } from "../../blobs/service/folders.ts";
import type { SpoolFile } from "../../blobs/service/spool.ts";
import type { Host } from "../../host/host.ts";
import type { HostApi } from "../../http/host-api.ts";
import { isStream } from "../../net/exchange.ts";
import type { Line } from "../line.ts";
import type { Handle, OwnerCalls, ThreadCalls } from "./calls.ts";

const PLACE_LENGTH = 2 * KEY_BYTES + 1;

/** Ends a write whose condition has refused. The reason stays in the thread that has the condition. */
class ConditionRefused extends Error {}

interface Opened {
  items?: AsyncIterator<unknown>;
  file?: SpoolFile;
  close(): Promise<unknown>;
}

function writesOf(places: string, blobs: readonly Uint8Array[]): SourceWrite[] {
  const writes: SourceWrite[] = [];
  for (let at = 0, place = 0; at < blobs.length; at += 2, place += PLACE_LENGTH) {
    const parts = [blobs[at], blobs[at + 1]];
    const { summary } = decodeHead(parts[0] as Buffer);
    const groupAt = place + PLACE_LENGTH - 1;
    const address = { id: summary.id, key: places.slice(place, groupAt), group: places.charCodeAt(groupAt) };
    const needle = { summary, parts, needleBytes: parts[0].length + parts[1].length };
    writes.push({ address, content: isTombstone(summary) ? undefined : { needle, expiresMs: summary.expiresMs } });
  }
  return writes;
}

/** `sendConditions` brings all threads up to date. It is called where a call may have changed the `Conditions`. */
export function ownerCallsOf(
  host: Host,
  api: HostApi,
  line: Line<ThreadCalls>,
  sendConditions: () => void,
): OwnerCalls {
  const { source, spools, ruleKeeper } = host;
  const opened = new Map<Handle, Opened>();
  const readings = new Map<number, () => void>();
  let lastHandle = 0;
  const keep = (thing: Opened): Handle => opened.set(++lastHandle, thing) && lastHandle;
  const cursorOf = (stream: AsyncIterable<unknown> & { close?(): void }): Handle => {
    const items = stream[Symbol.asyncIterator]();
    const close = async (): Promise<unknown> => {
      stream.close?.();
      return items.return?.();
    };
    return keep({ items, close });
  };
  const spoolOf = (handle: Handle): SpoolFile => opened.get(handle)?.file as SpoolFile;
  const conditionOf =
    (condition: Handle): WriteCondition =>
    async (head) => {
      if (!(await line.call("check", { condition, head }))) throw new ConditionRefused();
    };

  return {
    async read({ address, span }) {
      const found = await source.read(address, span);
      return (
        found && { head: found.head, bodyStartBytes: found.bodyStartBytes, isHot: found.isHot, blobs: [found.body] }
      );
    },
    async write({ places, condition, blobs }) {
      noteWork(blobs.length / 2 - 1);
      try {
        await source.write(writesOf(places, blobs), condition === undefined ? undefined : conditionOf(condition));
        for (const blob of blobs) host.blobs.releaseBody(blob);
        return true;
      } catch (error) {
        if (error instanceof ConditionRefused) return false;
        throw error;
      }
    },
    checkRoom: async (incoming) => source.checkRoom?.(incoming),
    list({ range, expected, delimiter, nowMs }) {
      const skipping = delimiter && { ...delimiter, skip: skipOf((id) => folderIn(id, delimiter), nowMs) };
      return cursorOf(source.list(range, expected, skipping));
    },
    async next(cursor) {
      const item = await opened.get(cursor)?.items?.next();
      sendConditions();
      return item?.value;
    },
    async close(handle) {
      const thing = opened.get(handle);
      opened.delete(handle);
      await thing?.close().catch(keepFailure);
    },
    async learnTime() {
      await source.learnTime?.();
      sendConditions();
    },
    ruleNews: (args) => ruleKeeper.newsAfter(args),
    changeRules: (change) => ruleKeeper.change(change),
    lacksFiles: (bucket) => host.blobs.lacksFiles(bucket),
    beginReading({ upload, reading }) {
      readings.set(reading, source.readers.add(upload));
    },
    endReading(reading) {
      readings.get(reading)?.();
      readings.delete(reading);
    },
    async openSpool() {
      const file = await spools.openFile();
      return keep({ file, close: () => file.close() });
    },
    readSpool: async ({ spool, offsetBytes, lengthBytes }) => ({
      blobs: [await spoolOf(spool).read(offsetBytes, lengthBytes)],
    }),
    writeSpool: ({ spool, offsetBytes, blobs }) => spoolOf(spool).write(offsetBytes, blobs),
    async answer({ route, target }) {
      const reply = await api.answer(route, target);
      return isStream(reply.body) ? { ...reply, body: undefined, cursor: cursorOf(reply.body) } : reply;
    },
    answerPeer: async ({ blobs: [message] }) => ({ blobs: [await api.answerPeer(message as Buffer, false)] }),
    usage: (buckets) => api.usage(buckets),
    cancelJobs: () => api.cancelJobs(),
  };
}
