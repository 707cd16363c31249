/**
 * Reads a version on disk as a stream of needles in key order, whatever state its files are in. The stream comes from
 * `needle_list` if that file is valid. Otherwise it comes from a scan of the chunks, and `filenames` adds the needles that the
 * scan could not find, so that they count as damaged and not as absent. If needles are still unaccounted for, their range of
 * keys is recorded as a gap.
 */
import type { Pace } from "../concurrency/pace.ts";
import type { BadSectors } from "../disk/bad-sectors.ts";
import type { ByteSource } from "../disk/disk.ts";
import type { FileCache } from "../disk/file-cache.ts";
import { ReadAhead } from "../disk/read-ahead.ts";
import { DamageError, keepDamage } from "../errors.ts";
import { chunkName, NEEDLE_LIST } from "../file-names.ts";
import { chunkOf, prefixOf } from "../needle/address.ts";
import { NEEDLE_HEADER_BYTES } from "../needle/needle.ts";
import type { Scratch } from "../sort/external-sort.ts";
import { type Batches, mergeSorted } from "../sort/merge-sorted.ts";
import { Spill } from "../sort/spill.ts";
import { readAttributes } from "../version/attributes.ts";
import { type Gap, SEAL_BYTES } from "../version/chunk.ts";
import { ChunkScan, joinGaps } from "../version/chunk-scan.ts";
import { checkedBlocks } from "../version/hashed-file.ts";
import { type ListedNeedle, readNeedleList } from "../version/needle-list.ts";
import { type KeyedSummary, NamesByKey, type VersionPlace } from "./names-by-key.ts";

/** The offset of a needle that is known only by its name. */
const NOWHERE = -1;

export interface StoredVersionContext {
  scratch: Scratch;
  files: FileCache;
  badSectors: BadSectors;
  pace: Pace;
  group: number;
  chunks: number;
}

export class StoredVersion {
  readonly names: NamesByKey;
  gaps: Gap[] = [];
  /** True if the scan has found a loss that the version had not recorded. */
  hasNewGap = false;
  /** The chunks whose files are missing or empty. It is filled only if the chunks had to be scanned. */
  readonly missingChunks = new Set<number>();
  readonly #context: StoredVersionContext;
  readonly #place: VersionPlace;
  readonly #chunks: ByteSource[] = [];
  #list!: () => Batches<ListedNeedle>;
  #scanned?: Spill<ListedNeedle>;
  #reading?: ReadAhead;

  private constructor(context: StoredVersionContext, place: VersionPlace) {
    this.#context = context;
    this.#place = place;
    this.names = new NamesByKey(context.scratch, place, (source, path) => context.badSectors.tolerate(source, path));
    for (let chunk = 0; chunk < context.chunks; chunk++) this.#chunks.push(this.#source(chunkName(chunk)));
  }

  static async open(context: StoredVersionContext, place: VersionPlace): Promise<StoredVersion> {
    const version = new StoredVersion(context, place);
    try {
      if ((await version.#useNeedleList().catch(keepDamage)) instanceof DamageError) await version.#scanChunks();
      return version;
    } catch (error) {
      await version.close();
      throw error;
    }
  }

  /** Streams the version's needles in key order. It may be called more than once. */
  needles(): Batches<ListedNeedle> {
    return this.#list();
  }

  /**
   * Reads the bytes at a needle's place. They are unchecked, may be too few, and are lent until the next call. Calls should
   * come in key order.
   */
  read({ key, offsetBytes, needleBytes }: ListedNeedle): Buffer | Promise<Buffer> {
    const chunk = chunkOf(prefixOf(key), this.#chunks.length);
    if (offsetBytes === NOWHERE) return Buffer.alloc(this.missingChunks.has(chunk) ? 0 : needleBytes);
    this.#reading ??= new ReadAhead(this.#chunks[chunk]);
    this.#reading.switchTo(this.#chunks[chunk]);
    return (
      this.#reading.peek(offsetBytes + SEAL_BYTES, needleBytes) ??
      this.#reading.read(offsetBytes + SEAL_BYTES, needleBytes)
    );
  }

  async close(): Promise<void> {
    await this.names.close();
    await this.#scanned?.close();
  }

  #source(name: string): ByteSource {
    const path = `${this.#place.dir}/${name}`;
    return this.#context.badSectors.tolerate(this.#context.files.file(path), path);
  }

  async #useNeedleList(): Promise<void> {
    const { facts, files } = await readAttributes(this.#context.scratch.disk, this.#place.dir);
    const source = this.#source(NEEDLE_LIST);
    const path = `${this.#place.dir}/${NEEDLE_LIST}`;
    this.gaps = facts.gaps;
    for await (const _ of checkedBlocks(source, files[NEEDLE_LIST], path)) await this.#context.pace(0);
    this.#list = () => readNeedleList(source, files[NEEDLE_LIST], path);
  }

  async #scanChunks(): Promise<void> {
    const { scratch, group, chunks, pace } = this.#context;
    const { cut } = this.#place;
    const scans = this.#chunks.map(
      (source, chunk) => new ChunkScan(new ReadAhead(source, pace), { group, chunk, chunks, cut }),
    );
    const scanned = await Spill.create<ListedNeedle>(scratch.disk, `${scratch.dir}/scanned`);
    this.#scanned = scanned;
    this.#list = () => scanned.read();

    for (const [chunk, source] of this.#chunks.entries())
      if ((await source.read(0, 1)).length === 0) this.missingChunks.add(chunk);
    const known = new Array<number>(chunks).fill(0);
    const streams = [allNeedles(scans), asLost(await this.names.all())];
    for await (const needles of mergeSorted(streams, (needle) => needle.key)) {
      for (const { key } of needles) known[chunkOf(prefixOf(key), chunks)]++;
      await scanned.append(needles);
    }

    const isAllNamed = await this.names.isComplete();
    const recorded = this.gaps;
    this.gaps = scans.flatMap(({ header, unread }, chunk) => {
      const isAccountedFor = header ? known[chunk] >= header.needles : isAllNamed;
      this.hasNewGap ||= !isAccountedFor;
      const old = header?.gap ?? recorded.find(([first]) => chunkOf(first, chunks) === chunk) ?? null;
      const gap = joinGaps(old, isAccountedFor ? null : unread);
      return gap ? [gap] : [];
    });
  }
}

async function* allNeedles(scans: ChunkScan[]): AsyncGenerator<ListedNeedle[]> {
  for (const scan of scans) yield* scan.needles();
}

async function* asLost(names: Batches<KeyedSummary>): AsyncGenerator<ListedNeedle[]> {
  for await (const batch of names) {
    yield batch.map(({ key, stamp, expiresMs }) => {
      return { key, stamp, needleBytes: NEEDLE_HEADER_BYTES, offsetBytes: NOWHERE, expiresMs };
    });
  }
}
