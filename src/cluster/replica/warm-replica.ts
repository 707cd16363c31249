/**
 * A member's part in the warm tier. It presents the members as places for shards, and decides when a key or a shard may be
 * destroyed. Destruction cannot be undone, so it waits until a majority holds the write or the version that makes the key or
 * shard unnecessary.
 */

import { within } from "../../../engine/concurrency/patience.ts";
import { HUNG_MS } from "../../../engine/drives/disk-watch.ts";
import { keepFailure, StoreError } from "../../../engine/errors.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import type { Holder, ShardHost } from "../../../engine/warm/shard-host.ts";
import type { Holders } from "../../../engine/warm/shard-map.ts";
import type { Successor } from "../../../engine/warm/warm-tier.ts";
import { idOf, isStaying, takesWrites } from "../map/cluster-map.ts";
import { isStalled, type Node, stallOf } from "../node/node.ts";
import { hasQuorum, poll } from "../node/poll.ts";
import type { NamedWrite } from "../wire/calls.ts";

/** How long a write waits for the last replica to destroy a key, once a majority has. */
const LAST_REPLICA_MS = 2000;

const namesOf = (writes: readonly Successor[]): NamedWrite[] => writes.map(({ address, stamp }) => [address.id, stamp]);

function shardHostOf(node: Node, member: number): ShardHost {
  const host = node.members[member];
  return {
    inventory: (groups, token) => host.call("inventory", { groups, token }),
    read: async (version, shard, range, isChecked) =>
      (await host.call("readShard", { version, shard, range, isChecked })).blobs[0],
    write: async (file, offsetBytes, bytes) =>
      void (await host.call("writeShard", { file, offsetBytes, blobs: [bytes] })),
    async commit(file) {
      const stall = stallOf(node, member, HUNG_MS);
      if (stall) throw stall;
      return (await host.call("commitShard", { file })).isDone;
    },
    keep: async (file) => (await host.call("keepShard", { file })).isKept,
    drop: async (file, tag) => void (await host.call("dropShard", { file, tag })),
  };
}

export function holdersOf(node: Node): Holders {
  const { store, membership, members } = node;
  const holderOf = (member: number): Holder => {
    const entry = membership.map.members[member];
    const host = member === membership.self ? store.warm.shards : shardHostOf(node, member);
    return {
      id: idOf(entry),
      name: entry.url,
      zone: entry.zone,
      host,
      isGivenUp: entry.role === "leaving",
      standing: !isStaying(entry) ? "leaving" : takesWrites(entry) && !isStalled(node, member) ? "open" : "closed",
    };
  };
  return {
    domain: "host",
    get self() {
      return members[membership.self].url;
    },
    isLeaving: () => !isStaying(membership.map.members[membership.self]),
    list: () => membership.inUse.map(holderOf),
    groups: () => membership.held,
  };
}

/** Whether a warm version of this host's groups has a shard that no staying host holds, or one is being committed right now. */
export function lacksShards({ store: { warm }, membership }: Node): boolean {
  return (
    warm.isCommitting ||
    membership.held.some((group) => warm.versionsOf(group).some((version) => !warm.map.isComplete(version)))
  );
}

/**
 * Has the replicas destroy the keys of the warm blobs that these writes replace. A majority must have stored the writes. A
 * replica that misses the call finds the keys later, in `KeyKeeper`.
 */
export async function destroyKeysEverywhere(node: Node, writes: readonly Successor[]): Promise<void> {
  const { membership, members } = node;
  const { replicaSets } = membership;
  const groups = [...new Set(writes.map(({ address }) => address.group))];
  const calls = new Map<number, Promise<unknown>>();
  const ask = (member: number): Promise<unknown> => {
    const own = writes.filter(({ address }) => replicaSets.voters[address.group].includes(member));
    const call = members[member].call("destroyKeys", { writes: namesOf(own) });
    if (!isStalled(node, member)) calls.set(member, call);
    return call;
  };
  const asked = [...new Set(groups.flatMap((group) => replicaSets.voters[group]))].filter((member) =>
    node.isUp(member),
  );
  await poll(node, asked, ask, (answers) => groups.every((group) => hasQuorum(replicaSets, group, answers)));
  await within(node.store.clock, LAST_REPLICA_MS, Promise.allSettled(calls.values()));
}

/**
 * Asks all voters, and returns a test of whether the answers that pass `counts` are a quorum. Throws if the voters have
 * changed.
 */
async function askVoters<T>(
  { membership }: Node,
  group: number,
  ask: (member: number, epoch: number) => Promise<T>,
): Promise<(counts: (answer: T) => boolean) => boolean> {
  const { replicaSets } = membership;
  const answers = new Map<number, T>();
  await Promise.all(
    replicaSets.voters[group].map(async (member) => {
      const answer = await ask(member, replicaSets.map.epoch).catch(keepFailure);
      if (!(answer instanceof StoreError)) answers.set(member, answer);
    }),
  );
  membership.checkEpoch(group, replicaSets.map.epoch);
  return (counts) => replicaSets.isQuorum(group, (member) => answers.has(member) && counts(answers.get(member) as T));
}

/** Whether each write is safe from loss. If a majority holds a needle above its fences, any merge with a later cut gathers it. */
export async function areLasting(node: Node, group: number, writes: readonly Successor[]): Promise<boolean[]> {
  const isQuorum = await askVoters(node, group, (member, epoch) =>
    node.members[member].call("holdsHot", { writes: namesOf(writes), epoch }),
  );
  return writes.map((_, at) => isQuorum(({ held }) => held[at]));
}

/** Whether a majority has the version with this cut and has not been fenced since. Every later version is then built on it. */
export async function isSettled(node: Node, group: number, cut: Stamp): Promise<boolean> {
  const isQuorum = await askVoters(node, group, (member) => node.members[member].call("summary", { group }));
  return isQuorum(
    (summary) => summary.isFilled && summary.version !== null && summary.cut === cut && summary.fence === cut,
  );
}
