import { expect, test } from "bun:test";
import { STATUS_CODES } from "node:http";
import fc from "fast-check";
import { ReplyBuffer } from "../../../src/net/reply-buffer.ts";

/** Few names and values, so that lines often recur in the same place. One value cannot be sent. */
const field = fc.tuple(fc.constantFrom("a", "b", "ab"), fc.constantFrom("", "x", "y", "xy", "\xe9", 7, "a: x\r\n"));
const reply = fc.tuple(fc.constantFrom(200, 201, 404), fc.array(field, { maxLength: 4 }), fc.string());

test("no reply shows anything of the ones before it", () => {
  const buffer = new ReplyBuffer();
  const check = ([status, fields, body]) => {
    const build = () => {
      buffer.begin(status);
      for (const [name, value] of fields) buffer.addField(name, value);
      return buffer.bytes.toString("latin1", 0, buffer.end(Buffer.from(body)));
    };
    const lines = fields.map(([name, value]) => `${name}: ${value}\r\n`).join("");
    if (lines.includes("\r\n\r\n")) expect(build).toThrow("HTTP does not allow");
    else expect(build()).toBe(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines}\r\n${body}`);
  };
  fc.assert(
    fc.property(fc.array(reply), (replies) => replies.forEach(check)),
    { numRuns: 3000 },
  );
});
