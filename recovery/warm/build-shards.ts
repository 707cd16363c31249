/**
 * Writes new copies of shards, from the shards that are nearest to this host. For a version that spans sites, a group's leader has a
 * host of the targets' own site do this, so that the bytes of a lost host's shards stay within that site.
 */

import type { JobControl } from "../../engine/concurrency/pace.ts";
import { mapBounded, settleAll } from "../../engine/concurrency/settle.ts";
import { BusyError } from "../../engine/errors.ts";
import type { Store } from "../../engine/store.ts";
import { checksumsOf, encodeShardHeader, unitOffsetOf } from "../../engine/warm/files/shard-file.ts";
import { type BuildOrder, commitShard } from "../../engine/warm/shard-host.ts";
import { ShardMap } from "../../engine/warm/shard-map.ts";
import { ShardReader } from "../../engine/warm/shard-reader.ts";
import { unitsOf } from "../../engine/warm/warm-version.ts";
import { startTransfer } from "../peers/transfer.ts";

type StoreParts = Pick<Store, "clock" | "runTask" | "warm">;

/** One stripe is read while the one before is written, so that a far link does not fall idle. */
const STRIPES_AT_ONCE = 2;

/** Returns about how many bytes it has read. */
export async function buildShards(
  { clock, warm }: Pick<StoreParts, "clock" | "warm">,
  { version, targets, unitsRead }: BuildOrder,
  control: JobControl,
  reader = warm.reader,
): Promise<number> {
  const { group, id } = version;
  const transfer = startTransfer(clock, control);
  const holders = warm.map.holders.list();
  const shards = targets.map(({ shard }) => shard);
  const places = targets.map(({ shard, disk, holder }) => {
    const host = holders.find((known) => known.id === holder)?.host;
    if (!host) throw new BusyError(`${holder} is to get a shard, and is not known here as a member.`);
    return { host, file: { group, id, shard, disk } };
  });
  const send = (offsetBytes: number, bytesOf: (at: number) => Buffer): Promise<unknown> =>
    settleAll(places.map(({ host, file }, at) => host.write(file, offsetBytes, bytesOf(at))));

  await send(0, (at) => encodeShardHeader(version, shards[at]));
  await mapBounded(unitsOf(version), STRIPES_AT_ONCE, async (unit) => {
    const rows = await reader.readShards(version, shards, unit);
    await send(unitOffsetOf(version, unit.stripe), (at) =>
      Buffer.concat([rows[at], checksumsOf(version, shards[at], unit.stripe, rows[at])]),
    );
    await transfer.fetched(unitsRead * unit.endBytes);
  });
  await settleAll(places.map(({ host, file }) => commitShard(host, file)));
  return transfer.fetchedBytes;
}

/** The same on behalf of another host. This one may not hold the group, so it asks where the group's shards are. */
export async function buildShardsForLeader(store: StoreParts, order: BuildOrder, control: JobControl): Promise<number> {
  const { clock, runTask, warm } = store;
  const map = new ShardMap(clock, warm.map.holders, [order.version.group]);
  await map.refresh();
  return buildShards(store, order, control, new ShardReader(clock, warm.shards, map, runTask));
}
