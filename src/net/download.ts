/**
 * Sends a long body to a reader of any speed, in bounded memory.
 *
 * A download reads its source one window at a time. Windows grow while the reader keeps up. All downloads share one budget for them,
 * and when it runs out, the windows of readers that have kept theirs waiting are dropped and later read again. So a slow reader holds
 * a window only while nobody else needs the room.
 */
import { noteSpent } from "../../engine/concurrency/garbage.ts";
import { Gauge, turnsOf } from "../../engine/concurrency/gauges.ts";
import type { Transport } from "./transport.ts";

const BUDGET_BYTES = 64 * 1024 * 1024;
export const SMALLEST_WINDOW_BYTES = 256 * 1024;
const LARGEST_WINDOW_BYTES = 4 * 1024 * 1024;
/** A reader that takes longer over one window is slow. */
const SLOW_MS = 1000;
/**
 * The limit on concurrent reads of windows that do not fit the budget. Such a window is kept only while the socket accepts it.
 */
const UNBUDGETED_BYTES = 16 * 1024 * 1024;

/** Bytes that can be read at any offset, and more than once. */
export interface Source {
  lengthBytes: number;
  /** Returns at least one byte, and at most `mostBytes`. */
  read(offsetBytes: number, mostBytes: number): Promise<Uint8Array>;
  /** Called with what is left of a result of `read`, once nothing here uses that result any more. */
  release?(bytes: Uint8Array): void;
  close?(): void;
}

interface Window {
  source: Source;
  /** Undefined while it is being read, and once it has been dropped. */
  bytes?: Uint8Array;
  chargedBytes: number;
  readAtMs: number;
}

/** The budget of all downloads. */
export class Windows {
  readonly unbudgeted = turnsOf("unbudgeted bytes", UNBUDGETED_BYTES);
  /** This thread's open windows, oldest first. */
  readonly #windows = new Set<Window>();
  readonly #heldBytes = new Gauge("window bytes");

  /** Opens a window, dropping those of slow readers if necessary. Undefined if there is still no room. */
  open(source: Source, chargedBytes: number): Window | undefined {
    const readAtMs = performance.now();
    for (const window of this.#windows) {
      if (this.#heldBytes.value + chargedBytes <= BUDGET_BYTES || readAtMs - window.readAtMs < SLOW_MS) break;
      if (window.bytes) this.close(window);
    }
    if (!this.#heldBytes.tryAdd(chargedBytes, BUDGET_BYTES)) return undefined;
    const window = { source, chargedBytes, readAtMs };
    this.#windows.add(window);
    return window;
  }

  close(window: Window): void {
    if (this.#windows.delete(window)) this.#heldBytes.add(-window.chargedBytes);
    if (window.bytes) window.source.release?.(window.bytes);
    window.bytes = undefined;
  }
}

/** One body that is being sent. Whoever creates it must either close it or return it in a reply. */
export class Download {
  readonly #windows: Windows;
  readonly #source: Source;
  #window?: Window;
  #sentBytes = 0;
  #wantedBytes: number;

  constructor(windows: Windows, source: Source, firstWindowBytes: number) {
    this.#windows = windows;
    this.#source = source;
    this.#wantedBytes = firstWindowBytes;
  }

  get lengthBytes(): number {
    return this.#source.lengthBytes;
  }

  /** Reads the first window, so that a failure can still be answered with a status. It closes the download if it throws. */
  async begin(): Promise<this> {
    try {
      await this.#fill();
      return this;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  async sendTo(transport: Transport): Promise<void> {
    while (this.#sentBytes < this.lengthBytes) {
      if (!this.#window?.bytes) await this.#fill();
      if (!this.#writeWindow(transport)) await transport.room();
    }
  }

  close(): void {
    if (this.#window) this.#windows.close(this.#window);
    this.#source.close?.();
  }

  /**
   * Writes the window, and returns false if the socket is full. No variable holds the bytes across a wait, or dropping the
   * window would free nothing.
   */
  #writeWindow(transport: Transport): boolean {
    const window = this.#window as Window;
    const bytes = window.bytes as Uint8Array;
    const count = transport.write(bytes);
    this.#sentBytes += count;
    window.bytes = bytes.subarray(count);
    const isSent = count === bytes.length;
    if (isSent && performance.now() - window.readAtMs < SLOW_MS)
      this.#wantedBytes = Math.min(4 * Math.max(window.chargedBytes, SMALLEST_WINDOW_BYTES), LARGEST_WINDOW_BYTES);
    if (isSent || window.chargedBytes === 0) this.#windows.close(window);
    return isSent;
  }

  async #fill(): Promise<void> {
    const leftBytes = this.lengthBytes - this.#sentBytes;
    const budgeted = this.#windows.open(this.#source, Math.min(this.#wantedBytes, leftBytes));
    const window = budgeted ?? { source: this.#source, chargedBytes: 0, readAtMs: performance.now() };
    this.#window = window;
    this.#wantedBytes = SMALLEST_WINDOW_BYTES;
    const mostBytes = budgeted?.chargedBytes ?? Math.min(SMALLEST_WINDOW_BYTES, leftBytes);
    const read = (): Promise<Uint8Array> => this.#source.read(this.#sentBytes, mostBytes);
    window.bytes = await (budgeted ? read() : this.#windows.unbudgeted.run(mostBytes, read));
    noteSpent(window.bytes.length);
  }
}
