/** Remembers the sizes of the parts that this host has taken of recent multipart uploads, so that a quota can judge their sum. */

const MOST_PARTS = 100_000;

export class PartSizes {
  /** By upload, the one that has been idle for longest first. */
  readonly #uploads = new Map<string, { sizes: Map<number, number>; totalBytes: number }>();
  #parts = 0;

  /** Sets a part's size, in place of any earlier attempt's, and returns the size of all the upload's parts. */
  set(upload: string, number: number, sizeBytes: number): number {
    const own = this.#uploads.get(upload) ?? { sizes: new Map<number, number>(), totalBytes: 0 };
    if (!own.sizes.has(number)) this.#parts++;
    own.totalBytes += sizeBytes - (own.sizes.get(number) ?? 0);
    own.sizes.set(number, sizeBytes);
    this.#uploads.delete(upload);
    this.#uploads.set(upload, own);
    for (const [oldest, { sizes }] of this.#uploads) {
      if (this.#parts <= MOST_PARTS) break;
      this.#parts -= sizes.size;
      this.#uploads.delete(oldest);
    }
    return own.totalBytes;
  }
}
