/**
 * The warm tier's files as another thread sees them, through the news of a `WarmPublisher` and with file descriptors of its own. It
 * holds one entry for each warm version of which the host has a file. The `FileCache` bounds how many of those files are open.
 */
import { Holds } from "../concurrency/holds.ts";
import type { CachedFile, FileCache } from "../disk/file-cache.ts";
import { SlotCodec } from "../warm/files/key-slots.ts";
import type { ShardName } from "../warm/files/shard-file.ts";
import type { HeldFile, WarmFiles } from "../warm/healthy-reads.ts";
import type { WarmName } from "../warm/warm-version.ts";
import type { FilePlace, WarmPlaces } from "./warm-publisher.ts";

interface OpenedFile extends HeldFile {
  file: CachedFile;
  codec: SlotCodec;
}

export class WarmView implements WarmFiles {
  readonly #files: FileCache;
  /** By the group and id of the warm version. */
  readonly #places = new Map<string, WarmPlaces>();
  /** The files that have been read, by their serial numbers. */
  readonly #opened = new Map<number, OpenedFile>();

  constructor(files: FileCache) {
    this.#files = files;
  }

  /** Takes the publisher's news, in the order in which it was sent. A file that the news leaves out is closed after its last read. */
  hear(places: WarmPlaces): void {
    const kept = serialsOf(places);
    for (const serial of serialsOf(this.#placesOf(places))) {
      const opened = kept.includes(serial) ? undefined : this.#opened.get(serial);
      if (!opened) continue;
      this.#opened.delete(serial);
      void opened.readers.drained().then(() => opened.file.close());
    }
    if (kept.length > 0) this.#places.set(`${places.group} ${places.id}`, places);
    else this.#places.delete(`${places.group} ${places.id}`);
  }

  keysOf(name: WarmName): OpenedFile | undefined {
    const place = this.#placesOf(name)?.keys;
    return place && this.#fileAt(name, place);
  }

  shardOf(name: ShardName): HeldFile | undefined {
    const place = this.#placesOf(name)?.shards[name.shard];
    return typeof place === "object" ? this.#fileAt(name, place) : undefined;
  }

  holderOf(name: ShardName): string | undefined {
    const place = this.#placesOf(name)?.shards[name.shard];
    return typeof place === "string" ? place : undefined;
  }

  nearPartOf(name: WarmName): number | undefined {
    return this.#placesOf(name)?.nearPart;
  }

  #placesOf({ group, id }: WarmName): WarmPlaces | undefined {
    return this.#places.get(`${group} ${id}`);
  }

  #fileAt(name: WarmName, { path, serial }: FilePlace): OpenedFile {
    const known = this.#opened.get(serial);
    if (known) return known;
    const opened = { file: this.#files.file(path), readers: new Holds(), codec: new SlotCodec(name) };
    this.#opened.set(serial, opened);
    return opened;
  }
}

function serialsOf(places: WarmPlaces | undefined): number[] {
  return [places?.keys, ...(places?.shards ?? [])].flatMap((place) => (typeof place === "object" ? place.serial : []));
}
