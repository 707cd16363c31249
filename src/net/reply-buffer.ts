/**
 * Puts a reply's head and a short body together, so that they take one system call. Replies that follow each other have mostly the
 * same headers, so a line that the last reply left in the right place is not checked and encoded again.
 */
import { STATUS_CODES } from "node:http";
import { fieldLine } from "./syntax.ts";

export const MOST_JOINED_BYTES = 256 * 1024;
const MOST_HEAD_BYTES = 128 * 1024;

interface Line {
  name: string;
  value: string | number;
  start: number;
  end: number;
}

/** Each reply is `begin`, any number of `addField`, and `end`, with no `await` between them. */
export class ReplyBuffer {
  /** Valid until the next `begin`. */
  readonly bytes = Buffer.allocUnsafeSlow(MOST_HEAD_BYTES + MOST_JOINED_BYTES);
  /** The lines that are in `bytes`. The first `#count` belong to this reply, and the rest to the last one. */
  readonly #lines: Line[] = [];
  #count = 0;
  #endBytes = 0;

  begin(status: number): void {
    // The last reply has overwritten whatever came after its own lines, even if it failed before its end.
    if (this.#lines.length > this.#count) this.#lines.length = this.#count;
    this.#count = 0;
    this.#endBytes = 0;
    this.addField("", status);
  }

  addField(name: string, value: string | number): void {
    const start = this.#endBytes;
    let line = this.#lines[this.#count];
    if (line === undefined || line.start !== start || line.name !== name || line.value !== value) {
      const text = name === "" ? `HTTP/1.1 ${value} ${STATUS_CODES[value] ?? ""}\r\n` : fieldLine(name, String(value));
      if (start + text.length + 2 > MOST_HEAD_BYTES) throw new Error("A reply's head is too long.");
      line = { name, value, start, end: start + this.bytes.write(text, start, "latin1") };
      this.#lines[this.#count] = line;
    }
    this.#count++;
    this.#endBytes = line.end;
  }

  /** Ends the head, appends a body of at most `MOST_JOINED_BYTES`, and returns the length of the whole. */
  end(body?: Uint8Array): number {
    const at = this.#endBytes;
    this.bytes[at] = 13;
    this.bytes[at + 1] = 10;
    if (body) this.bytes.set(body, at + 2);
    return at + 2 + (body?.length ?? 0);
  }
}
