/** Reads as much of a blob as an answer turns out to need. */
import type { Address } from "../../engine/needle/address.ts";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import type { ReadNeedle, Span } from "../../engine/needle/read-needle.ts";
import { isManifest } from "../../engine/needle/summary.ts";
import { PIECE_BYTES } from "../blobs/large/layout.ts";
import type { Storage } from "../blobs/storage.ts";
import type { Load } from "./load.ts";

type Reader = Storage & { load: Load };

/** The part of a needle's body that has yet to be read. */
export class Lack {
  constructor(
    readonly span: Span,
    readonly spanBytes: number,
    readonly sizeBytes: number,
  ) {}
}

/** `isLent` says that the needle's body is valid only until `answer` returns. */
type Answer<T> = (found: ReadNeedle | undefined, isLent: boolean) => T | Promise<T> | Lack;

/** Asks `answer` until it lacks nothing. A small blob that is in memory is answered with no `await`. */
export function answerFrom<T>(reader: Reader, address: Address, isHead: boolean, answer: Answer<T>): T | Promise<T> {
  const cached = reader.blobs.readCached(address);
  return cached
    ? (answer(cached, true) as T | Promise<T>)
    : readAndAnswer(reader, address, isHead ? "none" : "small", answer);
}

async function readAndAnswer<T>({ blobs, load }: Reader, address: Address, first: Span, answer: Answer<T>): Promise<T> {
  // The head comes first, and a small body with it. A large one is read only once it is known to be wanted and allowed.
  let outcome = answer(await blobs.read(address, first), false);
  for (let reads = 1; outcome instanceof Lack; reads++) {
    // The blob may change between two reads, and a whole one answers any request.
    const [span, bytes] = reads === 1 ? [outcome.span, outcome.spanBytes] : ["all" as const, outcome.sizeBytes];
    outcome = answer(await load.withRoomToRead(bytes, () => blobs.read(address, span)), false);
  }
  return outcome;
}

/** Undefined if the needle has been read whole. */
export function lackOfWhole({ head, body }: ReadNeedle): Lack | undefined {
  const { sizeBytes } = head.summary;
  return body.length === sizeBytes ? undefined : new Lack("all", sizeBytes, sizeBytes);
}

/** The promise is that of a large blob. Its stream has begun, so the caller must finish or end it. */
export function bodyOf(
  reader: Reader,
  found: ReadNeedle,
  startBytes: number,
  endBytes: number,
): Buffer | Promise<Buffer | AsyncGenerator<Buffer>> | Lack {
  const { head, body, bodyStartBytes } = found;
  const lengthBytes = endBytes - startBytes;
  if (isManifest(head.summary))
    return lackOfWhole(found) ?? begun(reader, reader.large.bytesOf(found, startBytes, endBytes), lengthBytes);
  if (startBytes < bodyStartBytes || endBytes > bodyStartBytes + body.length) {
    const { sizeBytes } = head.summary;
    return new Lack(
      lengthBytes === sizeBytes ? "all" : { first: startBytes, last: endBytes - 1 },
      lengthBytes,
      sizeBytes,
    );
  }
  reader.load.checkDownload(lengthBytes);
  return lengthBytes === body.length ? body : body.subarray(startBytes - bodyStartBytes, endBytes - bodyStartBytes);
}

/** What would fit a needle is read whole, and of more the first piece, so that a failure still gets its status. */
async function begun(
  { load }: Reader,
  pieces: AsyncGenerator<Buffer>,
  lengthBytes: number,
): Promise<Buffer | AsyncGenerator<Buffer>> {
  // Now, while a lent manifest is still valid.
  const first = await pieces.next();
  try {
    if (first.done) return Buffer.alloc(0);
    if (lengthBytes <= MAX_BODY_BYTES)
      return await load.withRoomToRead(lengthBytes, async () =>
        Buffer.concat([first.value, ...(await Array.fromAsync(pieces))]),
      );
    load.checkDownload(2 * PIECE_BYTES);
    const whole = after(first.value, pieces);
    await whole.next();
    return whole;
  } catch (error) {
    await pieces.return(undefined);
    throw error;
  }
}

/** Its first value is only there to be taken: a generator that has not begun would not pass an early end on. */
async function* after(first: Buffer, rest: AsyncGenerator<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield first.subarray(0, 0);
    yield first;
    yield* rest;
  } finally {
    await rest.return(undefined);
  }
}
