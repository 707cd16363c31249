/**
 * Calls between two threads. Everything that one turn of the event loop says travels as one message, in order. A value's `blobs` are
 * copied into one buffer for the whole message, which is handed over without a second copy. A blob in shared memory is not copied,
 * and neither is an upload's body that the caller gives away.
 */
import { noteWork } from "../../engine/concurrency/collector.ts";

import { noteSpent } from "../../engine/concurrency/garbage.ts";
import { type PackedError, packError, unpackError } from "../../engine/errors.ts";
import { uploadBuffers } from "../net/upload-buffers.ts";

const [CALL, NOTICE, RESULT, FAILURE] = [0, 1, 2, 3];

/** What one side offers. Arguments and results must survive a structured clone. */
export type Methods<Offer> = { [Name in keyof Offer]: (args: never) => unknown };
type ArgsOf<Method> = Method extends (args: infer Args) => unknown ? Args : never;
type ResultOf<Method> = Method extends (args: never) => infer Result ? Awaited<Result> : never;

export interface MessagePort {
  postMessage(message: unknown, transfer: ArrayBuffer[]): void;
}

/** `words` has for each entry its kind, id, method, value and number of blobs, and then each blob's length or the blob itself. */
export interface LineMessage {
  words: unknown[];
  bytes?: ArrayBuffer;
}

/** Takes a blob that has come without a copy. */
function adopt({ buffer, byteOffset, length }: Uint8Array): Buffer {
  const blob = Buffer.from(buffer, byteOffset, length);
  if (buffer instanceof SharedArrayBuffer) return blob;
  noteSpent(length);
  return uploadBuffers.add(blob);
}

export class Line<Theirs extends Methods<Theirs>> {
  readonly #port: MessagePort;
  readonly #methods: Record<string, (args: unknown) => unknown> = {};
  readonly #pending = new Map<number, PromiseWithResolvers<unknown>>();
  #words: unknown[] = [];
  #blobs: Uint8Array[] = [];
  #blobBytes = 0;
  #given: ArrayBuffer[] = [];
  #lastId = 0;

  constructor(port: MessagePort) {
    this.#port = port;
  }

  /** Adds methods that the other side may call. */
  offer<Ours extends Methods<Ours>>(methods: Ours): void {
    Object.assign(this.#methods, methods);
  }

  /**
   * The blobs must not change before the end of this turn. With `givesUploads`, those that are in `uploadBuffers` then move to the
   * other thread, and are empty here. A `StoreError` keeps its kind.
   */
  call<Name extends keyof Theirs>(
    method: Name,
    args: ArgsOf<Theirs[Name]>,
    givesUploads = false,
  ): Promise<ResultOf<Theirs[Name]>> {
    const outcome = Promise.withResolvers<unknown>();
    this.#pending.set(++this.#lastId, outcome);
    this.#say(CALL, this.#lastId, method, args, givesUploads);
    return outcome.promise as Promise<never>;
  }

  /** A call that has no result. If it fails, that is a bug in the other thread. */
  tell<Name extends keyof Theirs>(method: Name, args: ArgsOf<Theirs[Name]>): void {
    this.#say(NOTICE, 0, method, args);
  }

  receive({ words, bytes }: LineMessage): void {
    const all = bytes && Buffer.from(bytes);
    for (let at = 0, offset = 0; at < words.length; ) {
      const [kind, id, method] = [words[at], words[at + 1] as number, words[at + 2] as string];
      const [value, count] = [words[at + 3], words[at + 4] as number];
      at += 5;
      const blobs: Buffer[] = [];
      while (blobs.length < count) {
        const blob = words[at++] as number | Uint8Array;
        if (typeof blob !== "number") blobs.push(adopt(blob));
        else blobs.push((all as Buffer).subarray(offset, offset + blob));
        offset += typeof blob === "number" ? blob : 0;
      }
      if (count > 0) (value as { blobs: Buffer[] }).blobs = blobs;
      if (kind === CALL) void this.#answer(id, method, value);
      else if (kind === NOTICE) void this.#methods[method](value);
      else this.#settle(id, kind === RESULT, value);
    }
    if (all) noteSpent(all.length);
  }

  async #answer(id: number, method: string, args: unknown): Promise<void> {
    noteWork();
    try {
      this.#say(RESULT, id, 0, await this.#methods[method](args));
    } catch (error) {
      this.#say(FAILURE, id, 0, packError(error));
    }
  }

  #settle(id: number, isResult: boolean, value: unknown): void {
    const outcome = this.#pending.get(id) as PromiseWithResolvers<unknown>;
    this.#pending.delete(id);
    if (isResult) outcome.resolve(value);
    else outcome.reject(unpackError(value as PackedError));
  }

  #say(kind: number, id: number, method: unknown, value: unknown, givesUploads = false): void {
    if (this.#words.length === 0) setImmediate(() => this.#flush());
    const blobs = (value as { blobs?: readonly Uint8Array[] } | undefined)?.blobs;
    if (!blobs?.length) {
      this.#words.push(kind, id, method, value, 0);
      return;
    }
    this.#words.push(kind, id, method, { ...(value as object), blobs: 0 }, blobs.length);
    for (const blob of blobs) {
      // A short view would cost more to send than to copy.
      const isShared = blob.length > 16 * 1024 && blob.buffer instanceof SharedArrayBuffer;
      const isGiven = givesUploads && uploadBuffers.take(blob);
      if (isGiven) this.#given.push(blob.buffer as ArrayBuffer);
      this.#words.push(isShared || isGiven ? blob : blob.length);
      if (isShared || isGiven) continue;
      this.#blobs.push(blob);
      this.#blobBytes += blob.length;
    }
  }

  #flush(): void {
    const [words, blobs] = [this.#words, this.#blobs];
    const all = blobs.length > 0 ? Buffer.allocUnsafeSlow(this.#blobBytes) : undefined;
    let offset = 0;
    for (const blob of blobs) {
      all?.set(blob, offset);
      offset += blob.length;
    }
    [this.#words, this.#blobs, this.#blobBytes] = [[], [], 0];
    const bytes = all?.buffer as ArrayBuffer | undefined;
    if (bytes) this.#given.push(bytes);
    this.#port.postMessage({ words, bytes } satisfies LineMessage, this.#given.splice(0));
  }
}
