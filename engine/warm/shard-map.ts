/**
 * Finds out where shards are, by asking every host for its inventory. There is no central record of their places, only the
 * hosts' own files. That is enough because a shard never changes: a second copy does no harm, and moving one needs nobody's
 * agreement. The map is only as recent as its last `refresh`.
 */
import type { Clock } from "../clock.ts";
import { Mutex } from "../concurrency/mutex.ts";
import type { JobControl } from "../concurrency/pace.ts";
import { keepFailure, StoreError } from "../errors.ts";
import { partOf, SITE_PARTS, shardsOf } from "./code/parts.ts";
import type { Code } from "./code/reed-solomon.ts";
import type { ShardName } from "./files/shard-file.ts";
import type { BuildOrder, Holder, Inventory, ListedShard } from "./shard-host.ts";
import type { WarmName, WarmVersion } from "./warm-version.ts";

export interface ShardCopy extends ListedShard {
  holder: Holder;
}

/** A disk that can be reached. */
export interface Spot {
  holder: Holder;
  disk: number;
  capacityBytes: number;
  roomBytes: number;
}

export interface Holders {
  /** The failure domain: a host in a cluster, and a disk on a standalone host. */
  domain: "host" | "disk";
  /** The name of this host. */
  self: string;
  /** The site of this host, or empty. */
  site: string;
  /** Whether every member's store can hold a warm version that spans sites. */
  maySpanSites: boolean;
  /** Whether this host is leaving the cluster. If so, it must get no new shards, and nobody may rely on those that it has. */
  isLeaving(): boolean;
  list(): Holder[];
  /** The groups whose shards this host has to find. */
  groups(): number[];
  /** Has that host carry the order out, and returns about how many bytes it has read. Only a cluster has it. */
  buildOn?(holder: string, order: BuildOrder, control: JobControl): Promise<number>;
}

interface Heard {
  inventory?: Inventory;
  byVersion: Map<string, NonNullable<Inventory["shards"]>>;
  /** The time since which the host has not answered, or has lacked a disk. */
  shortSinceMs?: number;
}

type HeardByHolder = Map<string, Heard & { holder: Holder }>;

export class ShardMap {
  holders: Holders;
  /** Told when a refresh has found a change in some host's shards of the warm version. */
  onChange?: (name: WarmName) => void;
  readonly #clock: Clock;
  readonly #groups?: number[];
  readonly #turn = new Mutex();
  #heard: HeardByHolder = new Map();
  #next?: Promise<void>;
  #askedMs = Number.NEGATIVE_INFINITY;

  /** With `groups`, it finds the shards of those groups and not of this host's own. */
  constructor(clock: Clock, holders: Holders, groups?: number[]) {
    this.#groups = groups;
    this.#clock = clock;
    this.holders = holders;
  }

  /** Asks every host. Calls that come during one round share the next. */
  refresh(): Promise<void> {
    this.#next ??= this.#turn.run(async () => {
      this.#next = undefined;
      const askedMs = this.#clock.monotonicMs();
      const groups = this.#groups ?? this.holders.groups();
      const ask = async (holder: Holder) => [holder.id, { ...(await this.#ask(holder, groups)), holder }] as const;
      const before = this.#heard;
      this.#heard = new Map(await Promise.all(this.holders.list().map(ask)));
      this.#askedMs = askedMs;
      this.#tellChanges(before, this.#heard);
      this.#tellChanges(this.#heard, before);
    });
    return this.#next;
  }

  /** How long ago the hosts were asked. */
  get ageMs(): number {
    return this.#clock.monotonicMs() - this.#askedMs;
  }

  /** The sites that have a host that is staying. It is empty in a cluster that has no sites. */
  get sites(): string[] {
    return [...new Set(this.#staying.flatMap(({ site }) => site || []))];
  }

  /** How much of the site cannot be seen, from 0 to 1. A host that answers but lacks a disk counts as half unseen. */
  unseenShareOf(site: string): number {
    const hosts = [...this.#heard.values()].filter(({ holder }) => holder.site === site && !holder.isGivenUp);
    const absent = hosts.filter(({ shortSinceMs }) => shortSinceMs !== undefined);
    return absent.reduce((sum, { inventory }) => sum + (inventory ? 0.5 : 1), 0) / Math.max(1, hosts.length);
  }

  /** The layout in which a new warm version gets that code: with three sites, it is the code within each. */
  layoutOf({ data, parity }: Code): Code {
    return this.sites.length >= SITE_PARTS ? { data, parity, spansSites: true } : { data, parity };
  }

  /** How many zones the hosts that are staying are in. A host with no zone is a zone of its own. */
  get zoneCount(): number {
    return this.zoneCountIn(undefined);
  }

  zoneCountIn(site: string | undefined): number {
    return new Set(this.#staying.flatMap((holder) => (holder.site === (site ?? holder.site) ? [holder.zone] : [])))
      .size;
  }

  /** The part of a version that spans sites which this host's own site has, if it has one. */
  nearPartOf(version: WarmVersion): number | undefined {
    const near = version.spansSites && this.copiesOf(version).find(({ holder }) => holder.site === this.holders.site);
    return near ? partOf(version, near.shard) : undefined;
  }

  /** Whether zones are configured and there are several, so that shards must survive the loss of a zone. */
  get hasZones(): boolean {
    return this.holders.list().some(({ name, zone }) => zone !== name) && this.zoneCount > 1;
  }

  /** The copies of the warm version's shards on the hosts that have answered. */
  copiesOf({ group, id }: WarmName): ShardCopy[] {
    return [...this.#heard.values()].flatMap(({ holder, byVersion }) =>
      (byVersion.get(`${group} ${id}`) ?? []).map((file) => ({ ...file, holder })),
    );
  }

  /** The name of another host that has the shard. A copy that is not known to be damaged is preferred. */
  holderOf({ group, id, shard }: ShardName): string | undefined {
    const { self } = this.holders;
    let name: string | undefined;
    for (const { holder, byVersion } of this.#heard.values()) {
      for (const copy of byVersion.get(`${group} ${id}`) ?? []) {
        if (copy.shard !== shard || holder.name === self) continue;
        if (!copy.isDamaged) return holder.name;
        name = holder.name;
      }
    }
    return name;
  }

  /** Whether every shard has a valid copy on a host that is staying, according to the current list of members. */
  isComplete(version: WarmVersion): boolean {
    const staying = new Set(this.holders.list().flatMap(({ id, standing }) => (standing === "leaving" ? [] : [id])));
    const kept = this.copiesOf(version).filter(({ holder, isDamaged }) => staying.has(holder.id) && !isDamaged);
    return new Set(kept.map(({ shard }) => shard)).size === shardsOf(version).length;
  }

  /** By group, every warm version of which some host has a shard. */
  versions(): Map<number, WarmName[]> {
    const names = new Map<string, WarmName>();
    for (const { byVersion } of this.#heard.values())
      for (const [name, [{ group, id }]] of byVersion) names.set(name, { group, id });
    return Map.groupBy(names.values(), ({ group }) => group);
  }

  /** The disks of the hosts that have answered. Each call returns new objects. */
  spots(): Spot[] {
    return [...this.#heard.values()].flatMap(({ holder, inventory }) =>
      (inventory?.disks ?? []).map(({ id, ...space }) => ({ holder, disk: id, ...space })),
    );
  }

  /** The hosts that may have shards which cannot be seen, and which may yet come back. */
  get absent(): string[] {
    return [...this.#heard.values()].flatMap(({ holder, shortSinceMs }) =>
      shortSinceMs === undefined || holder.isGivenUp ? [] : [holder.name],
    );
  }

  /**
   * The absent hosts that are worth waiting for: they are not leaving, and have been absent for less than `withinMs`. A site that is
   * coming back waits for its hosts however long they have been away, or the first to return would get the shards of all.
   */
  awaited(withinMs: number, inSite?: string): string[] {
    return [...this.#heard.values()].flatMap(({ holder, shortSinceMs }) => {
      const isRecent = shortSinceMs !== undefined && this.#clock.monotonicMs() - shortSinceMs < withinMs;
      const isDue = holder.isOutWithSite && inSite !== undefined && withinMs > 0;
      return holder.standing !== "leaving" && holder.site === (inSite ?? holder.site) && (isRecent || isDue)
        ? [holder.name]
        : [];
    });
  }

  /** A string that changes whenever the shards, or the hosts that have them, change. */
  get fingerprint(): string {
    return Array.from(
      this.#heard.values(),
      ({ holder, inventory }) =>
        `${holder.name} ${holder.site} ${holder.standing} ${holder.isOutWithSite} ${inventory?.token}`,
    ).join();
  }

  get #staying(): Holder[] {
    return this.holders.list().filter(({ standing }) => standing !== "leaving");
  }

  /** Tells of each warm version that a host lists in `one`, and does not list alike in `other`. */
  #tellChanges(one: HeardByHolder, other: HeardByHolder): void {
    if (!this.onChange) return;
    for (const [holderId, { holder, byVersion }] of one) {
      const counterpart = other.get(holderId);
      const theirs = counterpart?.holder.name === holder.name ? counterpart.byVersion : undefined;
      for (const [name, shards] of theirs === byVersion ? [] : byVersion)
        if (!Bun.deepEquals(shards, theirs?.get(name))) this.onChange(shards[0]);
    }
  }

  async #ask({ id: holderId, host }: Holder, groups: readonly number[]): Promise<Heard> {
    const before = this.#heard.get(holderId);
    const inventory = await host.inventory(groups, before?.inventory?.token ?? "").catch(keepFailure);
    const shortSinceMs = before?.shortSinceMs ?? this.#clock.monotonicMs();
    if (inventory instanceof StoreError) return { byVersion: new Map(), shortSinceMs };
    const byVersion = inventory.shards
      ? Map.groupBy(inventory.shards, ({ group, id }) => `${group} ${id}`)
      : before?.byVersion;
    return {
      inventory,
      byVersion: byVersion ?? new Map(),
      shortSinceMs: inventory.isPartial ? shortSinceMs : undefined,
    };
  }
}
