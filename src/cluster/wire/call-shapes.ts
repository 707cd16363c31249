/** What the arguments of each call in calls.ts must look like. No handler sees a call from another host that fails its shape. */
import { MAX_GROUPS } from "../../../engine/identity.ts";
import { MAX_ID_BYTES } from "../../../engine/needle/address.ts";
import type { CoolingOrder } from "../../../engine/warm/cooling/policy.ts";
import type { BuildOrder, ShardFile } from "../../../engine/warm/shard-host.ts";
import type { UnitRange, WarmVersion } from "../../../engine/warm/warm-version.ts";
import { MOST_READ_BYTES } from "../../../recovery/peers/source.ts";
import type { ShardOrder } from "../../../recovery/warm/repair-shards.ts";
import type { ArgsOf, Method, MissedList } from "./calls.ts";
import { label, member, stamp } from "./greeting-shape.ts";
import { BATCH_CALLS } from "./message.ts";
import {
  among,
  amount,
  between,
  bytes,
  count,
  either,
  fields,
  finite,
  flag,
  listOf,
  nullable,
  optional,
  type Shape,
  text,
  tuple,
} from "./shape.ts";

const group = between(0, MAX_GROUPS - 1);
const groups = listOf(group);
const shard = between(0, 255);
const id = text(MAX_ID_BYTES);
/** An end of a range, which a client's prefix may make longer than any id. */
const bound = text(1024 * 1024);
const writes = listOf(tuple(id, stamp));
const code = { data: between(1, 255), parity: shard };
const warmVersion = fields<WarmVersion>({
  group,
  id: stamp,
  ...code,
  spansSites: optional((value) => value === true),
  unitBytes: between(1, 2 ** 32 - 1),
  sizeBytes: between(0, 2 ** 48 - 1),
  slots: between(0, 2 ** 32 - 1),
});
const file = fields<ShardFile>({ group, id: stamp, shard, disk: count });
const needles: Shape = (blobs) => listOf(bytes)(blobs) && (blobs as unknown[]).length % 2 === 0;
/** A client's range may lie far past any blob's end. */
const span = either(among("all", "none", "small"), (range) =>
  fields(range instanceof Object && "suffix" in range ? { suffix: amount } : { first: amount, last: amount })(range),
);

const anyJob = { group, rate: optional(amount) };
const cooling = fields<CoolingOrder>({
  afterMs: optional(amount),
  code: optional(fields(code)),
  isEager: flag,
  recodes: optional(flag),
  rewrites: optional(listOf(stamp)),
});
const job = either(
  fields({ ...anyJob, kind: among("pull", "follow"), from: member }),
  fields({ ...anyJob, kind: among("lead"), isForced: flag, dropsLosses: flag, cooling: optional(cooling) }),
  fields({ ...anyJob, kind: among("shards"), order: fields<ShardOrder>({ waitMs: amount, dryRun: optional(flag) }) }),
  fields({
    ...anyJob,
    kind: among("build"),
    order: fields<BuildOrder>({
      version: warmVersion,
      targets: listOf(fields({ shard, holder: label, disk: count }), 255),
      unitsRead: shard,
    }),
  }),
);

const ARGUMENTS: { [Name in Method]: Record<keyof ArgsOf<Name>, Shape> } = {
  quickProbe: { from: member, accord: label, ids: listOf(id, BATCH_CALLS), groups },
  quickRead: { from: member, accord: label, id, span },
  quickShard: {
    group,
    id: stamp,
    shard,
    offsetBytes: between(0, 2 ** 48),
    lengthBytes: between(1, MOST_READ_BYTES),
    from: member,
    probe: optional(fields({ accord: label, id })),
  },
  hello: {},
  summary: { group },
  file: { group, cut: stamp, name: label, offsetBytes: count, lengthBytes: count },
  hotPage: { group, startId: bound, digest: label },
  needles: { ids: listOf(id) },
  reportDamage: { group },
  keys: { name: fields({ group, id: stamp }), first: count, count },
  inventory: { groups, token: label },
  readShard: {
    version: warmVersion,
    shard,
    range: fields<UnitRange>({ stripe: count, startBytes: count, endBytes: count }),
    isChecked: flag,
  },
  ping: {},
  upgrade: {},
  health: {},
  arrivals: {},
  usage: {
    groups,
    query: (query) =>
      fields(query instanceof Object && "largest" in query ? { largest: count } : { names: listOf(text(63)) })(query),
  },
  isReading: { upload: label },
  summaries: {
    asker: nullable(member),
    settled: optional(nullable(fields<MissedList>({ life: finite, atMs: finite, groups }))),
    wantsReport: optional(flag),
  },
  probe: { id, epoch: count, ballot: optional(stamp), isStandIn: optional(flag) },
  read: { id, span, nowMs: optional(finite), asStored: optional(flag) },
  list: {
    startId: bound,
    endId: bound,
    limit: amount,
    epoch: count,
    delimiter: optional(fields({ prefixBytes: count, mark: bound })),
    mayOmit: optional(flag),
  },
  write: { isSettled: flag, epoch: count, isConditional: optional(flag), heedsBallots: optional(flag), blobs: needles },
  writeIf: { request: label, asOf: stamp, blobs: tuple(bytes, bytes) },
  fence: { group, cut: stamp },
  job: { request: label, job },
  destroyKeys: { writes },
  holdsHot: { writes, epoch: count },
  writeShard: { file, offsetBytes: between(0, 2 ** 48), blobs: tuple(bytes) },
  commitShard: { file },
  keepShard: { file },
  dropShard: { file, tag: optional(finite) },
};

export const CALL_SHAPES = Object.fromEntries(
  Object.entries(ARGUMENTS).map(([method, shapes]) => [method, fields(shapes)]),
) as Record<Method, Shape>;
