/**
 * Saves what reads, scrubs and `verify` have found damaged in the `damage` file, so that a restart does not make the verdict
 * healthy. The file only lists what to check again: a mark that is no longer true is removed by the next check.
 */

import { decodeDocument, encodeDocument } from "../../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../../engine/disk/whole-file.ts";
import { DamageError, keepDamage } from "../../engine/errors.ts";
import { damagePath } from "../../engine/file-names.ts";
import { ZERO_STAMP } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import type { LocalShard } from "../../engine/warm/files/shard-shelf.ts";

type StoreParts = Pick<Store, "disk" | "drives" | "groups" | "highestOf" | "warm">;

const MOST_BYTES = 16 * 1024 * 1024;
const MOST_NAMES = 100_000;

interface Marks {
  groups: number[];
  /** The damaged groups that have unreadable blobs. */
  lossy: number[];
  /** The damaged shards, each as "GROUP ID SHARD DISK". */
  shards: string[];
  /** The damaged key files, each as "GROUP ID". */
  keys: string[];
}

const nameOf = ({ group, id, shard, drive }: LocalShard): string => `${group} ${id} ${shard} ${drive.id}`;

export class KnownDamage {
  readonly #store: StoreParts;
  readonly #suspects: ReadonlySet<number>;
  #saved: Marks = { groups: [], lossy: [], shards: [], keys: [] };

  /** `suspects` are the groups that wait for a repair. */
  constructor(store: StoreParts, suspects: ReadonlySet<number>) {
    this.#store = store;
    this.#suspects = suspects;
  }

  async load(): Promise<void> {
    const { drives, groups, warm, disk } = this.#store;
    await drives.onEach(async ({ path }) => {
      const reading = readWhole(disk, damagePath(path), MOST_BYTES);
      const marks = await reading.then((bytes) => decodeDocument<Marks>("damage", bytes)).catch(keepDamage);
      if (marks instanceof DamageError) return;
      for (const { number, state } of groups) {
        // Skip a group that has moved to another host, because no check would ever clear its mark.
        if (this.#store.highestOf(number) === ZERO_STAMP) continue;
        if (marks.groups.includes(number)) state.hasDamage = true;
        if (marks.lossy.includes(number)) state.hasLosses = true;
        for (const keys of warm.keys.of(number)) keys.isDamaged ||= marks.keys.includes(`${number} ${keys.name.id}`);
      }
      const shards = new Set(marks.shards);
      for (const shard of warm.shards.all) if (shards.has(nameOf(shard))) warm.shards.mark(shard, true);
      if (Object.values(marks).some((names) => names.length > 0)) this.#saved = marks;
    });
  }

  /** Writes the file to every disk, if the marks have changed. */
  async save(): Promise<void> {
    const { drives, groups, warm, disk } = this.#store;
    const marks: Marks = { groups: [], lossy: [], shards: [], keys: [] };
    for (const { number, state } of groups) {
      if (state.hasDamage || this.#suspects.has(number)) marks.groups.push(number);
      if (state.hasDamage && state.hasLosses) marks.lossy.push(number);
      for (const keys of warm.keys.of(number)) if (keys.isDamaged) marks.keys.push(`${number} ${keys.name.id}`);
    }
    marks.shards = warm.shards.all
      .filter(({ isDamaged }) => isDamaged)
      .slice(0, MOST_NAMES)
      .map(nameOf);
    if (Bun.deepEquals(marks, this.#saved)) return;
    const bytes = encodeDocument("damage", marks);
    await drives.onEach(({ path }) => replaceWhole(disk, damagePath(path), bytes));
    this.#saved = marks;
  }
}
