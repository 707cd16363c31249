/** Stands in for LMDB on the crashable disk: a map in memory that each commit saves whole. */

import { decodeDocument, encodeDocument } from "../../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../../engine/disk/whole-file.ts";
import { keepDamage } from "../../engine/errors.ts";
import { checkIndexFile } from "../../engine/hot/index-records.ts";
import { listOf, pairsOf } from "./records.ts";

export class PlainIndexFile {
  #disk;
  #dir;
  #isCold = false;

  constructor(disk, dir, records = []) {
    this.#disk = disk;
    this.#dir = dir;
    this.records = new Map(records.map(([key, value]) => [key, Buffer.from(value)]));
  }

  /** Every other caller has to wait, as for a file that is not in memory. */
  get isResident() {
    this.#isCold = !this.#isCold;
    return this.#isCold;
  }

  get recordBytes() {
    let bytes = 0;
    for (const [key, value] of this.records) bytes += key.length + value.length;
    return bytes;
  }

  async preload() {}

  async preloadRange() {}

  get(key) {
    return this.records.get(key);
  }

  range(start, end, limit) {
    const keys = [];
    for (const key of this.records.keys()) if (key >= start && key < end) keys.push(key);
    keys.sort();
    return listOf(keys.slice(0, limit).map((key) => [key, this.records.get(key)]));
  }

  async commit(changes) {
    const next = new Map(this.records);
    for (const [key, value] of pairsOf(changes)) {
      if (value) next.set(key, value);
      else next.delete(key);
    }
    if (this.#disk) await replaceWhole(this.#disk, `${this.#dir}/data.mdb`, encodeDocument("spill", [...next]));
    this.records = next;
  }

  async shrink() {}

  async isInPlace() {
    return !this.#disk || (await this.#disk.list(this.#dir)).includes("data.mdb");
  }

  async close() {}
}

/** `opened` collects the files, for a test that wants to damage one. */
export function plainOpener(disk, dir, readOnly, opened = [], check = checkIndexFile) {
  const make = (records) => opened[opened.push(new PlainIndexFile(readOnly ? undefined : disk, dir, records)) - 1];
  return {
    open: () =>
      readWhole(disk, `${dir}/data.mdb`, 2 ** 30)
        .then((bytes) => {
          const file = make(decodeDocument("spill", bytes));
          check(file);
          return file;
        })
        .catch(keepDamage),
    async create() {
      if (!readOnly) await disk.makeDirectory(dir);
      return make();
    },
  };
}
