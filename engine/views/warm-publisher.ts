/**
 * Tells other threads where the warm tier's files are, so that each one's `WarmView` can read them. Unlike a group's version, these
 * places need no edition. They never decide whether a blob is live, and a read by outdated places fails and goes to the store.
 */
import type { DriveSet } from "../drives/drive-set.ts";
import { shardsOf } from "../warm/code/parts.ts";
import type { WarmTier } from "../warm/warm-tier.ts";
import type { WarmName } from "../warm/warm-version.ts";

const VERSIONS_PER_REVIEW = 256;

/** A file of this host. A file that replaces another at the same path has another serial number. */
export interface FilePlace {
  path: string;
  serial: number;
}

/** All that a host knows of one warm version's files. With no keys and no shards, the views forget the version. */
export interface WarmPlaces extends WarmName {
  keys?: FilePlace;
  /** See `ShardMap.nearPartOf`. */
  nearPart?: number;
  /** By shard: its file on this host, or else the name of a host that has it. */
  shards: (FilePlace | string | undefined)[];
}

export class WarmPublisher {
  readonly #warm: WarmTier;
  readonly #drives: DriveSet;
  readonly #send: (places: WarmPlaces) => void;
  readonly #changed = new Map<string, WarmName>();
  readonly #serials = new WeakMap<object, number>();
  #lastSerial = 0;
  #liveDrives = -1;

  constructor({ warm, drives }: { warm: WarmTier; drives: DriveSet }, send: (places: WarmPlaces) => void) {
    this.#warm = warm;
    this.#drives = drives;
    this.#send = send;
    for (const part of [warm.keys, warm.shards, warm.map]) part.onChange = (name) => this.#note(name);
  }

  /** Sends the places that have changed, so that the views close removed files. Call it several times a second. */
  review(): void {
    const { keys, shards } = this.#warm;
    if (this.#liveDrives !== this.#drives.live.length) {
      this.#liveDrives = this.#drives.live.length;
      for (const name of [...keys.names, ...shards.names]) this.#note(name);
    }
    for (const [label, name] of this.#changed.entries().take(VERSIONS_PER_REVIEW)) {
      this.#changed.delete(label);
      this.#send(this.#placesOf(name));
    }
  }

  #note({ group, id }: WarmName): void {
    this.#changed.set(`${group} ${id}`, { group, id });
  }

  #placesOf(name: WarmName): WarmPlaces {
    const { keys, shards, map } = this.#warm;
    const own = keys.find(name);
    const places: WarmPlaces = { ...name, keys: own?.copies[0] && this.#placeOf(own.copies[0]), shards: [] };
    if (own?.version?.spansSites) places.nearPart = map.nearPartOf(own.version);
    // Only a host with the keys reads the shards of other hosts.
    for (const shard of places.keys && own?.version ? shardsOf(own.version) : [])
      places.shards[shard] = map.holderOf({ ...name, shard });
    for (const { shard } of shards.of(name)) {
      const best = shards.best(name, shard);
      places.shards[shard] = best && this.#placeOf(best);
    }
    return places;
  }

  #placeOf(copy: { path: string }): FilePlace {
    if (!this.#serials.has(copy)) this.#serials.set(copy, ++this.#lastSerial);
    return { path: copy.path, serial: this.#serials.get(copy) as number };
  }
}
