import type { ByteSource } from "./disk.ts";

const WINDOW_BYTES = 1024 * 1024;

/** Serves a run of small forward reads from a few large ones. One read at a time. */
export class ReadAhead implements ByteSource {
  readonly #source: ByteSource;
  readonly #onFill: (bytes: number) => Promise<void>;
  #window: Buffer = Buffer.alloc(0);
  #startBytes = 0;
  #reachesEnd = false;

  constructor(source: ByteSource, onFill: (bytes: number) => Promise<void> = async () => {}) {
    this.#source = source;
    this.#onFill = onFill;
  }

  async read(offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    let at = offsetBytes - this.#startBytes;
    if (at < 0 || (at + lengthBytes > this.#window.length && !this.#reachesEnd)) {
      const wantedBytes = Math.max(lengthBytes, WINDOW_BYTES);
      const previousEndBytes = at < 0 ? 0 : this.#startBytes + this.#window.length;
      this.#window = await this.#source.read(offsetBytes, wantedBytes);
      this.#startBytes = offsetBytes;
      this.#reachesEnd = this.#window.length < wantedBytes;
      await this.#onFill(this.#window.length - Math.max(0, previousEndBytes - offsetBytes));
      at = 0;
    }
    return this.#window.subarray(at, at + lengthBytes);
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
