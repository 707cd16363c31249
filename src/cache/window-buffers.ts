/**
 * Reuses the buffers into which long hits are copied, because fresh memory costs several times as much as the copy. Buffers are held
 * weakly, so that the collector still frees a spare one, or the window that a slow reader has lost.
 */
const STEP_BYTES = 64 * 1024;
const MOST_SPARES_PER_LENGTH = 32;

/** This thread's spare buffers, by length. */
const spares = new Map<number, WeakRef<ArrayBuffer>[]>();

/** The buffer of one download, which has one window at a time. */
export class WindowBuffer {
  #held?: WeakRef<ArrayBuffer>;

  /** Returns uncleared bytes. Those of the previous call must no longer be in use. */
  take(lengthBytes: number): Uint8Array {
    this.release();
    const roundedBytes = STEP_BYTES * Math.ceil(lengthBytes / STEP_BYTES);
    const candidates = spares.get(roundedBytes) ?? [];
    let buffer: ArrayBuffer | undefined;
    while (!buffer && candidates.length > 0) buffer = candidates.pop()?.deref();
    buffer ??= Buffer.allocUnsafeSlow(roundedBytes).buffer;
    this.#held = new WeakRef(buffer);
    return new Uint8Array(buffer, 0, lengthBytes);
  }

  release(): void {
    const held = this.#held;
    this.#held = undefined;
    const lengthBytes = held?.deref()?.byteLength;
    if (!held || !lengthBytes) return;
    const candidates = spares.get(lengthBytes) ?? [];
    if (candidates.push(held) > MOST_SPARES_PER_LENGTH) candidates.shift();
    spares.set(lengthBytes, candidates);
  }
}
