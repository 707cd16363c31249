/**
 * A member's part in the warm tier. It presents the members as places for shards, and decides when a key or a shard may be
 * destroyed. Destruction cannot be undone, so it waits until a majority holds the write or the version that makes the key or
 * shard unnecessary.
 */

import { within } from "../../../engine/concurrency/patience.ts";
import { HUNG_MS } from "../../../engine/drives/disk-watch.ts";
import { BusyError, keepFailure, StoreError } from "../../../engine/errors.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import type { Holder, ShardHost } from "../../../engine/warm/shard-host.ts";
import type { Holders } from "../../../engine/warm/shard-map.ts";
import type { Successor } from "../../../engine/warm/warm-tier.ts";
import { type ClusterMap, idOf, isStaying, sitesOf, takesWrites } from "../map/cluster-map.ts";
import { isStalled, type Node, stallOf } from "../node/node.ts";
import { hasQuorum, poll } from "../node/poll.ts";
import { runJobOn } from "../node/remote-jobs.ts";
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

/**
 * What the shards of a plain warm version have to outlive. Two sites are too few for a version that spans sites, so then each site
 * counts as one zone. Otherwise a zone's name holds only within its site.
 */
function zonesOf(map: ClusterMap, sites: readonly string[]): string[] {
  const areTwo = new Set(sites.filter((_, member) => isStaying(map.members[member]))).size === 2;
  return map.members.map(({ url, zone }, member) => {
    if (areTwo) return sites[member];
    return zone === url || sites[member] === "" ? zone : `${sites[member]}/${zone}`;
  });
}

export function holdersOf(node: Node): Holders {
  const { store, membership, members } = node;
  let known: { map: ClusterMap; sites: string[]; zones: string[] } | undefined;
  const places = (): { sites: string[]; zones: string[] } => {
    const { map } = membership;
    if (known?.map !== map) known = { map, sites: sitesOf(map), zones: zonesOf(map, sitesOf(map)) };
    return known;
  };
  const holderOf = (member: number): Holder => {
    const entry = membership.map.members[member];
    const host = member === membership.self ? store.warm.shards : shardHostOf(node, member);
    return {
      id: idOf(entry),
      name: entry.url,
      site: places().sites[member],
      zone: places().zones[member],
      host,
      isGivenUp: entry.role === "leaving",
      isOutWithSite: entry.fault?.isSiteWide,
      standing: !isStaying(entry) ? "leaving" : takesWrites(entry) && !isStalled(node, member) ? "open" : "closed",
    };
  };
  return {
    domain: "host",
    get self() {
      return members[membership.self].url;
    },
    get site() {
      return places().sites[membership.self];
    },
    get maySpanSites() {
      return membership.releases.format > 1;
    },
    isLeaving: () => !isStaying(membership.map.members[membership.self]),
    list: () => membership.inUse.map(holderOf),
    groups: () => membership.held,
    async buildOn(holder, order, { bytesPerSecond: rate, signal }) {
      const member = membership.inUse.find((place) => idOf(membership.map.members[place]) === holder);
      if (member === undefined) throw new BusyError(`${holder} is no longer a member.`);
      const job = { kind: "build", group: order.version.group, order, rate } as const;
      return (await runJobOn(node, member, job, signal)).fetchedBytes ?? 0;
    },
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
