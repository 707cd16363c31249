/**
 * The heads of HTTP/1.1 messages, as in RFC 9112. Whatever two parsers could read in two ways is refused, so that no proxy in front
 * can disagree with this host about where a message ends.
 *
 * Text is bytes, one to a character. Unlike llhttp, this accepts a target with raw UTF-8, which curl sends in a query.
 */

/** A message's headers. Names are in lower case, and a repeated header's values are joined. */
export type Fields = Map<string, string>;

/** A message that is not HTTP. The connection cannot go on after it. */
export class SyntaxFault extends Error {
  constructor(
    message: string,
    readonly status = 400,
  ) {
    super(message);
  }
}

/** A body's length in bytes, or how else its end is found. */
export type Framing = number | "chunked" | "until close";

export interface RequestHead {
  method: string;
  /** The path and the query, as they were sent. */
  target: string;
  isHttp11: boolean;
  headers: Fields;
}

const REQUEST_LINE = /([A-Z-]{1,20}) ([!-~\x80-\xff]+) HTTP\/1\.([01])\r\n/y;
const STATUS_LINE = /HTTP\/1\.([01]) ([1-5]\d\d)(?: [\t -~\x80-\xff]*)?\r\n/y;
const FIELD = /([\w!#$%&'*+.^`|~-]+):([\t -~\x80-\xff]*)\r\n/y;
const UNSENDABLE = /[^\t -~\x80-\xff]/;
const MOST_FIELDS = 2500;

/** `text` ends with its last line's CRLF. `separator` joins the values of a repeated header. */
export function parseRequestHead(text: string, separator: string): RequestHead {
  REQUEST_LINE.lastIndex = 0;
  const line = REQUEST_LINE.exec(text);
  if (!line) throw new SyntaxFault("The request's first line is not that of HTTP/1.1. Write a space in a URL as %20.");
  const headers = parseFields(text, REQUEST_LINE.lastIndex, separator);
  const isHttp11 = line[3] === "1";
  if (isHttp11 && !headers.has("host")) throw new SyntaxFault("The request has no Host header.");
  if (!isHttp11 && headers.has("transfer-encoding")) throw new SyntaxFault("HTTP/1.0 has no Transfer-Encoding.");
  return { method: line[1], target: line[2], isHttp11, headers };
}

export function parseResponseHead(text: string): { status: number; isHttp11: boolean; headers: Fields } {
  STATUS_LINE.lastIndex = 0;
  const line = STATUS_LINE.exec(text);
  if (!line) throw new SyntaxFault("The answer is not HTTP/1.1.");
  return {
    status: Number(line[2]),
    isHttp11: line[1] === "1",
    headers: parseFields(text, STATUS_LINE.lastIndex, ", "),
  };
}

function parseFields(text: string, startAt: number, separator: string): Fields {
  const headers: Fields = new Map();
  FIELD.lastIndex = startAt;
  for (let count = 0; FIELD.lastIndex < text.length; count++) {
    const field = FIELD.exec(text);
    if (!field) throw new SyntaxFault("A header is malformed.");
    if (count === MOST_FIELDS) throw new SyntaxFault(`There are more than ${MOST_FIELDS} headers.`, 431);
    const name = field[1].toLowerCase();
    const value = withoutBlanks(field[2]);
    const earlier = headers.get(name);
    if (earlier !== undefined && name === "host") throw new SyntaxFault("The Host header is given twice.");
    headers.set(name, earlier === undefined ? value : earlier + separator + value);
  }
  return headers;
}

/** Trims a header's value. `trim` would also remove the byte 0xA0, which ends many UTF-8 characters. */
function withoutBlanks(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && text.charCodeAt(start) <= 32) start++;
  while (start < end && text.charCodeAt(end - 1) <= 32) end--;
  return text.slice(start, end);
}

/** How the end of the body is found. Undefined if the headers say nothing about a body. */
export function framingOf(headers: Fields): Framing | undefined {
  const length = headers.get("content-length");
  const encoding = headers.get("transfer-encoding");
  if (encoding !== undefined) {
    if (length !== undefined) throw new SyntaxFault("A message has Content-Length or Transfer-Encoding, not both.");
    if (encoding.toLowerCase() !== "chunked") throw new SyntaxFault("The only Transfer-Encoding is chunked.");
    return "chunked";
  }
  if (length === undefined) return undefined;
  if (!/^\d{1,15}$/.test(length)) throw new SyntaxFault("Content-Length must be one whole number.");
  return Number(length);
}

export function keepsAlive(headers: Fields, isHttp11: boolean): boolean {
  const asked = headers.get("connection");
  return asked === undefined ? isHttp11 : !/\bclose\b/i.test(asked) && (isHttp11 || /\bkeep-alive\b/i.test(asked));
}

/** Throws for a value that could end its line. That is a bug, since what clients send is checked on its way in. */
export function fieldLine(name: string, value: string): string {
  if (UNSENDABLE.test(value)) throw new Error(`The header ${name} holds a character that HTTP does not allow.`);
  return `${name}: ${value}\r\n`;
}

export function fieldLines(headers: Record<string, string>): string {
  let text = "";
  for (const name in headers) text += fieldLine(name, headers[name]);
  return text;
}
