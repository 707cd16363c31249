/**
 * Frees the large buffers of uploads as soon as their bytes have been copied or stored. The allocator then hands the same pages out
 * again. If that is left to the collector, every new buffer gets fresh pages, which cost more to fault in than to fill.
 *
 * A buffer belongs to whichever step of its upload has it. Freeing detaches it, so a view that is kept by mistake becomes empty, and
 * never shows another blob's bytes.
 */

/** Freeing a shorter buffer costs more than it saves. */
const LEAST_BYTES = 16 * 1024;

const freeable = new WeakSet<ArrayBufferLike>();

function isLongAndWhole(bytes: Uint8Array): boolean {
  return bytes.length >= LEAST_BYTES && bytes.length === bytes.buffer.byteLength;
}

export const uploadBuffers = {
  /** Allows the buffer to be freed, if `bytes` is all of it. The caller keeps no other view of it. */
  add<Bytes extends Uint8Array>(bytes: Bytes): Bytes {
    if (isLongAndWhole(bytes)) freeable.add(bytes.buffer);
    return bytes;
  },

  /** True if `bytes` is all of a buffer that was added. The caller then takes the buffer over, and it is not freed here. */
  take(bytes: Uint8Array): boolean {
    return isLongAndWhole(bytes) && freeable.delete(bytes.buffer);
  },

  /** Frees the whole buffer of which `view` is a part, if it was added. No view of it may be used afterwards. */
  free(view: Uint8Array): void {
    if (view.length >= LEAST_BYTES && freeable.delete(view.buffer)) (view.buffer as ArrayBuffer).transfer(0);
  },
};
