import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { memorySource } from "../../../engine/disk/disk.ts";
import { DamageError, InputError } from "../../../engine/errors.ts";
import { addressOf, chunkOf, idOf, nameOf, prefixOf } from "../../../engine/needle/address.ts";
import { carryNeedle } from "../../../engine/needle/carry.ts";
import { decodeHead, encodeNeedle, inspectNeedle } from "../../../engine/needle/needle.ts";
import { boundsOf, firstReadBytes, readBody } from "../../../engine/needle/read-needle.ts";
import { StampSource, timeMsOf } from "../../../engine/needle/stamp.ts";
import { blobNames, contents, stamps } from "../../support/arbitraries.ts";
import { contentOf, FakeClock } from "../../support/memory-host.ts";
import { byUtf8 } from "../../support/model.ts";
import { Random } from "../../support/random.ts";

const STAMP = "0".repeat(23).concat("1");
const ID = idOf({ bucket: "test", name: "a", alt: "" });

describe("an address", () => {
  test("comes back from its id", () => {
    fc.assert(fc.property(blobNames, (name) => void expect(nameOf(idOf(name))).toEqual({ ...name })));
  });

  test("sorts by bucket, name and alternate key in UTF-8 byte order", () => {
    fc.assert(
      fc.property(blobNames, blobNames, (a, other) => {
        const b = { ...other, bucket: a.bucket };
        const [idA, idB] = [idOf(a), idOf(b)];
        expect(idA < idB ? -1 : Number(idA > idB)).toBe(byUtf8(a.name, b.name) || byUtf8(a.alt, b.alt));
      }),
      { numRuns: 2000 },
    );
  });

  test("shares its group, but not its key, with its other alternate keys", () => {
    const of = (name, alt) => addressOf(idOf({ bucket: "test", name, alt }), 64);
    const groups = new Set();
    for (let at = 0; at < 1000; at++) {
      expect(of(`é${at}`, "thumb").group).toBe(of(`é${at}`, "").group);
      expect(of(`é${at}`, "thumb").key).not.toBe(of(`é${at}`, "").key);
      groups.add(`${of(`é${at}`, "").group % 4}:${chunkOf(prefixOf(of(`é${at}`, "").key), 4)}`);
    }
    // Every group's keys spread over every chunk.
    expect(groups.size).toBe(16);
  });

  test.each([
    [{ bucket: "ab" }, "3 to 63"],
    [{ bucket: "Abc" }, "3 to 63"],
    [{ name: "" }, "empty"],
    [{ name: "é".repeat(513) }, "1024 bytes"],
    [{ name: "\ud800" }, "UTF-8"],
    [{ alt: "x".repeat(65) }, "64 bytes"],
    [{ alt: "\0" }, "NUL"],
  ])("is refused with %j", (wrong, message) => {
    const make = () => idOf({ bucket: "test", name: "a", alt: "", ...wrong });
    expect(make).toThrow(InputError);
    expect(make).toThrow(message);
  });
});

describe("a stamp", () => {
  test("is above all that were issued or seen, whatever the clock says", () => {
    const step = fc.record({ timeMs: fc.integer({ min: 0, max: 2 ** 44 }), seen: stamps });
    fc.assert(
      fc.property(fc.array(step), (steps) => {
        const clock = new FakeClock();
        const source = new StampSource(clock, 7);
        let highest = "";
        for (const { timeMs, seen } of steps) {
          clock.timeMs = timeMs;
          source.observe(seen);
          const next = source.next();
          expect([next > highest, next > seen, next.length]).toEqual([true, true, 24]);
          highest = next;
        }
      }),
    );
  });

  test("borrows the next millisecond when its counter runs out", () => {
    const source = new StampSource(new FakeClock(1000), 7);
    source.observe("0000000003e8ffff00000009");
    expect(timeMsOf(source.next())).toBe(1001);
  });
});

describe("a needle", () => {
  test("gives back what went in", () => {
    fc.assert(
      fc.property(blobNames, stamps, contents, (name, stamp, content) => {
        const bytes = Buffer.concat(encodeNeedle(idOf(name), stamp, content).parts);
        const { head, intact } = inspectNeedle(bytes);
        const { body, md5, expiresMs, cookie, contentType, headers } = content;
        expect(intact).toBe(true);
        expect(head).toMatchObject({ cookie, contentType, headers });
        expect(head.summary).toEqual({
          id: idOf(name),
          stamp,
          flags: 0,
          sizeBytes: body.length,
          md5,
          expiresMs,
          blobBytes: body.length,
          partCount: 0,
        });
        expect(bytes.subarray(head.headBytes).equals(body)).toBe(true);
      }),
    );
  });

  test("notices any flipped bit and any cut", () => {
    const content = contentOf("some bytes", { cookie: "secret-1", headers: [["x-hayloft-meta-a", "b"]] });
    const bytes = Buffer.concat(encodeNeedle(ID, STAMP, content).parts);
    for (let at = 0; at < bytes.length; at++) {
      expect(inspectNeedle(bytes.subarray(0, at)).intact).toBe(false);
      for (let bit = 0; bit < 8; bit++) {
        const flipped = Buffer.from(bytes);
        flipped[at] ^= 1 << bit;
        expect(inspectNeedle(flipped).intact).toBe(false);
      }
    }
  });

  const body = new Random(1).bytes(700_000);
  const large = Buffer.concat(encodeNeedle(ID, STAMP, contentOf(body)).parts);
  const readSpan = async (bytes, span) => {
    const first = bytes.subarray(0, firstReadBytes(bytes.length, span));
    return readBody(memorySource(bytes), 0, first, decodeHead(first), span);
  };

  test("gives any range, and refuses one that holds a damaged byte", async () => {
    const offsets = fc.integer({ min: 0, max: body.length - 1 });
    await fc.assert(
      fc.asyncProperty(offsets, offsets, fc.nat(), async (a, b, choice) => {
        const span = { first: Math.min(a, b), last: Math.max(a, b) };
        const [start, end] = boundsOf(span, body.length);
        const read = await readSpan(large, span);
        expect(
          read.body.subarray(start - read.bodyStartBytes, end - read.bodyStartBytes).equals(body.subarray(start, end)),
        ).toBe(true);
        expect(read.body.length).toBeLessThan(end - start + 2 * 65536);

        const damaged = Buffer.from(large);
        damaged[large.length - body.length + start + (choice % (end - start))] ^= 1;
        await expect(readSpan(damaged, span)).rejects.toThrow(DamageError);
      }),
    );
  });

  test("is carried as it is when damaged, and as zeros when it is another needle", () => {
    const bytes = Buffer.concat(encodeNeedle(ID, STAMP, contentOf("hello")).parts);
    const expected = { key: addressOf(ID, 1).key, stamp: STAMP, needleBytes: bytes.length };
    const damaged = Buffer.concat([bytes.subarray(0, -1), Buffer.from("?")]);
    expect(carryNeedle(damaged, expected)).toMatchObject({ bytes: damaged, intact: false, summary: { id: ID } });
    const stale = carryNeedle(bytes, { ...expected, stamp: "f".repeat(24) });
    expect(stale).toEqual({ bytes: Buffer.alloc(bytes.length), intact: false });
  });
});
