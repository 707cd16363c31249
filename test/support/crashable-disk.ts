/**
 * A disk in memory that can crash. A power cut keeps what was synced, plus a random part of what was not: any of a
 * file's unsynced sectors, any length between the old and the new, and any of a directory's unsynced changes.
 * As on Linux, a failed sync forgets that its sectors were dirty, so a second one succeeds and saves nothing.
 */
import { DiskError } from "../../engine/errors.ts";
import { Random } from "./random.ts";

const SECTOR = 512;

const NO_BYTES = Buffer.alloc(0);

/** The store's paths are absolute and plain, so these need less time than those of node:path. */
const dirname = (path) => path.slice(0, path.lastIndexOf("/"));
const basename = (path) => path.slice(path.lastIndexOf("/") + 1);

/** Bytes that can grow without being copied each time. */
class Content {
  /** It is zero past `length`. */
  #room;

  constructor(bytes = NO_BYTES) {
    this.#room = bytes.length > 0 ? Buffer.from(bytes) : NO_BYTES;
    this.length = bytes.length;
  }

  /** Lent until the next change. */
  view(start = 0, end = this.length) {
    return this.#room.subarray(start, Math.min(end, this.length));
  }

  copy(start = 0, end = this.length) {
    const bytes = Buffer.allocUnsafe(Math.max(0, Math.min(end, this.length) - start));
    if (bytes.length > 0) this.#room.copy(bytes, 0, start, start + bytes.length);
    return bytes;
  }

  resize(length) {
    if (length < this.length) this.#room.fill(0, length, this.length);
    if (length > this.#room.length) {
      const room = Buffer.alloc(Math.max(length, 2 * this.#room.length));
      room.set(this.#room);
      this.#room = room;
    }
    this.length = length;
  }

  write(start, bytes) {
    if (start + bytes.length > this.length) this.resize(start + bytes.length);
    this.#room.set(bytes, start);
  }

  /** Takes the other's bytes in that range, as far as both reach. */
  take(other, start, end) {
    const last = Math.min(end, this.length, other.length);
    if (start < last) other.#room.copy(this.#room, start, start, last);
  }
}

class File {
  bytes = new Content();
  durable = new Content();
  dirty = new Set();
  reservedBytes = 0;

  write(start, bytes) {
    const end = start + bytes.length;
    this.bytes.write(start, bytes);
    for (let sector = Math.floor(start / SECTOR); sector * SECTOR < end; sector++) this.dirty.add(sector);
  }

  /** A crash keeps any of the hole's pages, each whole. */
  punch(start, length, random) {
    this.bytes.view(start, start + length).fill(0);
    for (let at = start; at < Math.min(start + length, this.durable.length); at += 4096)
      if (random.chance(0.5)) this.durable.view(at, at + 4096).fill(0);
    return true;
  }

  save(length, keeps) {
    this.durable.resize(length);
    for (const sector of this.dirty) if (keeps()) this.durable.take(this.bytes, sector * SECTOR, (sector + 1) * SECTOR);
    this.dirty.clear();
  }

  cutPower(random) {
    const [low, high] = [this.durable.length, this.bytes.length].sort((a, b) => a - b);
    const share = random.pick([0, 0.5, 0.9, 1]);
    this.save(random.pick([low, high, high, low + random.below(high - low + 1)]), () => random.chance(share));
    this.bytes.resize(this.durable.length);
    this.bytes.take(this.durable, 0, this.durable.length);
  }

  clone() {
    const [bytes, durable] = [new Content(this.bytes.view()), new Content(this.durable.view())];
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

function forEachFile(node, path, action) {
  if (node instanceof Directory)
    for (const [name, child] of node.entries) forEachFile(child, `${path}/${name}`, action);
  else if (node) action(node, path);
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
  overwrittenLinks = [];
  #root = new Directory();
  /** The directories that have been looked up, by path, until one may have moved or gone. */
  #found = new Map();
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
    this.#found.clear();
  }

  /** All the files' paths. */
  paths(dir = "") {
    const paths = [];
    forEachFile(this.#find(dir), dir, (_, path) => paths.push(path));
    return paths.sort();
  }

  names(dir) {
    return [...(this.#find(dir)?.entries.keys() ?? [])].sort();
  }

  usedBytes() {
    const files = new Set();
    forEachFile(this.#root, "", (file) => files.add(file));
    return files.values().reduce((bytes, file) => bytes + this.#takenBy(file), 0);
  }

  contents(path) {
    return this.#find(path).bytes.copy();
  }

  /** Changes a file behind the store's back, durably. */
  overwrite(path, bytes) {
    const file = this.#find(path) ?? new File();
    Object.assign(file, { bytes: new Content(bytes), durable: new Content(bytes), dirty: new Set() });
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
    this.#found.clear();
  }

  /** The first file that holds `bytes`, and where. */
  locate(bytes, pattern = /chunk\.|\.volume/) {
    for (const path of this.paths().filter((each) => pattern.test(each))) {
      const offset = this.#find(path).bytes.view().indexOf(bytes);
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
      link: (from, to) => step("link", from, to, () => this.#link(from, to)),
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
    const dir = this.#found.get(dirname(path)) ?? this.#find(dirname(path));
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
    if (node instanceof Directory) this.#found.clear();
  }

  #link(from, to) {
    const file = this.#find(from);
    if (!file || this.#find(to)) throw diskError(file ? "EEXIST" : "ENOENT");
    file.wasLinked = true;
    this.#parentOf(to).change([basename(to), file]);
  }

  /** A tree goes file by file, so a crash can leave any part of it. */
  #remove(path) {
    const node = this.#find(path);
    const isTree = node instanceof Directory;
    if (isTree) for (const file of this.paths(path)) this.#parentOf(file).change([basename(file), undefined]);
    if (node) this.#parentOf(path).change([basename(path), undefined]);
    if (isTree) this.#found.clear();
  }

  #open(path, mode, step, life) {
    const dir = this.#parentOf(path);
    // A real disk would empty the file under its other name too.
    if (mode === "create" && dir.entries.get(basename(path))?.wasLinked) {
      this.overwrittenLinks.push(path);
      throw new Error(`${path} is a hard link.`);
    }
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
        !this.intercept && offset + length <= file.bytes.length ? file.bytes.view(offset, offset + length) : undefined,
      read: (offset, length) => act("read", { offset, length }, () => file.bytes.copy(offset, offset + length)),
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
          file.bytes.resize(length);
          file.reservedBytes = 0;
        }),
      allocate: (offset, length) =>
        act("allocate", undefined, () => {
          this.#claim(file, offset + length);
          file.reservedBytes = offset + length;
        }),
      prefetch() {},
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
    if (path === "") return this.#root;
    const [dir, name] = [dirname(path), basename(path)];
    let parent = this.#found.get(dir);
    if (!parent) {
      parent = this.#find(dir);
      if (parent instanceof Directory) this.#found.set(dir, parent);
    }
    return name === "" ? parent : parent?.entries?.get(name);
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
