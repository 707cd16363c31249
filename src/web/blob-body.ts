/**
 * Reads only as much of a blob as a reply needs. The head is read first, together with the body if that is small. A large body
 * is read once the request is known to want it and to be allowed, and is then sent as a `Download`.
 */

import { readBuffers } from "../../engine/disk/read-buffers.ts";
import type { Address } from "../../engine/needle/address.ts";
import type { ReadNeedle } from "../../engine/needle/read-needle.ts";
import { isManifest, isRevised, type Summary } from "../../engine/needle/summary.ts";
import { ReplacedError } from "../blobs/large/pieces.ts";
import type { Storage } from "../blobs/storage.ts";
import { Download, SMALLEST_WINDOW_BYTES, type Source, type Windows } from "../net/download.ts";
import type { Reply } from "../net/exchange.ts";
import { modifiedSecondOf } from "./conditions.ts";

type Reader = Storage & { windows: Windows };

/** An `Answer` returns this when it needs the whole needle, but was given only the head. */
export const NEEDS_WHOLE = Symbol("needs the whole needle");

/** Builds the reply from a needle. The needle's body may be a borrowed buffer, which is valid only until this returns. */
type Answer = (found: ReadNeedle | undefined) => Reply | Promise<Reply> | typeof NEEDS_WHOLE;

export function isWhole({ head, body }: ReadNeedle): boolean {
  return body.length === head.summary.sizeBytes;
}

/** Reads the blob and passes it to `answer`. A small blob that is in memory is answered synchronously. */
export function answerFrom(reader: Reader, address: Address, isHead: boolean, answer: Answer): Reply | Promise<Reply> {
  const cached = reader.blobs.readCached(address);
  return cached && !isManifest(cached.head.summary)
    ? (answer(cached) as Reply | Promise<Reply>)
    : readAndAnswer(reader, address, isHead, answer);
}

async function readAndAnswer(
  { blobs, windows }: Reader,
  address: Address,
  isHead: boolean,
  answer: Answer,
): Promise<Reply> {
  const found = await blobs.read(address, isHead ? "none" : "small");
  try {
    const reply = answer(found);
    if (reply !== NEEDS_WHOLE) return await reply;
  } catch (error) {
    if (!(error instanceof ReplacedError)) throw error;
  }
  // The blob may change between two reads, so read all of it: that can answer any request.
  const whole = await windows.unbudgeted.run(found?.head.summary.sizeBytes ?? 0, () => blobs.read(address, "all"));
  return answer(whole) as Reply | Promise<Reply>;
}

/**
 * Returns the reply with a range of the blob as its body. The first bytes are read before the reply starts, so that a failure
 * can still get an error status. The reply takes `found.body` over, and its memory is reused once it is sent.
 */
export function withBytes(
  reader: Reader,
  reply: Reply,
  found: ReadNeedle,
  startBytes: number,
  endBytes: number,
): Reply | Promise<Reply> | typeof NEEDS_WHOLE {
  const { head, body } = found;
  const lengthBytes = endBytes - startBytes;
  const isInPieces = isManifest(head.summary);
  if (isInPieces && !isWhole(found)) return NEEDS_WHOLE;
  if (lengthBytes === 0) return reply;
  if (!isInPieces && isWhole(found) && body.length <= SMALLEST_WINDOW_BYTES) {
    reply.body = lengthBytes === body.length ? body : body.subarray(startBytes, endBytes);
    reply.release = readBuffers.free;
    return reply;
  }
  const blob = isInPieces ? reader.large.open(found) : needleSource(reader, found);
  const read: Source["read"] = (offsetBytes, mostBytes) => blob.read(startBytes + offsetBytes, mostBytes);
  // A needle is read whole if there is room, so that a write during the download cannot cut it short.
  const firstBytes = isInPieces ? SMALLEST_WINDOW_BYTES : lengthBytes;
  const download = new Download(
    reader.windows,
    { lengthBytes, read, release: readBuffers.free, close: blob.close },
    firstBytes,
  );
  return download.begin().then(() => ({ ...reply, body: download }));
}

/** A change of tags or of the ACL gives a blob a new stamp, but need not cut its downloads short. */
function hasSameBytes(before: Summary, now: Summary): boolean {
  if (now.stamp === before.stamp) return true;
  const isAlike = now.md5 === before.md5 && now.sizeBytes === before.sizeBytes;
  return isRevised(now) && isAlike && modifiedSecondOf(now) === modifiedSecondOf(before);
}

function needleSource({ blobs }: Reader, found: ReadNeedle): Omit<Source, "lengthBytes"> {
  const { id, sizeBytes } = found.head.summary;
  const address = blobs.addressOf(id);
  let inHand = isWhole(found) ? found : undefined;
  return {
    async read(first, mostBytes) {
      const now =
        inHand ?? (await blobs.read(address, mostBytes === sizeBytes ? "all" : { first, last: first + mostBytes - 1 }));
      inHand = undefined;
      if (!now || !hasSameBytes(found.head.summary, now.head.summary)) throw new ReplacedError();
      return now.body.subarray(first - now.bodyStartBytes, first - now.bodyStartBytes + mostBytes);
    },
  };
}
