import { statSync } from "node:fs";
import { Mutex } from "../../../engine/concurrency/mutex.ts";
import { DamageError, type PackedError, packError, StoreError, unpackError } from "../../../engine/errors.ts";
import {
  type KeyRange,
  type OutsideReader,
  probeLmdbIndex,
  readLmdbRanges,
} from "../../../engine/hot/lmdb-index-file.ts";
import { INDEX_COMMAND, selfCommand } from "./self.ts";

/** Damaged pages can also send LMDB in circles. Even a cold spinning disk reads faster than this allows for. */
const BASE_TIMEOUT_MS = 20_000;
const TIMEOUT_MS_PER_PAGE = 20;

const IDLE_MS = 5000;
/** A crash is an expected answer here, and nothing to report to anyone. */
const CHILD_VARIABLES = { ...process.env, BUN_ENABLE_CRASH_REPORTING: "0", DO_NOT_TRACK: "1" };

/** The child's side. */
export async function runIndexChild([job, dir, access]: string[]): Promise<number> {
  if (job === "preload") {
    // A line of ranges in, an empty line out. It ends with its input, so also with its parent.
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

/** Reads the hot index in child processes: to check it, and to wait for the disk in the server's place. */
export class IndexChildren implements OutsideReader {
  readonly probe = probeInChild;
  readonly #turn = new Mutex();
  #next?: { ranges: KeyRange[]; done: Promise<void> };
  #preloader?: Preloader;
  #idleTimer?: Timer;

  /** The ranges that come during one exchange share the next. */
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
