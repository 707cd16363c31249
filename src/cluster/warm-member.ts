/** A member's part in the warm tier: where shards can be, and when a key or a shard may go. */
import { keepFailure, StoreError } from "../../engine/errors.ts";
import type { AddressId } from "../../engine/needle/address.ts";
import type { Stamp } from "../../engine/needle/stamp.ts";
import { shardsOf } from "../../engine/warm/code/reed-solomon.ts";
import type { ShardHost, Site } from "../../engine/warm/shard-host.ts";
import type { Sites } from "../../engine/warm/shard-map.ts";
import type { Successor } from "../../engine/warm/warm-tier.ts";
import { isStaying } from "./directory/placement.ts";
import { takesWrites } from "./membership/cluster-map.ts";
import type { Node } from "./node.ts";
import type { Callee } from "./wire/calls.ts";

export type NamedWrite = [id: AddressId, stamp: Stamp];

const namesOf = (writes: readonly Successor[]): NamedWrite[] => writes.map(({ address, stamp }) => [address.id, stamp]);

function shardHostOf(host: Callee): ShardHost {
  return {
    inventory: (groups, token) => host.call("inventory", { groups, token }),
    read: async (version, shard, range, isChecked) =>
      (await host.call("readShard", { version, shard, range, isChecked })).blobs[0],
    write: async (file, offsetBytes, bytes) =>
      void (await host.call("writeShard", { file, offsetBytes, blobs: [bytes] })),
    commit: async (file) => (await host.call("commitShard", { file })).isDone,
    keep: async (file) => (await host.call("keepShard", { file })).isKept,
    drop: async (file, tag) => void (await host.call("dropShard", { file, tag })),
  };
}

export function sitesOf({ store, membership, members }: Node): Sites {
  const siteOf = (member: number): Site => {
    const entry = membership.map.members[member];
    const host = member === membership.self ? store.warm.shards : shardHostOf(members[member]);
    return {
      name: entry.url,
      zone: entry.zone,
      host,
      isGivenUp: entry.role === "leaving",
      standing: !isStaying(entry) ? "leaving" : takesWrites(entry) ? "open" : "closed",
    };
  };
  return {
    domain: "host",
    self: members[membership.self].url,
    list: () => membership.inUse.map(siteOf),
    groups: () => membership.held,
  };
}

/** Whether a warm version of one of this host's groups has a shard on no host that stays. */
export function lacksShards({ store: { warm }, membership }: Node): boolean {
  return membership.held
    .flatMap((group) => warm.versionsOf(group))
    .some((version) => {
      const kept = warm.map
        .copiesOf(version)
        .filter(({ site, isDamaged }) => site.standing !== "leaving" && !isDamaged);
      return new Set(kept.map(({ shard }) => shard)).size < shardsOf(version).length;
    });
}

/** For writes that a majority has stored. A replica that does not hear of it now finds out by itself. */
export async function destroyKeysEverywhere(node: Node, writes: readonly Successor[]): Promise<void> {
  const { membership, members } = node;
  const ask = (member: number): Promise<unknown> =>
    members[member]
      .call("destroyKeys", {
        writes: namesOf(writes.filter(({ address }) => membership.replicas[address.group].includes(member))),
      })
      .catch(keepFailure);
  await Promise.all(
    [...new Set(writes.flatMap(({ address }) => membership.replicas[address.group]))]
      .filter((member) => node.isUp(member))
      .map(ask),
  );
}

/** Gives the answers of the voters that have one, and throws if the voters have changed meanwhile. */
async function askVoters<T>(
  { membership }: Node,
  group: number,
  ask: (member: number, epoch: number) => Promise<T>,
): Promise<(counts: (answer: T) => boolean) => boolean> {
  const { seating } = membership;
  const answers = new Map<number, T>();
  await Promise.all(
    seating.voters[group].map(async (member) => {
      const answer = await ask(member, seating.map.epoch).catch(keepFailure);
      if (!(answer instanceof StoreError)) answers.set(member, answer);
    }),
  );
  membership.checkEpoch(group, seating.map.epoch);
  return (counts) => seating.isQuorum(group, (member) => answers.has(member) && counts(answers.get(member) as T));
}

/** A needle that a majority holds above its fences is gathered by every merge that could pass it. */
export async function areLasting(node: Node, group: number, writes: readonly Successor[]): Promise<boolean[]> {
  const isQuorum = await askVoters(node, group, (member, epoch) =>
    node.members[member].call("holdsHot", { writes: namesOf(writes), epoch }),
  );
  return writes.map((_, at) => isQuorum(({ held }) => held[at]));
}

/** A majority has the version, and no later merge has begun. Every later version is then built on it. */
export async function isSettled(node: Node, group: number, cut: Stamp): Promise<boolean> {
  const isQuorum = await askVoters(node, group, (member) => node.members[member].call("summary", { group }));
  return isQuorum(
    (summary) => summary.isFilled && summary.version !== null && summary.cut === cut && summary.fence === cut,
  );
}
