/**
 * Scans a group's live needles to find which slots of its warm versions still have a stub that points to them. A needle that
 * cannot be read may be a stub too, so its key prefix is reported, and the caller need not take its slot for unused.
 */
import type { Task } from "../concurrency/task.ts";
import { COPY_BATCH_BYTES, Inputs, type InputsOrder } from "../merge/inputs.ts";
import { prefixOf } from "../needle/address.ts";
import { MAX_HEAD_BYTES } from "../needle/needle.ts";
import { higher, ZERO_STAMP } from "../needle/stamp.ts";
import { isExpired, isStub } from "../needle/summary.ts";
import { splitByBytes } from "../sort/merge-sorted.ts";
import type { Gap } from "../version/chunk.ts";
import { POINTER_BYTES, pointerIn } from "./stub.ts";
import type { WarmVersion } from "./warm-version.ts";

const MOST_UNREAD = 1000;

export function isMarked(marks: Uint8Array, slot: number): boolean {
  return (marks[slot >>> 3] & (1 << (slot & 7))) !== 0;
}

export interface FoundStubs {
  /** For each of the warm versions, a bit for each slot that a stub points to. */
  marks: Uint8Array[];
  /** The prefixes of the needles that cannot be read, and may be stubs too. */
  unread: Gap[];
}

/** Marks the slots that stubs point to. With `nowMs`, stubs that have expired by then are skipped. */
export const findStubs: Task<InputsOrder & { versions: readonly WarmVersion[]; nowMs?: number }, FoundStubs> = {
  name: "findStubs",
  run: (environment, order) =>
    Inputs.use(environment, order, async (inputs) => {
      const marks = new Map(order.versions.map(({ id, slots }) => [id, new Uint8Array(Math.ceil(slots / 8))]));
      const newest = [...marks.keys()].reduce(higher, ZERO_STAMP);
      const unread = [...(inputs.base?.gaps ?? [])];
      for await (const sources of inputs.latest()) {
        const likely = sources.filter(
          ({ stamp, needleBytes }) => stamp <= newest && needleBytes <= MAX_HEAD_BYTES + POINTER_BYTES,
        );
        for (const batch of splitByBytes(likely, COPY_BATCH_BYTES)) {
          for (const { intact, summary, bytes, listed } of await inputs.read(batch)) {
            const prefix = prefixOf(listed.key);
            // Needles come in key order, so past the limit it is enough to extend the last range.
            if (!intact && unread.length < MOST_UNREAD) unread.push([prefix, prefix]);
            else if (!intact) unread[MOST_UNREAD - 1][1] = prefix;
            if (!intact || !summary || !isStub(summary) || isExpired(summary, order.nowMs ?? 0)) continue;
            const { version, slot } = pointerIn(bytes);
            const own = marks.get(version.id);
            if (own) own[slot >>> 3] |= 1 << (slot & 7);
          }
          await environment.pace(batch.reduce((bytes, source) => bytes + source.needleBytes, 0));
        }
      }
      return { marks: [...marks.values()], unread };
    }),
};
