import { readFileSync } from "node:fs";
import { dropMappedPages, lockMemory, unlockMemory } from "./libc.ts";

const PAGE_BYTES = 4096;

/** A shared, read-only mapping of a file that a library has made. It controls how much of the file stays in memory. */
export class Mapping {
  readonly #address: number;
  readonly #lengthBytes: number;
  #lockedBytes = 0;

  private constructor(address: number, lengthBytes: number) {
    this.#address = address;
    this.#lengthBytes = lengthBytes;
  }

  /** Finds the mapping of that inode with exactly that length. The library must not move it while the result is in use. */
  static find(inode: number, lengthBytes: number): Mapping | undefined {
    const lines = readFileSync("/proc/self/maps", "latin1").matchAll(/^(\w+)-(\w+) r--s 0+ \S+ (\d+) /gm);
    const found = [...lines].filter(
      ([, start, end, node]) => Number(node) === inode && Number(`0x${end}`) - Number(`0x${start}`) === lengthBytes,
    );
    return found.length === 1 ? new Mapping(Number(`0x${found[0][1]}`), lengthBytes) : undefined;
  }

  /** Keeps the first `sizeBytes` in memory, so that reading them never waits. False if the system does not allow it. */
  lock(sizeBytes: number): boolean {
    const wantedBytes = Math.min(sizeBytes - (sizeBytes % PAGE_BYTES), this.#lengthBytes);
    if (
      wantedBytes > this.#lockedBytes &&
      !lockMemory(this.#address + this.#lockedBytes, wantedBytes - this.#lockedBytes)
    )
      return false;
    this.#lockedBytes = Math.max(wantedBytes, this.#lockedBytes);
    return true;
  }

  /** Leaves the pages to the page cache, where they no longer count as this process's memory. */
  release(): void {
    if (this.#lockedBytes > 0) unlockMemory(this.#address, this.#lengthBytes);
    this.#lockedBytes = 0;
    dropMappedPages(this.#address, this.#lengthBytes);
  }
}
