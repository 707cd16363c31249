/**
 * Decodes the body of an S3 request, and checks it against the length, SHA-256, chunk signatures and checksum that the request
 * announces. A mismatch is thrown before the stream ends, so the upload fails before its blob is written. Content-MD5 is left
 * to the caller, which computes the MD5 anyway.
 */

import type { XmlElement } from "@rgrove/parse-xml";
import { md5Of } from "../../blobs/service/blob-service.ts";
import { Gathered } from "../../blobs/service/gathered.ts";
import type { Bytes } from "../../blobs/service/spool.ts";
import { ARRIVED_BYTES, limited } from "../../web/request-body.ts";
import { UNSIGNED_PAYLOAD } from "../auth/signature-v4.ts";
import {
  algorithmOf,
  badChecksum,
  CHECKSUM_PREFIX,
  type Checksum,
  checksumIn,
  type Hasher,
  hasherOf,
} from "../protocol/checksums.ts";
import { notImplemented, S3Error } from "../protocol/errors.ts";
import { countIn, type Fields } from "../protocol/request.ts";
import { MAX_XML_BYTES, parseDocument } from "../protocol/xml.ts";
import { ChunkDecoder } from "./aws-chunked.ts";
import type { Call } from "./call.ts";

const SIGNED_CHUNKS = ["STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"];
const UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";

/** The Content-MD5 header in hex, or undefined if there is none. */
export function announcedMd5(fields: Fields): string | undefined {
  const value = fields.get("content-md5");
  if (value === undefined) return undefined;
  if (/^[A-Za-z0-9+/]{22}==$/.test(value)) return Buffer.from(value, "base64").toString("hex");
  throw new S3Error("InvalidDigest", "The Content-MD5 you specified is not 16 bytes in base64.");
}

export function checkAnnouncedMd5(announced: string | undefined, actual: string): void {
  if (announced !== undefined && announced !== actual) throw badChecksum("Content-MD5");
}

interface PayloadOptions {
  /** The checksum to compute if the client sends none. */
  algorithm?: string;
  /** Set when the checksum header describes something other than this body, as in CompleteMultipartUpload. */
  ignoresChecksum?: boolean;
}

export class Payload {
  /** The size of the decoded body, if the request announces it. */
  readonly sizeBytes?: number;
  readonly md5?: string;
  /** The body's checksum. Its value is final once the body has ended. */
  readonly checksum?: Checksum;
  readonly #call: Call;
  readonly #chunks?: ChunkDecoder;
  readonly #sha256?: { hasher: Bun.CryptoHasher; announced: string };
  readonly #hasher?: Hasher;
  readonly #trailerName?: string;
  #receivedBytes = 0;

  constructor(call: Call, options: PayloadOptions = {}) {
    const { headers } = call.request;
    const hash = headers.get("x-amz-content-sha256") ?? UNSIGNED_PAYLOAD;
    this.#call = call;
    if (/^[\da-f]{64}$/i.test(hash)) {
      this.#sha256 = { hasher: new Bun.CryptoHasher("sha256"), announced: hash.toLowerCase() };
    } else if (hash === UNSIGNED_CHUNKS || (SIGNED_CHUNKS.includes(hash) && call.signer?.seed)) {
      this.#chunks = new ChunkDecoder(hash === UNSIGNED_CHUNKS ? undefined : call.signer?.seed);
    } else if (hash.startsWith("STREAMING-")) {
      throw notImplemented("that way of signing chunks");
    } else if (hash !== UNSIGNED_PAYLOAD) {
      throw new S3Error(
        "InvalidArgument",
        "x-amz-content-sha256 must be a SHA-256 in hex, UNSIGNED-PAYLOAD or a STREAMING value.",
      );
    } else if (
      headers.has("x-amz-trailer") ||
      (headers.has("x-amz-decoded-content-length") && /aws-chunked/.test(headers.get("content-encoding") ?? ""))
    ) {
      this.#chunks = new ChunkDecoder(undefined);
    }
    this.sizeBytes = countIn(headers, this.#chunks ? "x-amz-decoded-content-length" : "content-length");
    this.md5 = announcedMd5(headers);
    this.#trailerName = headers.get("x-amz-trailer")?.toLowerCase();
    if (this.#trailerName !== undefined && !this.#chunks)
      throw new S3Error("InvalidRequest", "x-amz-trailer needs an aws-chunked body.");

    const announced = options.ignoresChecksum ? undefined : checksumIn(headers);
    if (announced && this.#trailerName)
      throw new S3Error("InvalidRequest", "Expecting a single checksum, in a header or the trailer.");
    const name = announced?.algorithm ?? this.#trailerName?.replace(CHECKSUM_PREFIX, "") ?? options.algorithm;
    if (name === undefined) return;
    this.checksum = { algorithm: algorithmOf(name), value: announced?.value ?? "" };
    this.#hasher = hasherOf(algorithmOf(name));
    if (announced?.value === "") throw badChecksum(name);
  }

  /** Returns the whole checked body if it is small and has already arrived. */
  takeIfArrived(): Uint8Array | undefined {
    const arrived = this.#call.body.takeIfArrived(ARRIVED_BYTES);
    if (!arrived) return undefined;
    const payload = new Gathered();
    this.#push(arrived, (piece) => payload.add(piece));
    this.#end();
    return payload.takeWhole();
  }

  /** Streams the decoded body. If it is not as announced, the stream throws, at its end at the latest. */
  stream(): Bytes {
    return limited(this.#pieces(), this.sizeBytes);
  }

  async *#pieces(): AsyncGenerator<Uint8Array> {
    for await (const bytes of this.#call.body.forSpool()) {
      // The chunks' bytes are moved together. The spool frees the buffer of each view that it gets, so it must get only one.
      let keptBytes = 0;
      this.#push(bytes, (piece) => {
        if (piece !== bytes) bytes.set(piece, keptBytes);
        keptBytes += piece.length;
      });
      yield bytes.subarray(0, keptBytes);
    }
    this.#end();
  }

  #push(bytes: Uint8Array, onPayload: (bytes: Uint8Array) => void): void {
    const take = (payload: Uint8Array): void => {
      this.#receivedBytes += payload.length;
      if (this.#receivedBytes > (this.sizeBytes ?? Number.POSITIVE_INFINITY)) throw incomplete();
      this.#sha256?.hasher.update(payload);
      this.#hasher?.update(payload);
      onPayload(payload);
    };
    if (this.#chunks) this.#chunks.push(bytes, take);
    else take(bytes);
  }

  #end(): void {
    this.#chunks?.end();
    if (this.#receivedBytes !== (this.sizeBytes ?? this.#receivedBytes)) throw incomplete();
    if (this.#sha256 && this.#sha256.hasher.digest("hex") !== this.#sha256.announced)
      throw new S3Error(
        "XAmzContentSHA256Mismatch",
        "The body does not match its x-amz-content-sha256. Nothing was stored.",
      );
    const trailer = this.#chunks?.trailer;
    if (trailer && [...trailer.keys()].join() !== (this.#trailerName ?? ""))
      throw new S3Error("MalformedTrailerError", "The trailer is not the one that x-amz-trailer has announced.");
    if (!this.checksum || !this.#hasher) return;
    const actual = this.#hasher.digest();
    const announced = trailer?.get(this.#trailerName ?? "") ?? (this.checksum.value || actual);
    if (announced !== actual) throw badChecksum(this.checksum.algorithm);
    this.checksum.value = actual;
  }
}

function incomplete(): S3Error {
  return new S3Error("IncompleteBody", "The body is not as long as the request says. Nothing was stored.");
}

export async function smallBodyOf(call: Call, options?: PayloadOptions): Promise<Uint8Array> {
  const payload = new Payload(call, options);
  const checkSize = (bytes: number): void => {
    if (bytes > MAX_XML_BYTES) throw new S3Error("MaxMessageLengthExceeded", "A request's XML is at most 4 MiB.");
  };
  checkSize(payload.sizeBytes ?? 0);
  const body = await call.api.spools.with(payload.stream(), async (spool) => {
    await spool.fill(MAX_XML_BYTES + 1);
    checkSize(spool.sizeBytes);
    return spool.useAll(async (bytes) => bytes);
  });
  checkAnnouncedMd5(payload.md5, md5Of(body));
  await call.permit.confirm(call.question);
  return body;
}

export async function xmlBodyOf(call: Call, ...roots: string[]): Promise<XmlElement> {
  return parseDocument(await smallBodyOf(call), ...roots);
}
