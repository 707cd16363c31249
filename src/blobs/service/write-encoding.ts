/**
 * Decides what a write stores beyond the client's bytes: whether its body is compressed, and whether it records a time. Both need
 * format 2, so neither happens while any member of the cluster has a store of format 1.
 */
import { isInner } from "../../../engine/needle/address.ts";
import { STAMPS_AHEAD_MS, timeToRecord } from "../../../engine/needle/blob-time.ts";
import { compress } from "../../../engine/needle/compression.ts";
import type { BlobContent } from "../../../engine/needle/needle.ts";
import { timeMsOf } from "../../../engine/needle/stamp.ts";
import { TIME_FLAGS } from "../../../engine/needle/summary.ts";
import type { Store } from "../../../engine/store.ts";
import type { AddressedWrite } from "./blob-source.ts";
import { isText } from "./content-type.ts";

export type EncodingParts = Pick<Store, "clock" | "time"> & { stamps: Pick<Store["stamps"], "highest"> };

/** A shorter body would hardly gain more than a zstd frame's own header. */
const LEAST_COMPRESSED_BYTES = 128;
/** Other requests get a turn after this much has been compressed. */
const TURN_BYTES = 256 * 1024;

export interface EncodingPolicy {
  /** The format in which this host may write. */
  formatOf(): number;
  compresses: boolean;
}

export class WriteEncoder {
  readonly #store: EncodingParts;
  readonly #policy: EncodingPolicy;

  constructor(store: EncodingParts, policy: EncodingPolicy) {
    this.#store = store;
    this.#policy = policy;
  }

  get format(): number {
    return this.#policy.formatOf();
  }

  /** Returns the writes as they are to be stored, or undefined if they need no change. */
  encode(writes: readonly AddressedWrite[]): Promise<AddressedWrite[]> | undefined {
    const { stamps, time } = this.#store;
    const isAhead = timeMsOf(stamps.highest) > time.nowMs() + STAMPS_AHEAD_MS;
    const mayChange =
      isAhead || writes.some((write) => write.content?.fileMs !== undefined || this.#isCompressible(write));
    return mayChange && this.#policy.formatOf() >= 2 ? this.#encodeEach(writes) : undefined;
  }

  async #encodeEach(writes: readonly AddressedWrite[]): Promise<AddressedWrite[]> {
    let turnBytes = 0;
    const pause = (bytes: number): Promise<void> | undefined => {
      turnBytes += bytes;
      if (turnBytes < TURN_BYTES) return undefined;
      turnBytes = 0;
      return this.#store.clock.sleep(0);
    };
    const encoded: AddressedWrite[] = [];
    for (const write of writes) {
      const { address, content } = write;
      const stored = content && this.#isCompressible(write) ? await compress(content, pause) : content;
      encoded.push({ address, content: stored && this.#withTime(stored, content?.fileMs) });
    }
    return encoded;
  }

  #withTime(content: BlobContent, fileMs: number | undefined): BlobContent {
    const { flags = 0 } = content;
    if (flags & TIME_FLAGS) return content;
    // A clock that has just gone back must not make the blob older than it is.
    const nowMs = Math.floor(this.#store.time.latestMs());
    const time = timeToRecord(nowMs, timeMsOf(this.#store.stamps.highest), fileMs);
    return time ? { ...content, ...time, flags: flags | time.flags } : content;
  }

  /** The pieces of a large blob are written before its type is known, so each is tried. */
  #isCompressible({ address, content }: AddressedWrite): boolean {
    if (!this.#policy.compresses || !content || content.body.length < LEAST_COMPRESSED_BYTES) return false;
    if ((content.flags ?? 0) & ~TIME_FLAGS) return false;
    return isInner(address.id) || isText(content.contentType, address.id);
  }
}
