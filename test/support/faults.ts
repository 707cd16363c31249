/** A wrong wall clock or hung syncs for one real process, by way of faults.c. Tests that use it need `cc`. */
import { writeFileSync } from "node:fs";
import { must, tempDir } from "./processes.ts";

export const YEAR_SECONDS = 365 * 24 * 3600;

export class Faults {
  /** Laid out as `struct settings`. */
  #settings = new BigInt64Array(2);
  #path;

  /** Start the process with `env`. It has no fault until one is set. */
  static async make() {
    const dir = tempDir();
    await must("cc", "-shared", "-fPIC", "-o", `${dir}/faults.so`, `${import.meta.dir}/faults.c`, "-ldl");
    return new Faults(dir);
  }

  constructor(dir) {
    this.#path = `${dir}/settings`;
    this.env = { LD_PRELOAD: `${dir}/faults.so`, FAULTS_FILE: this.#path };
    writeFileSync(this.#path, this.#settings);
  }

  /** From the true time, so 0 sets the clock right. */
  shiftClock(seconds) {
    this.#set(0, seconds);
  }

  hangSyncs() {
    this.#set(1, 1);
  }

  releaseSyncs() {
    this.#set(1, 0);
  }

  #set(field, value) {
    this.#settings[field] = BigInt(value);
    // The process has the file mapped, and would crash if it were truncated.
    writeFileSync(this.#path, this.#settings, { flag: "r+" });
  }
}
