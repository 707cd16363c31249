/**
 * Reads a store from another thread, through what its `Publisher` shares and with file descriptors of its own. It answers only what
 * is plain: a live blob that passes its checks, be it hot, merged or warm, or one that is surely absent. For anything else, such as damage, an expiry or a
 * group that is changing, it returns undefined, and the caller asks the store itself.
 */
import { noteSpent } from "../concurrency/garbage.ts";
import { Holds } from "../concurrency/holds.ts";
import type { FileCache } from "../disk/file-cache.ts";
import { StoreError } from "../errors.ts";
import { volumePath } from "../file-names.ts";
import { type OpenedVolume, readHot, readHotCached } from "../hot/read-hot.ts";
import type { Address } from "../needle/address.ts";
import type { Reading, ReadNeedle, Span } from "../needle/read-needle.ts";
import type { Stamp } from "../needle/stamp.ts";
import { isExpired, isStub } from "../needle/summary.ts";
import { Version } from "../version/version.ts";
import type { FetchRange, HealthyReads } from "../warm/healthy-reads.ts";
import { type HotPlace, HotTable } from "./hot-table.ts";
import type { GroupNews, News, Publication } from "./publisher.ts";

interface GroupView extends GroupNews {
  /** It is made for the first read, because most threads never read most versions. */
  opened?: Version;
}

/** What the store knew of an address at one moment. */
interface Lookup {
  view: GroupView;
  /** The hot needle, unless the version has taken it over. */
  hot?: HotPlace;
}

export class StoreView {
  readonly #table: HotTable;
  readonly #editions: Int32Array;
  readonly #lanes: number;
  readonly #files: FileCache;
  readonly #latestMs: () => number;
  readonly #warm?: HealthyReads;
  readonly #groups: (GroupView | undefined)[];
  /** By data directory, and then by number. */
  readonly #volumes = new Map<string, Map<number, OpenedVolume>>();

  /** `latestMs` gives the latest that the store's time may be. Without `warm`, warm blobs are left to the store. */
  constructor({ table, editions, lanes }: Publication, files: FileCache, latestMs: () => number, warm?: HealthyReads) {
    this.#table = new HotTable(table);
    this.#editions = new Int32Array(editions);
    this.#lanes = lanes;
    this.#files = files;
    this.#latestMs = latestMs;
    this.#warm = warm;
    this.#groups = Array.from({ length: this.#editions.length });
  }

  /** Takes the publisher's news, in the order in which it was sent. */
  hear(news: News): void {
    if ("removedVolume" in news) {
      this.#closeVolume(news.dataDir, news.removedVolume);
      return;
    }
    const group = "withdrawn" in news ? news.withdrawn : news.group;
    const old = this.#groups[group];
    const view = "withdrawn" in news ? undefined : news;
    this.#groups[group] = view;
    void old?.opened?.close();
    for (const run of old?.version?.runs ?? []) {
      const kept = view?.version?.runs.find(({ hashes }) => hashes === run.hashes);
      // An index is freed only when every thread has collected its references to it.
      if (kept) kept.index = run.index;
      else for (const { byteLength } of run.index) noteSpent(byteLength);
    }
    // A rebuilt hot tier may use a volume's number again.
    if (old && !view)
      for (const number of this.#volumes.get(old.dataDir)?.keys() ?? []) this.#closeVolume(old.dataDir, number);
  }

  /** See `Store.knownUpTo`. The stamp is never too low, and once in many billions of calls it is too high. */
  knownUpTo(address: Pick<Address, "id" | "group">): Stamp | undefined {
    const lookup = this.#lookUp(address);
    return lookup && (lookup.hot?.stamp ?? lookup.view.cut);
  }

  /** See `Version.isLikelyStub`. */
  isLikelyWarm({ group, key }: Address): boolean {
    const view = this.#groups[group];
    return (view && this.#versionOf(view)?.isLikelyStub(key)) ?? false;
  }

  /** See `Store.readCached`. */
  readCached(address: Address): ReadNeedle | undefined {
    const lookup = this.#lookUp(address);
    if (!lookup || lookup.hot?.isTombstone) return undefined;
    const { view, hot } = lookup;
    try {
      const found = hot ? readHotCached(this.#volumeOf(view, hot), hot) : this.#versionOf(view)?.readCached(address);
      if (!found || this.#mayBeExpired(found)) return undefined;
      return isStub(found.head.summary) ? this.#warm?.readCached(found) : found;
    } catch (error) {
      if (error instanceof StoreError) return undefined;
      throw error;
    }
  }

  /** For `fetch`, see `HealthyReads.read`. */
  async read(address: Address, span: Span, fetch?: FetchRange): Promise<Reading | undefined> {
    const lookup = this.#lookUp(address);
    if (!lookup) return undefined;
    const { view, hot } = lookup;
    const asOf = hot?.stamp ?? view.cut;
    try {
      // A tombstone is read too, because only its id shows that it is this blob's.
      const found = await (hot
        ? readHot(this.#volumeOf(view, hot), hot, span)
        : this.#versionOf(view)?.read(address, span));
      if (hot?.isTombstone || !found) return { asOf, found: undefined };
      if (this.#mayBeExpired(found)) return undefined;
      const blob = isStub(found.head.summary) ? await this.#warm?.read(found, span, fetch) : found;
      return blob && { asOf, found: blob };
    } catch (error) {
      if (!(error instanceof StoreError)) throw error;
      // The file may have been replaced since it was opened.
      if (hot) this.#closeVolume(view.dataDir, hot.volume);
      return undefined;
    }
  }

  #lookUp({ group, id }: Pick<Address, "id" | "group">): Lookup | undefined {
    const view = this.#groups[group];
    const hot = view && this.#table.find(group, id);
    // The edition is read last. If it is still the view's, then the view was current when the table was read.
    if (!view || hot === "busy" || Atomics.load(this.#editions, group) !== view.edition) return undefined;
    return { view, hot: hot && hot.stamp > view.cut ? hot : undefined };
  }

  #mayBeExpired({ head: { summary } }: ReadNeedle): boolean {
    return summary.expiresMs !== 0 && isExpired(summary, this.#latestMs());
  }

  #versionOf(view: GroupView): Version | undefined {
    view.opened ??= view.version && new Version(this.#files, view.version);
    return view.opened;
  }

  #volumeOf({ dataDir, group }: GroupView, { volume: number }: HotPlace): OpenedVolume {
    const known = this.#volumes.get(dataDir)?.get(number);
    if (known) return known;
    const volume = { file: this.#files.file(volumePath(dataDir, group % this.#lanes, number)), holds: new Holds() };
    this.#volumes.getOrInsert(dataDir, new Map()).set(number, volume);
    return volume;
  }

  #closeVolume(dataDir: string, number: number): void {
    const volume = this.#volumes.get(dataDir)?.get(number);
    this.#volumes.get(dataDir)?.delete(number);
    void volume?.holds.drained().then(() => volume.file.close());
  }
}
