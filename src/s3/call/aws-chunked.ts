/**
 * The aws-chunked encoding of a body:
 *
 *   chunks    SIZE in hex [;chunk-signature=HEX] CRLF  bytes CRLF        the last has the size 0, and no bytes
 *   trailer   NAME:VALUE CRLF  [x-amz-trailer-signature:HEX CRLF]  CRLF
 *
 * Each signature covers the one before, so no chunk can be dropped or moved.
 */

import { isSameSignature } from "../../access/signatures.ts";
import type { Signer } from "../auth/keys.ts";
import { hmac, wrongSignature } from "../auth/keys.ts";
import { V4 } from "../auth/signature-v4.ts";
import { S3Error } from "../protocol/errors.ts";

const EMPTY_SHA256 = Bun.SHA256.hash("", "hex");
const MOST_LINE_BYTES = 1024;
const MOST_TRAILER_LINES = 8;
const LINE_FEED = 10;

function malformed(): S3Error {
  return new S3Error("IncompleteBody", "The body is not whole and well-formed aws-chunked data. Nothing was stored.");
}

export class ChunkDecoder {
  readonly trailer = new Map<string, string>();
  readonly #seed: Signer["seed"];
  #expects: "size" | "bytes" | "end of bytes" | "trailer" = "size";
  #line = "";
  #trailerLines = 0;
  #leftBytes = 0;
  #hasher?: Bun.CryptoHasher;
  #claimed = "";
  #previous: string;

  /** With no seed, the chunks are not signed. */
  constructor(seed: Signer["seed"]) {
    this.#seed = seed;
    this.#previous = seed?.signature ?? "";
  }

  /**
   * Decodes more of the body. A chunk's bytes are passed on before its signature is checked, so trust none until `end` has
   * returned.
   */
  push(bytes: Uint8Array, onPayload: (bytes: Uint8Array) => void): void {
    for (let at = 0; at < bytes.length; ) {
      if (this.#expects === "bytes") {
        const run = bytes.subarray(at, at + this.#leftBytes);
        this.#hasher?.update(run);
        onPayload(run);
        at += run.length;
        this.#leftBytes -= run.length;
        if (this.#leftBytes === 0) this.#endChunk("end of bytes");
        continue;
      }
      const feedAt = bytes.indexOf(LINE_FEED, at);
      const end = feedAt < 0 ? bytes.length : feedAt;
      if (this.#line.length + end - at > MOST_LINE_BYTES) throw malformed();
      this.#line += String.fromCharCode(...bytes.subarray(at, end));
      at = end + 1;
      if (feedAt >= 0) this.#endLine();
    }
  }

  end(): void {
    if (this.#expects !== "trailer") throw malformed();
    this.#endLine();
    const signature = this.trailer.get("x-amz-trailer-signature") ?? "";
    this.trailer.delete("x-amz-trailer-signature");
    if (!this.#seed || this.trailer.size === 0) return;
    const text = Array.from(this.trailer, ([name, value]) => `${name}:${value}\n`).join("");
    this.#checkSignature("TRAILER", Bun.SHA256.hash(text, "hex"), signature);
  }

  #endLine(): void {
    const line = this.#line.trim();
    this.#line = "";
    if (this.#expects === "size") {
      const [, size, signature = ""] = /^([\da-f]{1,12})(?:;chunk-signature=(\w*))?$/i.exec(line) ?? [];
      if (!size) throw malformed();
      this.#leftBytes = Number.parseInt(size, 16);
      this.#claimed = signature;
      this.#hasher = this.#seed && new Bun.CryptoHasher("sha256");
      if (this.#leftBytes > 0) this.#expects = "bytes";
      else this.#endChunk("trailer");
    } else if (this.#expects === "end of bytes") {
      if (line !== "") throw malformed();
      this.#expects = "size";
    } else {
      const colonAt = line.indexOf(":");
      if (++this.#trailerLines > MOST_TRAILER_LINES || (line !== "" && colonAt < 1)) throw malformed();
      if (line !== "") this.trailer.set(line.slice(0, colonAt).toLowerCase(), line.slice(colonAt + 1).trim());
    }
  }

  #endChunk(next: "end of bytes" | "trailer"): void {
    if (this.#hasher) this.#checkSignature("PAYLOAD", `${EMPTY_SHA256}\n${this.#hasher.digest("hex")}`, this.#claimed);
    this.#expects = next;
  }

  #checkSignature(kind: string, hashes: string, claimed: string): void {
    const { key, time, scope } = this.#seed as NonNullable<Signer["seed"]>;
    this.#previous = hmac(key, `${V4}-${kind}\n${time}\n${scope}\n${this.#previous}\n${hashes}`).digest("hex");
    if (!isSameSignature(claimed, this.#previous)) throw wrongSignature();
  }
}
