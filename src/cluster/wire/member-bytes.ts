/**
 * Counts the bytes of the messages that this host exchanges with each member, both the calls that it makes and those that it answers.
 * Each thread counts in shared memory of its own, and the metrics add the members up by site.
 */
import type { Method } from "./calls.ts";

const DIRECTIONS = ["sent", "received"] as const;
const KINDS = ["other", "shards", "blobs"] as const;
const [SHARDS, BLOBS] = [KINDS.indexOf("shards"), KINDS.indexOf("blobs")];
const KIND_OF: ReadonlyMap<Method | undefined, number> = new Map([
  ...(["readShard", "writeShard", "quickShard"] as const).map((method) => [method, SHARDS] as const),
  ...(["write", "writeIf", "read", "quickRead", "needles", "file", "keys"] as const).map(
    (method) => [method, BLOBS] as const,
  ),
]);
const MEMBER_LENGTH = DIRECTIONS.length * KINDS.length;
/** Members whose places in the map are beyond this are not counted. */
const MOST_MEMBERS = 4096;

/** Counts messages to and from one member. `method` is that of their first call. */
export type Meter = (method: Method | undefined, sentBytes: number, receivedBytes: number) => void;

export interface SiteBytes {
  site: string;
  direction: (typeof DIRECTIONS)[number];
  kind: (typeof KINDS)[number];
  bytes: number;
}

function newMemory(): SharedArrayBuffer {
  return new SharedArrayBuffer(MOST_MEMBERS * MEMBER_LENGTH * Float64Array.BYTES_PER_ELEMENT);
}

export class MemberBytes {
  /** The first counts are this thread's. Each of the others is written by one serving thread. */
  readonly #counts: Float64Array[];

  constructor(memory = newMemory()) {
    this.#counts = [new Float64Array(memory)];
  }

  /** Returns the memory for another thread's `MemberBytes`, whose counts are then part of this one's. */
  addThread(): SharedArrayBuffer {
    const memory = newMemory();
    this.#counts.push(new Float64Array(memory));
    return memory;
  }

  meterOf(member: number): Meter {
    const [counts] = this.#counts;
    return (method, sentBytes, receivedBytes) => {
      const at = member * MEMBER_LENGTH + (KIND_OF.get(method) ?? 0);
      counts[at] += sentBytes;
      counts[at + KINDS.length] += receivedBytes;
    };
  }

  /** The counts for each site other than that of member `self`. `sites` has each member's, or "" if it has none. */
  bySite(sites: readonly string[], self: number): SiteBytes[] {
    const sumOf = (site: string, offset: number): number => {
      let bytes = 0;
      for (const [member, own] of sites.entries())
        if (own === site) for (const counts of this.#counts) bytes += counts[member * MEMBER_LENGTH + offset] ?? 0;
      return bytes;
    };
    return [...new Set(sites)]
      .filter((site) => site !== "" && site !== sites[self])
      .flatMap((site) =>
        DIRECTIONS.flatMap((direction, row) =>
          KINDS.map((kind, column) => ({ site, direction, kind, bytes: sumOf(site, row * KINDS.length + column) })),
        ),
      );
  }
}
