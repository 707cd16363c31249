/**
 * Reuses the buffers into which blobs are read. A new buffer for each read would have its pages faulted in, and would make the
 * collector run many times a second.
 *
 * Freeing a buffer is optional. One that is freed may come to hold another blob's bytes, so only the last user of a read's result
 * may do that, once.
 */

/** Reusing a shorter buffer costs more than it saves. */
const LEAST_BYTES = 16 * 1024;
const MOST_SPARE_BYTES = 12 * 1024 * 1024;
const MOST_SPARES = 64;
/** A spare may be this much longer than the read. Budgets count only the read's length. */
const MOST_SLACK = 1 / 8;
const PAGE_BYTES = 4096;

const taken = new WeakSet<ArrayBufferLike>();
const added = new WeakSet<ArrayBufferLike>();
/** Oldest first. The newest are the likeliest to be in the CPU's cache. */
const spares: ArrayBuffer[] = [];
let spareBytes = 0;

/** Returns a buffer with arbitrary contents. */
function take(lengthBytes: number): Buffer {
  if (lengthBytes < LEAST_BYTES) return Buffer.allocUnsafe(lengthBytes);
  const newBytes = Math.ceil(lengthBytes / PAGE_BYTES) * PAGE_BYTES;
  const at = spares.findLastIndex(
    ({ byteLength }) => byteLength >= newBytes && byteLength <= newBytes * (1 + MOST_SLACK),
  );
  const memory = at < 0 ? Buffer.allocUnsafeSlow(newBytes).buffer : spares.splice(at, 1)[0];
  if (at >= 0) spareBytes -= memory.byteLength;
  taken.add(memory);
  return Buffer.from(memory, 0, lengthBytes);
}

/** Allows a buffer from elsewhere to be freed, if `bytes` is all of it. Such a buffer is detached then, and never reused. */
function add<Bytes extends Uint8Array>(bytes: Bytes): Bytes {
  if (bytes.length >= LEAST_BYTES && bytes.length === bytes.buffer.byteLength) added.add(bytes.buffer);
  return bytes;
}

/** Frees the whole buffer of which `view` is a part. It does nothing unless that came from `take` or `add`. */
function free(view: Uint8Array): void {
  // Asking a short array for its buffer would make the runtime allocate one.
  if (view.byteOffset + view.length < LEAST_BYTES) return;
  if (added.delete(view.buffer)) {
    taken.delete(view.buffer);
    (view.buffer as ArrayBuffer).transfer(0);
  }
  if (!taken.delete(view.buffer)) return;
  spares.push(view.buffer as ArrayBuffer);
  spareBytes += view.buffer.byteLength;
  while (spareBytes > MOST_SPARE_BYTES || spares.length > MOST_SPARES) {
    const oldest = spares.shift() as ArrayBuffer;
    spareBytes -= oldest.byteLength;
    // This frees it at once.
    oldest.transfer(0);
  }
}

export const readBuffers = { take, add, free };
