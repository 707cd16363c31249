/** The parsers of HTTP itself, of request targets, and of ranges and conditions. */
import { expect, test } from "bun:test";
import { HTTPParser } from "node:_http_common";
import fc from "fast-check";
import { InputError } from "../../engine/errors.ts";
import { idOf } from "../../engine/needle/address.ts";
import { boundsOf } from "../../engine/needle/read-needle.ts";
import { stampAt } from "../../engine/needle/stamp.ts";
import { MessageReader, MOST_HEAD_BYTES } from "../../src/net/message-reader.ts";
import { framingOf, parseRequestHead, SyntaxFault } from "../../src/net/syntax.ts";
import { conditionsOf, isNotModified, passesIfRange, rangeOf, satisfiable } from "../../src/web/conditions.ts";
import { formPartsOf } from "../../src/web/form-parts.ts";
import { Problem } from "../../src/web/problem.ts";
import { blobNameOf, queryOf, targetOf } from "../../src/web/request-target.ts";
import { cuts, fuzz, orRefusal, runsOf, spoiled } from "./inputs.ts";

const PLAIN = "PUT /a HTTP/1.1\r\nHost: h\r\nContent-Length: 5\r\n\r\nhello";
const CHUNKED =
  "PUT /b HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n3;x=y\r\nabc\r\n1\r\nd\r\n0\r\nT: 1\r\n\r\n";

/** The whole requests in the runs, each as its target and body, up to the first fault. */
function requestsIn(runs) {
  const [reader, requests] = [new MessageReader(), []];
  let current;
  const readOn = () => {
    for (;;) {
      if (!current) {
        const text = reader.readHead();
        if (text === undefined) return;
        const { target, headers } = parseRequestHead(text, ",");
        reader.beginBody(framingOf(headers) ?? 0);
        current = [target, ""];
      }
      for (let bytes = reader.readBody(); bytes; bytes = reader.readBody()) current[1] += bytes.toString("latin1");
      if (reader.isInBody) return;
      requests.push(current);
      current = undefined;
    }
  };
  orRefusal(() => {
    for (const run of runs) {
      reader.push(run);
      readOn();
      if (reader.unreadBytes > MOST_HEAD_BYTES) throw new Error("The reader keeps more than a head.");
    }
  }, SyntaxFault);
  return requests;
}

function requestsByLlhttp(text) {
  const [parser, requests] = [new HTTPParser(), []];
  let current;
  parser.initialize(HTTPParser.REQUEST, {}, 1024 * 1024);
  parser[HTTPParser.kOnHeadersComplete] = (_major, _minor, _headers, _method, target) => {
    current = [target, ""];
    return 0;
  };
  parser[HTTPParser.kOnBody] = (bytes) => {
    current[1] += bytes.toString("latin1");
  };
  parser[HTTPParser.kOnMessageComplete] = () => void requests.push(current);
  parser.execute(Buffer.from(text, "latin1"));
  parser.close();
  return requests;
}

test("valid requests are read however they are cut up", () =>
  fuzz(cuts, (lengths) => {
    expect(requestsIn(runsOf(PLAIN + CHUNKED + PLAIN, lengths)).join(" ")).toBe("/a,hello /b,abcd /a,hello");
  }));

test("where this parser and llhttp both see a request, they see the same one", () =>
  fuzz(spoiled(PLAIN + CHUNKED + PLAIN, CHUNKED + CHUNKED), cuts, (text, lengths) => {
    const [ours, theirs] = [requestsIn(runsOf(text, lengths)), requestsByLlhttp(text)];
    const count = Math.min(ours.length, theirs.length);
    expect(ours.slice(0, count)).toEqual(theirs.slice(0, count));
    expect(requestsIn([Buffer.from(text, "latin1")])).toEqual(ours);
  }));

test("a target is refused, or has the path that a browser would give it", () =>
  fuzz(spoiled("/blobs/own/a/b%20c?alt=x&cookie=12345678", "http://h/export/own/../other"), (sent) => {
    const target = /^[!-~\x80-\xff]+$/.test(sent) && orRefusal(() => targetOf(sent), InputError);
    if (!target) return;
    const name = orRefusal(() => blobNameOf(target, queryOf(target)), InputError);
    const { pathname } = new URL(`http://h${target.path}`);
    if (name) expect(blobNameOf({ path: pathname }, queryOf(target))).toEqual(name);
    if (name) orRefusal(() => idOf(name), InputError);
  }));

test("a range is ignored, refused, or within the blob", () =>
  fuzz(spoiled("bytes=10-20", "bytes=-5", "bytes=7-"), fc.nat(100), (header, sizeBytes) => {
    const range = rangeOf(header);
    const served = range && orRefusal(() => satisfiable(range, sizeBytes), Problem);
    if (!served) return;
    const [start, end] = boundsOf(served, sizeBytes);
    expect([Number.isInteger(start + end), start >= 0, start < end, end <= sizeBytes]).toEqual([
      true,
      true,
      true,
      true,
    ]);
  }));

test("a condition holds or fails, and only the blob's own ETag or * matches", () => {
  const blob = { stamp: stampAt(1e12), md5: "b".repeat(32), partCount: 0 };
  const names = fc.constantFrom("if-match", "if-none-match", "if-modified-since", "if-unmodified-since");
  return fuzz(names, spoiled(`"x", W/"${blob.md5}"`, `"${blob.md5}"`, new Date(1e12).toUTCString()), (name, value) => {
    const outcome = orRefusal(() => isNotModified(conditionsOf(new Map([[name, value]])), blob), Problem);
    if (name === "if-match" && outcome !== undefined) expect(value).toMatch(/\*|b{32}/);
    expect(passesIfRange(value, blob)).toBeBoolean();
  });
});

test("a batch's form is refused, or its parts are stretches of it", () => {
  const part = (disposition) =>
    `--B\r\nContent-Disposition: form-data; ${disposition}\r\nContent-Type: a/b\r\n\r\nbody\r\n`;
  const form = `${part('name="f"; filename="a\\"b"')}${part("name=g; filename*=UTF-8''%C3%A9")}--B--\r\n`;
  return fuzz(spoiled(form), spoiled("multipart/form-data; boundary=B"), fc.boolean(), (text, type, isTypeSpoiled) => {
    const read = () =>
      formPartsOf(Buffer.from(text, "latin1"), isTypeSpoiled ? type : "multipart/form-data; boundary=B");
    for (const { body } of orRefusal(read, InputError) ?? [])
      expect(text).toContain(Buffer.from(body).toString("latin1"));
  });
});
