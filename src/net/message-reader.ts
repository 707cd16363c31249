/**
 * Splits the bytes of one connection into heads and bodies, and decodes chunked bodies. The caller asks for each in turn, and
 * bytes that have not been asked for yet are kept.
 */

import { type Framing, SyntaxFault } from "./syntax.ts";

export const MOST_HEAD_BYTES = 32 * 1024;
const MOST_LINE_BYTES = 4096;
const HEAD_END = Buffer.from("\r\n\r\n");
const CARRIAGE_RETURN = 13;
const LINE_FEED = 10;
const CHUNK_SIZE = /^0*([\da-f]{1,12})(?:[ \t]*;[\t -~\x80-\xff]*)?\r$/i;
const TRAILER = /^[\w!#$%&'*+.^`|~-]+:[\t -~\x80-\xff]*\r$/;
/** A longer queue of buffers is joined into one, since a buffer for each byte would cost a hundred times the memory. */
const MOST_RUNS = 64;

export class MessageReader {
  unreadBytes = 0;
  /** The bytes that are left of the body, or of its current chunk. */
  leftBytes = 0;
  #runs: Buffer[] = [];
  #expects: "head" | "bytes" | "chunk size" | "chunk bytes" | "chunk end" | "trailer" = "head";
  #line = "";
  #trailerBytes = 0;

  get isInBody(): boolean {
    return this.#expects !== "head";
  }

  /** Adds received bytes. The reader takes ownership of the buffer, and may change it. */
  push(bytes: Buffer): void {
    this.unreadBytes += bytes.length;
    if (this.#runs.push(bytes) > MOST_RUNS) this.#join();
  }

  /** The head's text up to the end of its last line, or undefined while some of it has yet to come. */
  readHead(): string | undefined {
    if (this.#runs.length > 1) this.#join();
    let [bytes] = this.#runs;
    if (bytes === undefined) return undefined;
    if (bytes[0] < 65 || bytes[0] > 90) {
      let blanks = 0;
      while (bytes[blanks] === CARRIAGE_RETURN || bytes[blanks] === LINE_FEED) blanks++;
      if (blanks === 0) throw new SyntaxFault("This is not HTTP. If the client speaks TLS, this port does not.");
      this.#drop(blanks);
      [bytes] = this.#runs;
      if (bytes === undefined) return undefined;
    }
    const endAt = bytes.indexOf(HEAD_END);
    if ((endAt < 0 ? bytes.length : endAt) > MOST_HEAD_BYTES)
      throw new SyntaxFault(`The URL and the headers are at most ${MOST_HEAD_BYTES / 1024} KiB.`, 431);
    if (endAt < 0) {
      if (bytes.includes("\n\n")) throw new SyntaxFault("The lines of a head end with CR and LF.");
      return undefined;
    }
    this.#drop(endAt + HEAD_END.length);
    return bytes.toString("latin1", 0, endAt + 2);
  }

  beginBody(framing: Framing): void {
    if (framing === 0) return;
    this.#expects = framing === "chunked" ? "chunk size" : "bytes";
    this.leftBytes = framing === "chunked" ? 0 : framing === "until close" ? Number.POSITIVE_INFINITY : framing;
    this.#trailerBytes = 0;
  }

  /** Some bytes of the body. Undefined if it has ended, or if more has to arrive. */
  readBody(): Buffer | undefined {
    while (this.isInBody && this.#runs.length > 0) {
      const bytes = this.#expects === "bytes" ? this.#readPlain() : this.#readChunks();
      if (bytes.length > 0) return bytes;
    }
    return undefined;
  }

  #readPlain(): Buffer {
    const [run] = this.#runs;
    const bytes = run.length <= this.leftBytes ? run : run.subarray(0, this.leftBytes);
    this.#drop(bytes.length);
    this.leftBytes -= bytes.length;
    if (this.leftBytes === 0) this.#expects = "head";
    return bytes;
  }

  /** Moves the chunks' bytes together within their run, so that many tiny chunks cost no more objects than one. */
  #readChunks(): Buffer {
    const [run] = this.#runs;
    let [at, keptBytes] = [0, 0];
    while (at < run.length && this.isInBody) {
      if (this.#expects === "chunk bytes") {
        const count = Math.min(this.leftBytes, run.length - at);
        run.copyWithin(keptBytes, at, at + count);
        [at, keptBytes, this.leftBytes] = [at + count, keptBytes + count, this.leftBytes - count];
        if (this.leftBytes === 0) this.#expects = "chunk end";
        continue;
      }
      const feedAt = run.indexOf(LINE_FEED, at);
      const end = feedAt < 0 ? run.length : feedAt;
      if (this.#line.length + end - at > MOST_LINE_BYTES) throw malformedChunks();
      this.#line += run.toString("latin1", at, end);
      at = feedAt < 0 ? end : end + 1;
      if (feedAt >= 0) this.#endLine();
    }
    this.#drop(at);
    return run.subarray(0, keptBytes);
  }

  #endLine(): void {
    const line = this.#line;
    this.#line = "";
    if (this.#expects === "chunk size") {
      const size = CHUNK_SIZE.exec(line)?.[1];
      if (size === undefined) throw malformedChunks();
      this.leftBytes = Number.parseInt(size, 16);
      this.#expects = this.leftBytes > 0 ? "chunk bytes" : "trailer";
    } else if (line === "\r") {
      this.#expects = this.#expects === "trailer" ? "head" : "chunk size";
    } else {
      this.#trailerBytes += line.length;
      if (this.#expects !== "trailer" || !TRAILER.test(line) || this.#trailerBytes > MOST_HEAD_BYTES)
        throw malformedChunks();
    }
  }

  #drop(count: number): void {
    this.unreadBytes -= count;
    if (count === this.#runs[0].length) this.#runs.shift();
    else this.#runs[0] = this.#runs[0].subarray(count);
  }

  #join(): void {
    this.#runs = [Buffer.concat(this.#runs)];
  }
}

function malformedChunks(): SyntaxFault {
  return new SyntaxFault("The body's chunked encoding is malformed.");
}
