/**
 * Reads a run on disk as a stream of needles in key order, whatever state its files are in. The stream comes from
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
import { jsonBlocksOf, parseJsonBlocks, Spill } from "../sort/spill.ts";
import type { FileHashes } from "../version/attributes.ts";
import { type Gap, SEAL_BYTES } from "../version/chunk.ts";
import { ChunkScan, joinGaps } from "../version/chunk-scan.ts";
import { checkedBlocks } from "../version/hashed-file.ts";
import { type ListedNeedle, listedExpiryOf, readNeedleList } from "../version/needle-list.ts";
import { type KeyedSummary, NamesByKey, type RunInDirectory } from "./names-by-key.ts";

/** The offset of a needle that is known only by its name. */
const NOWHERE = -1;

export interface StoredRunContext {
  scratch: Scratch;
  files: FileCache;
  badSectors: BadSectors;
  pace: Pace;
  group: number;
}

export class StoredRun {
  readonly names: NamesByKey;
  gaps: Gap[] = [];
  /** True if the scan has found a loss that the run had not recorded. */
  hasNewGap = false;
  /** The chunks whose files are missing or empty. It is filled only if the chunks had to be scanned. */
  readonly missingChunks = new Set<number>();
  readonly #context: StoredRunContext;
  readonly #place: RunInDirectory;
  readonly #chunks: ByteSource[] = [];
  #list!: () => Batches<ListedNeedle>;
  #scanned?: Spill;
  #reading?: ReadAhead;

  private constructor(context: StoredRunContext, place: RunInDirectory) {
    this.#context = context;
    this.#place = place;
    this.names = new NamesByKey(context.scratch, place, (source, path) => context.badSectors.tolerate(source, path));
    for (let chunk = 0; chunk < place.chunks; chunk++) this.#chunks.push(this.#source(chunkName(chunk)));
  }

  /** `described` is what the version's attributes say, unless they are damaged. */
  static async open(
    context: StoredRunContext,
    place: RunInDirectory,
    described?: { gaps: Gap[]; list: FileHashes },
  ): Promise<StoredRun> {
    const run = new StoredRun(context, place);
    try {
      run.gaps = described?.gaps ?? [];
      if (!described || (await run.#useNeedleList(described.list).catch(keepDamage)) instanceof DamageError)
        await run.#scanChunks();
      return run;
    } catch (error) {
      await run.close();
      throw error;
    }
  }

  /** Streams the run's needles in key order. It may be called more than once. */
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

  #pathOf(name: string): string {
    return `${this.#place.dir}/${this.#place.prefix}${name}`;
  }

  #source(name: string): ByteSource {
    return this.#context.badSectors.tolerate(this.#context.files.file(this.#pathOf(name)), this.#pathOf(name));
  }

  async #useNeedleList(hashes: FileHashes): Promise<void> {
    const [source, path] = [this.#source(NEEDLE_LIST), this.#pathOf(NEEDLE_LIST)];
    for await (const _ of checkedBlocks(source, hashes, path)) await this.#context.pace(0);
    this.#list = () => readNeedleList(source, hashes, path);
  }

  async #scanChunks(): Promise<void> {
    const { scratch, group, pace } = this.#context;
    const { cut, chunks, prefix } = this.#place;
    const scans = this.#chunks.map(
      (source, chunk) => new ChunkScan(new ReadAhead(source, pace), { group, chunk, chunks, cut }),
    );
    const scanned = await Spill.create(scratch.disk, `${scratch.dir}/${prefix}scanned`);
    this.#scanned = scanned;
    this.#list = () => parseJsonBlocks(scanned.read());

    for (const [chunk, source] of this.#chunks.entries())
      if ((await source.read(0, 1)).length === 0) this.missingChunks.add(chunk);
    const known = new Array<number>(chunks).fill(0);
    const streams = [allNeedles(scans), asLost(await this.names.all())];
    for await (const needles of mergeSorted(streams, (needle) => needle.key)) {
      for (const { key } of needles) known[chunkOf(prefixOf(key), chunks)]++;
      await scanned.append(jsonBlocksOf(needles));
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
    yield batch.map((named) => {
      const { key, stamp } = named;
      return { key, stamp, needleBytes: NEEDLE_HEADER_BYTES, offsetBytes: NOWHERE, expiresMs: listedExpiryOf(named) };
    });
  }
}
