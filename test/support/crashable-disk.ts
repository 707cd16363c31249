/**
 * A disk in memory that can crash. A power cut keeps what was synced, plus a random part of what was not: any of a
 * file's unsynced sectors, any length between the old and the new, and any of a directory's unsynced changes.
 * As on Linux, a failed sync forgets that its sectors were dirty, so a second one succeeds and saves nothing.
 */
import { basename, dirname } from "node:path";
import { DiskError } from "../../engine/errors.ts";
import { Random } from "./random.ts";

const SECTOR = 512;

function resized(bytes, length) {
  return Buffer.concat([bytes], length);
}

class File {
  bytes = Buffer.alloc(0);
  durable = Buffer.alloc(0);
  dirty = new Set();
  reservedBytes = 0;

  write(start, bytes) {
    const end = start + bytes.length;
    if (end > this.bytes.length) this.bytes = resized(this.bytes, end);
    bytes.copy(this.bytes, start);
    for (let sector = Math.floor(start / SECTOR); sector * SECTOR < end; sector++) this.dirty.add(sector);
  }

  /** A crash keeps any of the hole's pages, each whole. */
  punch(start, length, random) {
    this.bytes.fill(0, start, start + length);
    for (let at = start; at < Math.min(start + length, this.durable.length); at += 4096)
      if (random.chance(0.5)) this.durable.fill(0, at, at + 4096);
    return true;
  }

  save(length, keeps) {
    const saved = resized(this.durable, length);
    for (const sector of this.dirty) {
      const start = sector * SECTOR;
      if (keeps() && start < Math.min(length, this.bytes.length)) this.bytes.copy(saved, start, start, start + SECTOR);
    }
    this.durable = saved;
    this.dirty.clear();
  }

  cutPower(random) {
    const [low, high] = [this.durable.length, this.bytes.length].sort((a, b) => a - b);
    const share = random.pick([0, 0.5, 0.9, 1]);
    this.save(random.pick([low, high, high, low + random.below(high - low + 1)]), () => random.chance(share));
    this.bytes = Buffer.from(this.durable);
  }

  clone() {
    const [bytes, durable] = [Buffer.from(this.bytes), Buffer.from(this.durable)];
    return Object.assign(new File(), { bytes, durable, dirty: new Set(this.dirty) });
  }
}

class Directory {
  entries = new Map();
  durable = new Map();
  /** Each is atomic: a list of names, with what they now stand for. */
  changes = [];

  change(...assignments) {
    Directory.apply(this.entries, assignments);
    this.changes.push(assignments);
  }

  static apply(entries, assignments) {
    for (const [name, node] of assignments) {
      if (node) entries.set(name, node);
      else entries.delete(name);
    }
  }

  save(keeps) {
    for (const assignments of this.changes.splice(0)) if (keeps()) Directory.apply(this.durable, assignments);
  }

  cutPower(random) {
    const share = random.pick([0, 0.5, 1]);
    this.save(() => random.chance(share));
    this.entries = new Map(this.durable);
    for (const node of this.entries.values()) node.cutPower(random);
  }

  /** As if everything had been synced. */
  clone() {
    const copy = new Directory();
    for (const [name, node] of this.entries) copy.entries.set(name, node.clone());
    for (const node of copy.entries.values()) if (node instanceof File) node.save(node.bytes.length, () => true);
    copy.durable = new Map(copy.entries);
    return copy;
  }
}

export function diskError(code) {
  return new DiskError(code, `The test's disk has failed (${code}).`);
}

export class CrashableDisk {
  /** Sees each operation first, as (name, path, detail). It may throw to fail it, or wait to pause it. */
  intercept;
  capacityBytes = Number.POSITIVE_INFINITY;
  operations = 0;
  openFiles = 0;
  #root = new Directory();
  #random;
  #life = 0;

  constructor(seed = 0) {
    this.#random = new Random(seed);
  }

  clone(seed = 0) {
    const copy = new CrashableDisk(seed);
    copy.#root = this.#root.clone();
    return copy;
  }

  /** The process dies, and the page cache lives on. All that it had mounted or opened fails from now on. */
  kill() {
    this.#life++;
    this.openFiles = 0;
    this.intercept = undefined;
  }

  cutPower() {
    this.kill();
    this.#root.cutPower(this.#random);
  }

  /** All the files' paths. */
  paths(dir = "", node = this.#find(dir)) {
    if (!(node instanceof Directory)) return node ? [dir] : [];
    return [...node.entries].flatMap(([name, child]) => this.paths(`${dir}/${name}`, child)).sort();
  }

  names(dir) {
    return [...(this.#find(dir)?.entries.keys() ?? [])].sort();
  }

  usedBytes() {
    return this.paths().reduce((sum, path) => sum + this.#takenBy(this.#find(path)), 0);
  }

  contents(path) {
    return Buffer.from(this.#find(path).bytes);
  }

  /** Changes a file behind the store's back, durably. */
  overwrite(path, bytes) {
    const file = this.#find(path) ?? new File();
    Object.assign(file, { bytes: Buffer.from(bytes), durable: Buffer.from(bytes), dirty: new Set() });
    let dir = this.#root;
    for (const name of path.split("/").slice(1)) {
      const node = name === basename(path) ? file : (dir.entries.get(name) ?? new Directory());
      dir.entries.set(name, node);
      dir.durable.set(name, node);
      dir = node;
    }
  }

  flip(path, offset, mask = 0xff) {
    const bytes = this.contents(path);
    bytes[offset] ^= mask;
    this.overwrite(path, bytes);
  }

  erase(path) {
    const dir = this.#find(dirname(path));
    dir?.change([basename(path), undefined]);
    dir?.save(() => true);
  }

  /** The first file that holds `bytes`, and where. */
  locate(bytes, pattern = /chunk\.|\.volume/) {
    for (const path of this.paths().filter((each) => pattern.test(each))) {
      const offset = this.#find(path).bytes.indexOf(bytes);
      if (offset >= 0) return { path, offset };
    }
    throw new Error("No file holds these bytes.");
  }

  /** The `Disk` of one process's life. */
  mount() {
    const life = this.#life;
    const step = async (name, path, detail, effect, onFailure) => {
      // Operations that run side by side finish in any order.
      for (let turns = this.#random.below(3); turns > 0; turns--) await undefined;
      try {
        if (life === this.#life) {
          this.operations++;
          await this.intercept?.(name, path, detail);
        }
      } catch (error) {
        if (life === this.#life) onFailure?.();
        throw error;
      }
      if (life !== this.#life) throw diskError("ENODEV");
      return effect();
    };

    return {
      open: (path, mode) => step("open", path, mode, () => this.#open(path, mode, step, life)),
      list: (path) => step("list", path, undefined, () => this.names(path)),
      makeDirectory: (path) => step("makeDirectory", path, undefined, () => this.#makeDirectory(path)),
      rename: (from, to) => step("rename", from, to, () => this.#rename(from, to)),
      remove: (path) => step("remove", path, undefined, () => this.#remove(path)),
      syncDirectory: (path) =>
        step("syncDirectory", path, undefined, () => this.#parentOf(`${path}/.`).save(() => true)),
      spaceOf: async (path) =>
        this.spaceOf?.(path) ?? {
          capacityBytes: 2 ** 40,
          freeBytes: Number.isFinite(this.capacityBytes) ? this.capacityBytes - this.usedBytes() : 2 ** 40,
        },
    };
  }

  #parentOf(path) {
    const dir = this.#find(dirname(path));
    if (!(dir instanceof Directory)) throw diskError("ENOENT");
    return dir;
  }

  #makeDirectory(path) {
    if (this.#find(path)) return false;
    this.#parentOf(path).change([basename(path), new Directory()]);
    return true;
  }

  #rename(from, to) {
    const node = this.#find(from);
    if (!node) throw diskError("ENOENT");
    if (dirname(from) !== dirname(to)) throw new Error("The crashable disk renames within one directory only.");
    if (this.#find(to)?.entries?.size > 0) throw diskError("ENOTEMPTY");
    this.#parentOf(from).change([basename(from), undefined], [basename(to), node]);
  }

  /** A tree goes file by file, so a crash can leave any part of it. */
  #remove(path) {
    for (const file of this.paths(path)) this.#parentOf(file).change([basename(file), undefined]);
    if (this.#find(path)) this.#parentOf(path).change([basename(path), undefined]);
  }

  #open(path, mode, step, life) {
    const dir = this.#parentOf(path);
    if (mode === "create") dir.change([basename(path), new File()]);
    const file = dir.entries.get(basename(path));
    if (!file) throw diskError("ENOENT");
    this.openFiles++;
    let isOpen = true;
    const act = (name, detail, effect, onFailure) =>
      step(
        name,
        path,
        detail,
        () => {
          if (!isOpen) throw new Error(`${path} is used after it was closed.`);
          return effect();
        },
        onFailure,
      );

    return {
      readCached: (
        offset,
        length, // A test that watches or holds up reads sees them all.
      ) =>
        !this.intercept && offset + length <= file.bytes.length
          ? file.bytes.subarray(offset, offset + length)
          : undefined,
      read: (offset, length) =>
        act("read", { offset, length }, () => Buffer.from(file.bytes.subarray(offset, offset + length))),
      write: (offset, parts) => {
        const bytes = Buffer.concat(parts);
        const whole = () => {
          this.#claim(file, offset + bytes.length);
          file.write(offset, bytes);
        };
        // A write that fails may have got part of the way.
        const part = () => file.write(offset, bytes.subarray(0, this.#random.below(bytes.length + 1)));
        return act("write", { offset, length: bytes.length }, whole, part);
      },
      sync: () => {
        const forget = () => file.save(file.durable.length, () => this.#random.chance(0.5));
        return act("sync", undefined, () => file.save(file.bytes.length, () => true), forget);
      },
      sizeBytes: () => act("sizeBytes", undefined, () => file.bytes.length),
      truncate: (length) =>
        act("truncate", length, () => {
          file.bytes = resized(file.bytes, length);
          file.reservedBytes = 0;
        }),
      allocate: (offset, length) =>
        act("allocate", undefined, () => {
          this.#claim(file, offset + length);
          file.reservedBytes = offset + length;
        }),
      punch: (offset, length) => act("punch", offset, () => file.punch(offset, length, this.#random)),
      close: async () => {
        if (isOpen && life === this.#life) this.openFiles--;
        isOpen = false;
      },
    };
  }

  #takenBy(file) {
    return Math.max(file.bytes.length, file.reservedBytes);
  }

  #claim(file, endBytes) {
    const moreBytes = endBytes - this.#takenBy(file);
    const isLimited = moreBytes > 0 && this.capacityBytes < Number.POSITIVE_INFINITY;
    if (isLimited && this.usedBytes() + moreBytes > this.capacityBytes) throw diskError("ENOSPC");
  }

  #find(path) {
    let node = this.#root;
    for (const name of path.split("/")) if (name !== "") node = node?.entries?.get(name);
    return node;
  }
}

export const FAULTS = {
  "a power cut": (disk) => disk.cutPower(),
  "a kill": (disk) => disk.kill(),
  "an I/O error": () => {
    throw diskError("EIO");
  },
  "a full disk": (disk) => {
    disk.capacityBytes = disk.usedBytes();
  },
};
