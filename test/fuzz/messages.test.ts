/** Any message between hosts is answered or refused with a `StoreError`. Any other error would be a bug that can stop a host. */
import { expect, test } from "bun:test";
import fc from "fast-check";
import { stampCrc } from "../../engine/disk/checksums.ts";
import { encodeCbor, withFileHeader } from "../../engine/disk/file-header.ts";
import { keepFailure, StoreError } from "../../engine/errors.ts";
import { encodeNeedle } from "../../engine/needle/needle.ts";
import { ZERO_STAMP } from "../../engine/needle/stamp.ts";
import { CALL_SHAPES } from "../../src/cluster/wire/call-shapes.ts";
import { PEER_PATH } from "../../src/cluster/wire/link.ts";
import { decodeMessage } from "../../src/cluster/wire/message.ts";
import { serve, tempDir } from "../support/processes.ts";
import { SimulatedCluster } from "../support/simulated-cluster.ts";
import { damage, damaged, hostileCbor, mutated, mutation } from "./mutate.ts";
import { RUNS } from "./runs.ts";

const [id, cut, group, epoch] = ["test\0name\0", ZERO_STAMP, 0, 1e6];
const NEEDLE = encodeNeedle(id, `${"0".repeat(23)}1`, undefined).parts;
const file = { group, id: cut, shard: 0, disk: 1 };
const version = { group, id: cut, data: 2, parity: 1, unitBytes: 4096, sizeBytes: 100, slots: 1 };
const cooling = { afterMs: 1, code: { data: 2, parity: 1 }, isEager: true, recodes: true, rewrites: [cut] };
/** A valid call of each kind, with the blobs that it carries. */
const CALLS = [
  ...["hello", "ping", "upgrade", "health", "arrivals"].map((method) => [method, {}]),
  ...["summary", "reportDamage"].map((method) => [method, { group }]),
  ["file", { group, cut, name: "attributes", offsetBytes: 0, lengthBytes: 10 }],
  ["hotPage", { group, startId: "", digest: "" }],
  ["needles", { ids: [id] }],
  ["keys", { name: { group, id: cut }, first: 0, count: 1 }],
  ["inventory", { groups: [group], token: "" }],
  ["readShard", { version, shard: 0, range: { stripe: 0, startBytes: 0, endBytes: 10 }, isChecked: true }],
  ["quickShard", { group, id: cut, shard: 0, offsetBytes: 64, lengthBytes: 9, from: 1, probe: { accord: "a", id } }],
  ["usage", { groups: [0], query: { names: ["test"] } }],
  ["usage", { groups: [0], query: { largest: 10 } }],
  ["isReading", { upload: "u" }],
  ["summaries", { asker: 1, settled: { life: 1, atMs: 1, groups: [group] }, wantsReport: true }],
  ["probe", { id, epoch, ballot: cut, isStandIn: false }],
  ["quickProbe", { from: 1, accord: "a", ids: [id], groups: [group] }],
  ["quickRead", { from: 1, accord: "a", id, span: "all" }],
  ["read", { id, span: { first: 0, last: 1 }, nowMs: 1 }],
  ["list", { startId: "", endId: "\xff", limit: 10, epoch }],
  ["write", { isSettled: false, epoch, isConditional: false }, NEEDLE],
  ["writeIf", { request: "r", asOf: cut }, NEEDLE],
  ["fence", { group, cut }],
  ["job", { request: "r", job: { kind: "pull", group, from: 1, rate: 1e9 } }],
  ["job", { request: "r", job: { kind: "lead", group, isForced: true, dropsLosses: false, cooling } }],
  ["job", { request: "r", job: { kind: "shards", group, order: { waitMs: 0, dryRun: false } } }],
  ["destroyKeys", { writes: [[id, cut]] }],
  ["holdsHot", { writes: [[id, cut]], epoch }],
  ["writeShard", { file, offsetBytes: 0 }, [Buffer.alloc(10)]],
  ...["commitShard", "keepShard", "dropShard"].map((method) => [method, { file, tag: 1 }]),
];

function framed(cbor, blobs = []) {
  const bytes = Buffer.concat([withFileHeader("message"), Buffer.alloc(4), cbor, ...blobs, Buffer.alloc(4)]);
  bytes.writeUInt32LE(cbor.length, 16);
  return stampCrc(bytes);
}

function itemOf([method, body, blobs]) {
  return { method, body, lengths: blobs?.map((blob) => blob.length) };
}

const anyCall = fc.constantFrom(...CALLS);
const guestMessage = fc.oneof(
  hostileCbor.map((cbor) => framed(cbor)),
  fc
    .tuple(anyCall, mutation)
    .map(([call, how]) => framed(encodeCbor(mutated({ greeting: null, items: [itemOf(call)] }, how)), call[2])),
  fc
    .tuple(anyCall, damage)
    .map(([call, how]) =>
      stampCrc(damaged(framed(encodeCbor({ greeting: null, items: [itemOf(call)] }), call[2]), how)),
    ),
);

test("the calls that are mutated cover every method, and are valid", () => {
  expect(new Set(CALLS.map(([method]) => method))).toEqual(new Set(Object.keys(CALL_SHAPES)));
  for (const [method, body, blobs] of CALLS)
    expect([method, CALL_SHAPES[method]({ ...body, blobs })]).toEqual([method, true]);
});

test("any bytes decode to a message or are refused", () => {
  fc.assert(
    fc.property(guestMessage, (bytes) => {
      try {
        decodeMessage(bytes);
      } catch (error) {
        expect(error).toBeInstanceOf(StoreError);
      }
    }),
    { numRuns: RUNS },
  );
});

test("a member answers or refuses a call or a greeting with any wrong part, and runs on", async () => {
  const input = fc.tuple(anyCall, mutation, fc.constantFrom("call", "call", "call", "greeting"));
  // A changed message may be a valid one that changes the member, so each cluster gets only a few.
  const inputs = fc.array(input, { minLength: 1, maxLength: 100, size: "max" });
  await fc.assert(
    fc.asyncProperty(inputs, (all) =>
      SimulatedCluster.run(0, { founders: 3 }, async (cluster) => {
        let greeting;
        cluster.tap = (from, to, bytes) => {
          if (from === 1 && to === 0) greeting ??= decodeMessage(Buffer.from(bytes)).greeting;
        };
        await cluster.hosts[1].put("name", "body");
        await cluster.until(() => greeting, "a greeting");
        const { map } = cluster.directory;
        const next = { ...map, epoch: map.epoch + 1, lineage: [...map.lineage, 1] };
        for (const [at, [call, how, part]] of all.entries()) {
          const item = itemOf(call);
          if (item.body.request) item.body = { ...item.body, request: `r${at}` };
          const message =
            part === "call"
              ? { greeting, items: [{ ...item, body: mutated(item.body, how) }] }
              : {
                  greeting: mutated({ ...greeting, map: at === all.length - 1 ? next : undefined }, how),
                  items: [item],
                };
          await cluster.hosts[0].topology.answer(framed(encodeCbor(message), call[2])).catch(keepFailure);
        }
        await cluster.time.sleep(3000);
        await cluster.hosts[0].status();
      }),
    ),
    { numRuns: Math.ceil(RUNS / 25) },
  );
});

test("the binary never answers a message with a 500", async () => {
  const server = await serve(tempDir(), ["--groups", 2]);
  const statusOf = async (body) => {
    const response = await server.fetch(PEER_PATH, { method: "POST", body });
    await response.bytes();
    return response.status;
  };
  await fc.assert(
    fc.asyncProperty(guestMessage, async (bytes) => void expect([200, 400, 503]).toContain(await statusOf(bytes))),
    { numRuns: RUNS, timeout: 5000 },
  );
  const many = (count, item) => framed(encodeCbor({ greeting: null, items: Array(count).fill(item) }));
  const huge = itemOf(["needles", { ids: Array(2_000_000).fill("") }]);
  for (const bytes of [many(513, itemOf(CALLS[4])), many(2, itemOf(CALLS[6])), many(1, huge)])
    expect(await statusOf(bytes)).toBe(400);
  expect([(await server.status()).health, await server.stop()]).toEqual(["healthy", 0]);
});
