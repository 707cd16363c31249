/**
 * Frees large buffers as soon as their bytes have been used. The allocator then hands the same pages out again. If that is left to
 * the collector, every new buffer gets fresh pages, and faulting those in costs several times as much as filling them.
 *
 * Freeing detaches the buffer. So a view that is kept by mistake becomes empty, and never shows another blob's bytes.
 */

/** Freeing a smaller buffer costs more than it saves. */
const LEAST_BYTES = 16 * 1024;

/** The buffers of one origin. Only whoever allocates a buffer knows that nothing else lies in it, and adds it here. */
class Freeable {
  readonly #buffers = new WeakSet<ArrayBufferLike>();

  /** Allows the buffer to be freed, if `bytes` is all of it. */
  add<Bytes extends Uint8Array>(bytes: Bytes): Bytes {
    if (bytes.length >= LEAST_BYTES && bytes.length === bytes.buffer.byteLength) this.#buffers.add(bytes.buffer);
    return bytes;
  }

  /** True if `bytes` is all of a buffer that was added. The caller then takes the buffer over, and it is not freed here. */
  take(bytes: Uint8Array): boolean {
    return (
      bytes.length >= LEAST_BYTES && bytes.length === bytes.buffer.byteLength && this.#buffers.delete(bytes.buffer)
    );
  }

  /** Frees the whole buffer of which `view` is a part, if it was added. No view of it may be used afterwards. */
  free(view: Uint8Array): void {
    // Asking a short array for its buffer would make the runtime allocate one.
    if (view.length + view.byteOffset >= LEAST_BYTES && this.#buffers.delete(view.buffer))
      (view.buffer as ArrayBuffer).transfer(0);
  }
}

/** Each is the result of one read of a file, and belongs to the caller of that read. */
export const readBuffers = new Freeable();
/** Each holds bytes of one upload, and belongs to whichever step of that upload has it. */
export const uploadBuffers = new Freeable();
