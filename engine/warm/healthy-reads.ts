/**
 * Reads warm blobs while nothing is wrong: one slot of one key file, and the ranges of the data shards that hold the blob. Any thread
 * can do that, because it needs only to know where the files are, and changes nothing. The cipher's tags check every byte, so outdated
 * places can cost time but never give wrong bytes. The same goes for a range in a site that is down, which is the XOR of the same range
 * in the other two. For anything else, such as a destroyed key or a missing, damaged or slow shard, it
 * returns undefined. The caller then turns to `WarmTier.read`, which rebuilds the range and notes the damage.
 *
 * A secret is read from its file for each read, and is wiped from memory when that read ends.
 */
import type { Clock } from "../clock.ts";
import type { Holds } from "../concurrency/holds.ts";
import { mapBounded } from "../concurrency/settle.ts";
import type { CachedSource } from "../disk/disk.ts";
import { readBuffers } from "../disk/read-buffers.ts";
import { keepDamage, keepFailure } from "../errors.ts";
import type { NeedleHead } from "../needle/needle.ts";
import { ONE_READ_BYTES, type ReadNeedle, type Span, storedBoundsOf } from "../needle/read-needle.ts";
import { decryptBody, recordOffsetOf, SECRET_BYTES } from "./cipher.ts";
import { partOf, siblingsOf, xorInto } from "./code/parts.ts";
import { type KeySlot, SLOT_BYTES, type SlotCodec, slotOffsetOf } from "./files/key-slots.ts";
import { type ShardName, unitOffsetOf } from "./files/shard-file.ts";
import { blobHeadOf, type Pointer, pointerIn } from "./stub.ts";
import { rangesOf, type WarmName, type WarmVersion } from "./warm-version.ts";

/** A read of a key or a shard that takes longer than this is given up. */
export const HEALTHY_PATIENCE_MS = 500;
const RANGES_AT_ONCE = 4;
const NO_BYTES = Buffer.alloc(0);

/** A file that stays open while it has readers. */
export interface HeldFile {
  file: CachedSource;
  readers: Holds;
}

/** Where one thread finds the warm tier's files. The answers hold only until the next `await`. */
export interface WarmFiles {
  keysOf(name: WarmName): (HeldFile & { codec: SlotCodec }) | undefined;
  /** The shard, if it is on this host. */
  shardOf(name: ShardName): HeldFile | undefined;
  /** The name of another host that has the shard. */
  holderOf(name: ShardName): string | undefined;
  /** See `ShardMap.nearPartOf`. */
  nearPartOf(version: WarmVersion): number | undefined;
}

/** A range of a shard's file. */
export interface ShardRange extends ShardName {
  offsetBytes: number;
  lengthBytes: number;
}

/** Gets unchecked bytes from the host that has the shard, or undefined if they do not come promptly. The caller may free them. */
export type FetchRange = (holder: string, range: ShardRange) => Promise<Buffer | undefined>;

/** The part of a body that a span needs, in whole blocks. */
export function warmBoundsOf(head: NeedleHead, span: Span): [startBytes: number, endBytes: number] {
  return storedBoundsOf(head, span === "small" && head.summary.sizeBytes <= ONE_READ_BYTES ? "all" : span);
}

export class HealthyReads {
  readonly #files: WarmFiles;
  readonly #clock: Clock;
  /** The reads of this host's disks that have been given up and still run. While there is one, no other is started. */
  #overdue = 0;

  constructor(files: WarmFiles, clock: Clock) {
    this.#files = files;
    this.#clock = clock;
  }

  /** Reads a stub's blob if it is small and needs no wait. Unlike in `Store.readCached`, the body is not lent. */
  readCached(stub: ReadNeedle): ReadNeedle | undefined {
    const [head, pointer] = [blobHeadOf(stub.head), pointerIn(stub.body)];
    const { sizeBytes } = head.summary;
    const slot = sizeBytes <= ONE_READ_BYTES ? this.#slotCached(pointer) : undefined;
    try {
      if (!slot?.secret || slot.bodyBytes !== sizeBytes) return undefined;
      const ranges = shardRangesOf(pointer.version, slot, 0, sizeBytes);
      const pieces: Buffer[] = [];
      for (const range of ranges) {
        const lent = this.#files.shardOf(range)?.file.readCached(range.offsetBytes, range.lengthBytes);
        if (!lent) return undefined;
        pieces.push(ranges.length > 1 ? Buffer.from(lent) : lent);
      }
      return decrypted(head, slot.secret, pieces, 0);
    } finally {
      slot?.secret?.fill(0);
    }
  }

  /** Reads a stub's blob. Without `fetch`, all the shards that it needs must be on this host. */
  async read(stub: ReadNeedle, span: Span, fetch?: FetchRange): Promise<ReadNeedle | undefined> {
    const head = blobHeadOf(stub.head);
    if (span === "none") return { head, body: NO_BYTES, bodyStartBytes: 0 };
    const pointer = pointerIn(stub.body);
    const slot = this.#slotCached(pointer) ?? (await this.#slot(pointer));
    try {
      if (!slot?.secret || slot.bodyBytes !== head.summary.sizeBytes) return undefined;
      const [startBytes, endBytes] = warmBoundsOf(head, span);
      if (startBytes === endBytes) return { head, body: NO_BYTES, bodyStartBytes: 0 };
      const ranges = shardRangesOf(pointer.version, slot, startBytes, endBytes);
      const pieces =
        ranges.length === 1
          ? [await this.#readOrSum(pointer.version, ranges[0], fetch)]
          : await this.#readEach(pointer.version, ranges, fetch);
      if (!pieces.every((piece) => piece !== undefined)) return undefined;
      const blob = decrypted(head, slot.secret, pieces, startBytes);
      for (const piece of pieces) readBuffers.free(piece);
      return blob;
    } finally {
      slot?.secret?.fill(0);
    }
  }

  /** Reads a range of a shard on this host. The bytes are unchecked. */
  async readRange(range: ShardRange): Promise<Buffer | undefined> {
    const { offsetBytes, lengthBytes } = range;
    const shard = this.#files.shardOf(range);
    if (!shard) return undefined;
    const lent = shard.file.readCached(offsetBytes, lengthBytes);
    if (lent) return readBuffers.add(Buffer.from(lent));
    const bytes = await this.#promptly(shard, () => shard.file.read(offsetBytes, lengthBytes));
    return bytes?.length === lengthBytes ? bytes : undefined;
  }

  #readAnywhere(range: ShardRange, fetch?: FetchRange): Promise<Buffer | undefined> | undefined {
    if (this.#files.shardOf(range)) return this.readRange(range);
    const holder = this.#files.holderOf(range);
    return holder === undefined ? undefined : fetch?.(holder, range);
  }

  /** A shard that this host's own site lacks is left to the caller, who can rebuild it without leaving the site. */
  async #readOrSum(version: WarmVersion, range: ShardRange, fetch?: FetchRange): Promise<Buffer | undefined> {
    const direct = await this.#readAnywhere(range, fetch);
    if (direct || !version.spansSites || this.#files.nearPartOf(version) === partOf(version, range.shard))
      return direct;
    const pair = await Promise.all(
      siblingsOf(version, range.shard).map((shard) => this.#readAnywhere({ ...range, shard }, fetch)),
    );
    if (!pair.every((bytes) => bytes !== undefined)) return undefined;
    const sum = xorInto(Buffer.allocUnsafe(range.lengthBytes), pair);
    for (const bytes of pair) readBuffers.free(bytes);
    return readBuffers.add(sum);
  }

  /** Starts no more reads once one has failed. */
  #readEach(version: WarmVersion, ranges: readonly ShardRange[], fetch?: FetchRange): Promise<(Buffer | undefined)[]> {
    let hasFailed = false;
    return mapBounded(ranges, RANGES_AT_ONCE, async (range) => {
      const bytes = hasFailed ? undefined : await this.#readOrSum(version, range, fetch);
      hasFailed ||= !bytes;
      return bytes;
    });
  }

  #slotCached({ version, slot }: Pointer): KeySlot | undefined {
    const keys = this.#files.keysOf(version);
    const lent = keys?.file.readCached(slotOffsetOf(slot), SLOT_BYTES);
    if (!keys || !lent) return undefined;
    const decoded = keys.codec.decode(slot, lent);
    coverLentSecret(keys, slot);
    return decoded;
  }

  #slot({ version, slot }: Pointer): Promise<KeySlot | undefined> | undefined {
    const keys = this.#files.keysOf(version);
    if (!keys) return undefined;
    const read = async (): Promise<KeySlot | undefined> => {
      const room = Buffer.alloc(SLOT_BYTES);
      const decoded = keys.codec.decode(slot, await keys.file.read(slotOffsetOf(slot), SLOT_BYTES, room));
      room.fill(0);
      coverLentSecret(keys, slot);
      return decoded;
    };
    return this.#promptly(keys, read, (late) => late?.secret?.fill(0));
  }

  /** Resolves with undefined if the read fails or is overdue. `discard` gets a result that has come too late. */
  #promptly<T>({ readers }: HeldFile, read: () => Promise<T>, discard?: (late: T) => void): Promise<T | undefined> {
    if (this.#overdue > 0) return Promise.resolve(undefined);
    const { promise, resolve, reject } = Promise.withResolvers<T | undefined>();
    let isOverdue = false;
    const cancel = this.#clock.after(HEALTHY_PATIENCE_MS, () => {
      isOverdue = true;
      this.#overdue++;
      resolve(undefined);
    });
    readers.take();
    read()
      .then((result) => (isOverdue ? discard?.(result) : resolve(result)), keepFailure)
      .then(() => {
        readers.release();
        if (isOverdue) this.#overdue--;
        else cancel();
        resolve(undefined);
      }, reject);
    return promise;
  }
}

/** A lent buffer must not be written to, so the rest of the slot is read into it, over the secret. */
function coverLentSecret({ file }: HeldFile, slot: number): void {
  file.readCached(slotOffsetOf(slot) + SECRET_BYTES, SECRET_BYTES);
}

/** Where the shards have that part of the slot's body. */
function shardRangesOf(version: WarmVersion, slot: KeySlot, startBytes: number, endBytes: number): ShardRange[] {
  const [from, to] = [recordOffsetOf(slot, startBytes), recordOffsetOf(slot, endBytes)];
  return rangesOf(version, slot.offsetBytes + from, to - from).map((range) => ({
    group: version.group,
    id: version.id,
    shard: range.shard,
    offsetBytes: unitOffsetOf(version, range.stripe) + range.startBytes,
    lengthBytes: range.endBytes - range.startBytes,
  }));
}

function decrypted(head: NeedleHead, secret: Buffer, pieces: Buffer[], bodyStartBytes: number): ReadNeedle | undefined {
  try {
    const bytes = pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
    return { head, body: readBuffers.add(decryptBody(secret, bytes, bodyStartBytes)), bodyStartBytes };
  } catch (error) {
    keepDamage(error);
    return undefined;
  }
}
