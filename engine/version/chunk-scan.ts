/**
 * Finds a chunk's needles without the help of any other file, for when `needle_list` or `attributes` is damaged. The scan
 * searches for the needles' magic bytes, and accepts a needle only if its seal is right for that offset in this chunk. So a
 * needle inside a stored blob, or one from another version, is not taken for this chunk's. Needles are in key order, so a
 * stretch that cannot be read is reported as a range of key prefixes.
 */
import type { ReadAhead } from "../disk/read-ahead.ts";
import { catchDamage, DamageError } from "../errors.ts";
import { keyOf, prefixOf } from "../needle/address.ts";
import { decodeHead, MAX_HEAD_BYTES, NEEDLE_MAGIC } from "../needle/needle.ts";
import type { Stamp } from "../needle/stamp.ts";
import {
  CHUNK_HEADER_BYTES,
  type ChunkHeader,
  decodeChunkHeader,
  type Gap,
  isSealed,
  SEAL_BYTES,
  sealSeedOf,
  slotBytesOf,
} from "./chunk.ts";
import { type ListedNeedle, listedExpiryOf } from "./needle-list.ts";

const BATCH_NEEDLES = 256;

export interface ChunkPlace {
  group: number;
  chunk: number;
  chunks: number;
  cut: Stamp;
}

export function joinGaps(a: Gap | null, b: Gap | null): Gap | null {
  return a && b ? [Math.min(a[0], b[0]), Math.max(a[1], b[1])] : (a ?? b);
}

export class ChunkScan {
  /** The chunk's header, or undefined if it is damaged or of another version. It is set when `needles` has ended. */
  header?: ChunkHeader;
  /** A range that covers the prefixes of all the needles that the scan may have missed. It is final when `needles` has ended. */
  unread: Gap | null = null;
  readonly #source: ReadAhead;
  readonly #place: ChunkPlace;

  constructor(source: ReadAhead, place: ChunkPlace) {
    this.#source = source;
    this.#place = place;
  }

  /** Yields the needles whose heads can be read. Their bodies are not checked. */
  async *needles(): AsyncGenerator<ListedNeedle[]> {
    const { group, chunk, chunks, cut } = this.#place;
    const header = await this.#readHeader();
    const seed = sealSeedOf(cut, group, chunk);
    const range: Gap = [Math.ceil((chunk * 2 ** 32) / chunks), Math.ceil(((chunk + 1) * 2 ** 32) / chunks) - 1];
    let lastPrefix = range[0];
    let expectedBytes = CHUNK_HEADER_BYTES;
    let batch: ListedNeedle[] = [];
    for (let from = expectedBytes + SEAL_BYTES; ; ) {
      const at = await this.#source.find(NEEDLE_MAGIC, from);
      if (at === undefined) break;
      const needle = await this.#needleAt(seed, at - SEAL_BYTES);
      from = at + (needle?.needleBytes ?? 1);
      if (!needle) continue;
      const prefix = prefixOf(needle.key);
      if (needle.offsetBytes !== expectedBytes) this.unread = joinGaps(this.unread, [lastPrefix, prefix]);
      lastPrefix = prefix;
      expectedBytes = needle.offsetBytes + slotBytesOf(needle.needleBytes, header?.alignment ?? 1);
      if (batch.push(needle) < BATCH_NEEDLES) continue;
      yield batch;
      batch = [];
    }
    this.header = header;
    if (!header) this.unread = range;
    else if (expectedBytes < CHUNK_HEADER_BYTES + header.slotsBytes) {
      this.unread = joinGaps(this.unread, [lastPrefix, range[1]]);
    }
    yield batch;
  }

  async #readHeader(): Promise<ChunkHeader | undefined> {
    const bytes = await this.#source.read(0, CHUNK_HEADER_BYTES);
    const header = catchDamage(() => decodeChunkHeader(bytes));
    if (header instanceof DamageError) return undefined;
    const { group, chunk, cut } = this.#place;
    return header.cut === cut && header.group === group && header.chunk === chunk ? header : undefined;
  }

  async #needleAt(seed: number, offsetBytes: number): Promise<ListedNeedle | undefined> {
    const slot = await this.#source.read(offsetBytes, SEAL_BYTES + MAX_HEAD_BYTES);
    const head = isSealed(seed, offsetBytes, slot) && catchDamage(() => decodeHead(slot, SEAL_BYTES));
    if (!head || head instanceof DamageError) return undefined;
    const { id, stamp, sizeBytes } = head.summary;
    const expiresMs = listedExpiryOf(head.summary);
    return { key: keyOf(id), stamp, needleBytes: head.headBytes + sizeBytes, offsetBytes, expiresMs };
  }
}
