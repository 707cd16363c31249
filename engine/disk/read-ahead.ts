import type { ByteSource } from "./disk.ts";

const WINDOW_BYTES = 1024 * 1024;

/**
 * Serves a run of small forward reads from a few large reads. Calls must not overlap, and each result is lent: it is valid only
 * until the next read.
 */
export class ReadAhead implements ByteSource {
  readonly #onFill: (bytes: number) => Promise<void>;
  #source: ByteSource;
  #room?: Buffer;
  #window: Buffer = Buffer.alloc(0);
  #startBytes = 0;
  #reachesEnd = false;
  #hasRead = false;

  constructor(source: ByteSource, onFill: (bytes: number) => Promise<void> = async () => {}) {
    this.#source = source;
    this.#onFill = onFill;
  }

  /** Switches to another file, and reuses the buffer. */
  switchTo(source: ByteSource): void {
    if (source === this.#source) return;
    this.#source = source;
    this.#forget();
  }

  /** Returns the range without reading, if the current window holds it. */
  peek(offsetBytes: number, lengthBytes: number): Buffer | undefined {
    const at = offsetBytes - this.#startBytes;
    const isThere = at >= 0 && (at + lengthBytes <= this.#window.length || this.#reachesEnd);
    return isThere ? this.#window.subarray(at, at + lengthBytes) : undefined;
  }

  async read(offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    const held = this.peek(offsetBytes, lengthBytes);
    if (held) return held;
    const wantedBytes = Math.max(lengthBytes, WINDOW_BYTES);
    const previousEndBytes = offsetBytes < this.#startBytes ? 0 : this.#startBytes + this.#window.length;
    // Most files fit in one window, so a reusable buffer is allocated only for the second window.
    if (this.#hasRead && (this.#room?.length ?? 0) < wantedBytes) this.#room = Buffer.allocUnsafe(wantedBytes);
    this.#hasRead = true;
    // Forget the old window first, because even a read that fails may overwrite it.
    this.#forget();
    this.#window = await this.#source.read(offsetBytes, wantedBytes, this.#room);
    this.#startBytes = offsetBytes;
    this.#reachesEnd = this.#window.length < wantedBytes;
    await this.#onFill(this.#window.length - Math.max(0, previousEndBytes - offsetBytes));
    return this.#window.subarray(0, lengthBytes);
  }

  #forget(): void {
    this.#window = Buffer.alloc(0);
    this.#startBytes = 0;
    this.#reachesEnd = false;
  }

  /** The offset of the first `pattern` at or after `fromBytes`, or undefined. */
  async find(pattern: Buffer, fromBytes: number): Promise<number | undefined> {
    const stepBytes = 64 * 1024;
    for (let offsetBytes = fromBytes; ; offsetBytes += stepBytes - pattern.length + 1) {
      const bytes = await this.read(offsetBytes, stepBytes);
      const at = bytes.indexOf(pattern);
      if (at >= 0) return offsetBytes + at;
      if (bytes.length < stepBytes) return undefined;
    }
  }
}
