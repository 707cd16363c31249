/** Writes log lines without ever waiting for their reader. When nobody reads a pipe, lines are dropped and counted. */
import { dlopen } from "bun:ffi";
import { fstatSync, writeSync } from "node:fs";

const { symbols } = dlopen("libc.so.6", { poll: { args: ["ptr", "u64", "i32"], returns: "i32" } });

const POLLOUT = 4;
/** A pipe that is ready takes this much without blocking. */
const PIPE_BYTES = 4096;
const MOST_QUEUED_BYTES = 1024 * 1024;
const FLUSH_BYTES = 64 * 1024;
const FLUSH_MS = 50;

let droppedLines = 0;

/** How many lines have been dropped, over all logs of this process. */
export function droppedLogLines(): number {
  return droppedLines;
}

/** Counts lines that another thread has had to drop. */
export function noteDroppedLines(count: number): void {
  droppedLines += count;
}

export class LineWriter {
  #fd: number;
  #isFile = false;
  #lines: string[] = [];
  /** The bytes that have been taken from `#lines`, but are not written yet. */
  #rest = Buffer.alloc(0);
  #queuedBytes = 0;
  #timer?: Timer;

  constructor(fd: number) {
    this.#fd = fd;
    this.switchTo(fd);
    process.on("exit", () => this.flush());
  }

  /** Switches to another file descriptor, and returns the previous one. */
  switchTo(fd: number): number {
    this.flush();
    const before = this.#fd;
    this.#fd = fd;
    this.#isFile = fstatSync(fd).isFile();
    return before;
  }

  /** Writes a line at once, if the reader keeps up. */
  write(line: string): void {
    this.queue(line);
    this.flush();
  }

  /** Queues a line, to be written together with others a moment later. */
  queue(line: string): void {
    if (this.#queuedBytes + line.length > MOST_QUEUED_BYTES) {
      droppedLines++;
      return;
    }
    this.#lines.push(line);
    this.#queuedBytes += line.length;
    if (this.#queuedBytes >= FLUSH_BYTES && this.#rest.length === 0) this.flush();
    else this.#flushSoon();
  }

  flush(): void {
    while (this.#rest.length > 0 || this.#lines.length > 0) {
      if (this.#rest.length === 0) {
        this.#rest = Buffer.from(this.#lines.splice(0).join(""));
        this.#queuedBytes = 0;
      }
      if (!this.#writeSome()) {
        this.#flushSoon();
        return;
      }
    }
  }

  /** Returns false if the reader accepts nothing now. */
  #writeSome(): boolean {
    if (!this.#isFile && symbols.poll(Int32Array.of(this.#fd, POLLOUT), 1, 0) < 1) return false;
    try {
      this.#rest = this.#rest.subarray(
        writeSync(this.#fd, this.#isFile ? this.#rest : this.#rest.subarray(0, PIPE_BYTES)),
      );
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "EAGAIN") return false;
      // A log on a full disk, or whose reader has gone, must not stop the host.
      droppedLines += this.#rest.toString("latin1").split("\n").length - 1;
      this.#rest = Buffer.alloc(0);
    }
    return true;
  }

  #flushSoon(): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.flush();
    }, FLUSH_MS).unref();
  }
}
