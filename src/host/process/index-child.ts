/**
 * Reads the hot index in child processes, for two purposes. A probe checks an index, because damaged pages can crash or hang
 * LMDB, and that must not happen in the server. A preloader reads ranges of keys into the page cache, so that the child waits
 * for the disk instead of the server's event loop.
 */

import { statSync } from "node:fs";
import { Mutex } from "../../../engine/concurrency/mutex.ts";
import { DamageError, type PackedError, packError, StoreError, unpackError } from "../../../engine/errors.ts";
import {
  type KeyRange,
  type OutsideReader,
  probeLmdbIndex,
  readLmdbRanges,
} from "../../../engine/hot/index-files/lmdb-index-file.ts";
import { INDEX_COMMAND, selfCommand } from "./self.ts";

/** Damaged pages can make LMDB loop forever, so a child has a time limit. Even a cold spinning disk stays within it. */
const BASE_TIMEOUT_MS = 20_000;
const TIMEOUT_MS_PER_PAGE = 20;

const IDLE_MS = 5000;
/** A child's crash is an expected result, so Bun must not send a crash report. */
const CHILD_VARIABLES = { ...process.env, BUN_ENABLE_CRASH_REPORTING: "0", DO_NOT_TRACK: "1" };

/** The entry point of the child process. Returns its exit code. */
export async function runIndexChild([job, dir, access]: string[]): Promise<number> {
  if (job === "preload") {
    // Each input line lists ranges, and is answered with an empty line. The loop ends with the input, and so with the parent.
    for await (const line of console) {
      if (line !== "") await readLmdbRanges(JSON.parse(line) as KeyRange[]);
      console.log();
    }
    return 0;
  }
  try {
    await probeLmdbIndex(dir, access === "read");
    return 0;
  } catch (error) {
    await Bun.write(Bun.stdout, JSON.stringify(packError(error)));
    return 1;
  }
}

async function probeInChild(dir: string, readOnly: boolean): Promise<DamageError | undefined> {
  const child = Bun.spawn([...selfCommand(), INDEX_COMMAND, "probe", dir, readOnly ? "read" : "write"], {
    stdio: ["ignore", "pipe", "ignore"],
    env: CHILD_VARIABLES,
    timeout: Math.min(
      BASE_TIMEOUT_MS + Math.ceil(statSync(`${dir}/data.mdb`).size / 4096) * TIMEOUT_MS_PER_PAGE,
      2 ** 31 - 1,
    ),
    killSignal: "SIGKILL",
  });
  const [output, status] = await Promise.all([child.stdout.text(), child.exited]);
  if (status === 0) return undefined;
  const error = output.startsWith("{") ? unpackError(JSON.parse(output) as PackedError) : undefined;
  if (error instanceof DamageError) return error;
  if (error instanceof StoreError) throw error;
  return new DamageError("The hot index is broken.");
}

interface Preloader {
  child: Bun.Subprocess<"pipe", "pipe", "ignore">;
  answers: { read(): Promise<{ done: boolean }> };
}

/** The server's handle on its child processes. */
export class IndexChildren implements OutsideReader {
  readonly probe = probeInChild;
  readonly #turn = new Mutex();
  #next?: { ranges: KeyRange[]; done: Promise<void> };
  #preloader?: Preloader;
  #idleTimer?: Timer;

  /** Reads a range into the page cache. All ranges that arrive during one exchange with the child share the next one. */
  preload(range: KeyRange): Promise<void> {
    this.#next ??= { ranges: [], done: this.#turn.run(() => this.#exchange()) };
    this.#next.ranges.push(range);
    return this.#next.done;
  }

  close(): void {
    clearTimeout(this.#idleTimer);
    this.#preloader?.child.kill("SIGKILL");
    this.#preloader = undefined;
  }

  async #exchange(): Promise<void> {
    clearTimeout(this.#idleTimer);
    await new Promise(setImmediate);
    const ranges = this.#next?.ranges;
    this.#next = undefined;
    const deadline = setTimeout(() => this.close(), BASE_TIMEOUT_MS);
    try {
      this.#preloader ??= startPreloader();
      const { child, answers } = this.#preloader;
      await child.stdin.write(`${JSON.stringify(ranges)}\n`);
      await child.stdin.flush();
      if ((await answers.read()).done) this.close();
    } catch {
      // The server then reads the range itself.
      this.close();
    }
    clearTimeout(deadline);
    this.#idleTimer = setTimeout(() => this.close(), IDLE_MS);
  }
}

function startPreloader(): Preloader {
  const child = Bun.spawn([...selfCommand(), INDEX_COMMAND, "preload"], {
    stdin: "pipe",
    stdout: "pipe",
    stderr: "ignore",
    env: CHILD_VARIABLES,
  });
  return { child, answers: child.stdout.getReader() };
}
