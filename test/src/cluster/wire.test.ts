import { expect, test } from "bun:test";
import fc from "fast-check";
import { DamageError } from "../../../engine/errors.ts";
import { replicasOf } from "../../../src/cluster/map/cluster-map.ts";
import { Channel } from "../../../src/cluster/wire/channel.ts";
import { decodeMessage, encodeMessage } from "../../../src/cluster/wire/message.ts";
import { FakeClock } from "../../support/memory-host.ts";

const blobs = fc.array(fc.uint8Array().map(Buffer.from), { maxLength: 3 });
const items = fc.array(
  fc.record({
    method: fc.constant("write"),
    body: fc.record({ id: fc.string({ unit: "binary" }), blobs }, { requiredKeys: ["id"] }),
  }),
);

test("a message gives back what went in, and notices any damage", () => {
  fc.assert(
    fc.property(items, fc.nat(), (given, place) => {
      const bytes = encodeMessage({ greeting: null, items: given });
      expect(decodeMessage(bytes)).toMatchObject({ greeting: null, items: given });
      expect(() => decodeMessage(bytes.subarray(0, place % bytes.length))).toThrow(DamageError);
      bytes[place % bytes.length] ^= 0x10;
      expect(() => decodeMessage(bytes)).toThrow(DamageError);
    }),
  );
});

test("calls of one turn share a message", async () => {
  const sizes = [];
  const channel = new Channel(
    new FakeClock(),
    2,
    { distanceMs: 0 },
    async (batch) => sizes.push(batch.length) && batch,
  );
  const answers = await Promise.all(Array.from({ length: 100 }, (_, at) => channel.call({ body: { at } })));
  expect([sizes, answers[99]]).toEqual([[100], { at: 99 }]);
});

test("the queue to a host that does not answer stays bounded, and keeps the calls that are needed", async () => {
  const channel = new Channel(new FakeClock(), 1, { distanceMs: 0 }, () => new Promise(() => {}));
  const dropped = [];
  const megabyte = { body: { blobs: [Buffer.alloc(1024 * 1024)] } };
  for (let at = 0; at < 500; at++) {
    channel.call(megabyte, () => at % 100 === 0).catch(() => dropped.push(at));
    await undefined;
  }
  await Bun.sleep(0);
  expect([500 - dropped.length < 30, dropped.filter((at) => at % 100 === 0)]).toEqual([true, []]);
});

test("placement spreads groups evenly, over as many zones as there are", () => {
  const mapOf = (zones, origin = null) => ({
    members: zones.map((zone, at) => ({ url: `http://h${at}`, zone })),
    origin,
  });
  const counts = [0, 0, 0, 0, 0];
  for (let group = 0; group < 2000; group++) {
    for (const member of replicasOf(mapOf([..."abcde"]), group)) counts[member]++;
    const inTwoZones = replicasOf(mapOf([..."aaaab"]), group);
    expect([new Set(inTwoZones).size, inTwoZones.includes(4)]).toEqual([3, true]);
    expect(replicasOf(mapOf([..."abcde"], 2), group)).toContain(2);
  }
  for (const count of counts) expect(count).toBeWithin(1100, 1300);
});
