/**
 * Lets other threads read a store, each through a `StoreView`. It keeps the `HotTable` in step with the hot indexes, and sends the
 * views each group's version.
 *
 * Each group has an edition in shared memory, which changes in the same step as what the store serves. A view answers only while
 * its news of the group is of that edition, so it is never behind the store, however late the news arrives. A group that is damaged
 * or does not fit the table is withdrawn, and is then read through the store alone.
 */
import type { Clock } from "../clock.ts";
import type { DriveSet } from "../drives/drive-set.ts";
import { keepFailure } from "../errors.ts";
import type { HotTier } from "../hot/hot-tier.ts";
import type { HotEntry } from "../hot/index-records.ts";
import type { Identity } from "../identity.ts";
import { type AddressId, ID_END } from "../needle/address.ts";
import type { Stamp } from "../needle/stamp.ts";
import type { GroupState } from "../version/group.ts";
import type { SharedVersion } from "../version/version.ts";
import { HotTable } from "./hot-table.ts";

/** Three times the hot tier's bound. That many take 64 MiB. */
export const MOST_SHARED_ENTRIES = 1_600_000;
const LOADED_PER_TURN = 512;
const WITHDRAWN = 0;

export interface PublishedStore {
  readonly clock: Clock;
  readonly drives: DriveSet;
  readonly identity: Identity;
  stateOf(group: number): GroupState;
}

/** The shared memory from which a view starts. */
export interface Publication {
  table: SharedArrayBuffer;
  editions: SharedArrayBuffer;
  lanes: number;
}

export interface GroupNews {
  group: number;
  edition: number;
  dataDir: string;
  cut: Stamp;
  version?: SharedVersion;
}

/** The views close the files that the news outdates, so that the space of removed ones is freed. */
export type News = GroupNews | { withdrawn: number } | { dataDir: string; removedVolume: number };

export class Publisher {
  readonly publication: Publication;
  readonly #store: PublishedStore;
  readonly #send: (news: News) => void;
  readonly #table: HotTable;
  readonly #editions: Int32Array;
  /** For each group, the tier whose changes the table follows. It is a new object for each attempt to load the group. */
  readonly #followed: ({ tier: HotTier } | undefined)[];
  #lastEdition = WITHDRAWN;

  constructor(store: PublishedStore, send: (news: News) => void, seed: number, mostEntries = MOST_SHARED_ENTRIES) {
    const { groups, lanes } = store.identity;
    const editions = new SharedArrayBuffer(4 * groups);
    this.#store = store;
    this.#send = send;
    this.#table = HotTable.create(mostEntries, seed);
    this.#editions = new Int32Array(editions);
    this.#followed = Array.from({ length: groups });
    this.publication = { table: this.#table.memory, editions, lanes };
  }

  /** Publishes the groups that are fit for it, and withdraws the others. Call it several times a second, one call at a time. */
  async review(): Promise<void> {
    for (const group of this.#followed.keys()) {
      const tier = this.#fitTierOf(group);
      if (tier !== this.#followed[group]?.tier) this.withdraw(group);
      // Half of the room is left over, so that a group that keeps growing is not loaded again and again.
      if (tier && !this.#followed[group] && tier.index.tallies[group].entries <= this.#table.room / 2)
        await this.#load(group, tier);
    }
  }

  /** Must be called in the same step as the change of a hot index, before the write is acknowledged. */
  noteEntry(tier: HotTier, group: number, id: AddressId, previous?: HotEntry, next?: HotEntry): void {
    const followed = this.#followed[group]?.tier;
    if (!followed) return;
    const isHome = followed === this.#store.drives.homeOf(group).tier;
    if (!isHome || (tier === followed && !this.#table.replace(group, id, previous, next))) this.withdraw(group);
  }

  /** Must be called in the same step as a change of the group's state. */
  noteVersion(group: number): void {
    if (this.#editions[group] === WITHDRAWN) return;
    if (this.#fitTierOf(group) === this.#followed[group]?.tier) this.#announce(group);
    else this.withdraw(group);
  }

  noteRemoved(dataDir: string, volume: number): void {
    this.#send({ dataDir, removedVolume: volume });
  }

  /** Leaves the group's reads to the store, until a review publishes it again. */
  withdraw(group: number): void {
    if (!this.#followed[group]) return;
    this.#followed[group] = undefined;
    // The edition changes first, or a view could take the entries' removal for the truth.
    Atomics.store(this.#editions, group, WITHDRAWN);
    this.#table.clear(group);
    this.#send({ withdrawn: group });
  }

  #fitTierOf(group: number): HotTier | undefined {
    const { tier, failure } = this.#store.drives.homeOf(group);
    const isUnfit = failure !== undefined || tier?.index.damage || this.#store.stateOf(group).damage;
    return isUnfit || tier?.hasGap(group) ? undefined : tier;
  }

  /** Copies the group's hot entries into the table, which meanwhile follows their changes already. */
  async #load(group: number, tier: HotTier): Promise<void> {
    const attempt = { tier };
    this.#followed[group] = attempt;
    const copy = async (): Promise<boolean> => {
      for (let nextId: AddressId | undefined = ""; nextId !== undefined; ) {
        await tier.index.preloadRange(group, nextId, ID_END, LOADED_PER_TURN);
        if (this.#followed[group] !== attempt) return false;
        const page = tier.index.page(group, nextId, ID_END, LOADED_PER_TURN);
        if (!page.entries.every((entry) => this.#table.replace(group, entry.id, entry, entry))) return false;
        nextId = page.nextId;
        if (page.entries.length > 0) await this.#store.clock.sleep(0);
      }
      return true;
    };
    const isCopied = (await copy().catch(keepFailure)) === true;
    if (isCopied && this.#followed[group] === attempt && this.#fitTierOf(group) === tier) this.#announce(group);
    else this.withdraw(group);
  }

  #announce(group: number): void {
    const { cut, version } = this.#store.stateOf(group);
    const edition = ++this.#lastEdition;
    Atomics.store(this.#editions, group, edition);
    this.#send({ group, edition, dataDir: this.#store.drives.homeOf(group).path, cut, version: version?.shared });
  }
}
