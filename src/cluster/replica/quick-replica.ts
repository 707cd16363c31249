/**
 * This host's side of other members' quick reads, which any of its threads can answer. It answers only a member with which it is in
 * accord, and only for groups in which it counts. Every other answer is null, and sends the asker to the ordinary quorum read.
 * A shard's bytes need no accord, because the asker checks them against their tags.
 */
import { StoreError } from "../../../engine/errors.ts";
import type { Address, AddressId } from "../../../engine/needle/address.ts";
import type { Reading, ReadNeedle, Span } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import type { Store } from "../../../engine/store.ts";
import type { FetchRange, ShardRange } from "../../../engine/warm/healthy-reads.ts";
import type { Standing } from "../membership/standing.ts";
import type { Handlers, QuickCalls } from "../wire/calls.ts";
import type { Replica } from "./replica.ts";

/** This host's copy, as one thread sees it. Undefined always means that this thread cannot tell. */
export interface QuickReplica {
  /** It is the same object for as long as nothing in it has changed. */
  standing(): Standing | undefined;
  knownUpTo(address: Pick<Address, "id" | "group">): Stamp | undefined;
  /** See `Store.readCached`. */
  readCached(address: Address): ReadNeedle | undefined;
  /** With `fetch`, a warm blob's ranges on other hosts are asked for that way first. */
  read(address: Address, span: Span, fetch?: FetchRange): Promise<Reading | undefined>;
  /** See `Version.isLikelyStub`. */
  isLikelyWarm(address: Address): boolean;
  /** See `HealthyReads.readRange`. */
  readRange(range: ShardRange): Promise<Buffer | undefined>;
}

function undecided(error: unknown): undefined {
  if (!(error instanceof StoreError)) throw error;
}

/** The copy as the store's own thread sees it. */
export function quickReplicaOf(store: Store, replica: Replica, standing: QuickReplica["standing"]): QuickReplica {
  const ifWhole = <T>(group: number, look: () => T): T | undefined => {
    try {
      return store.hasGap(group) || store.hotOf(group).index.mayBlock(group) ? undefined : look();
    } catch (error) {
      return undecided(error);
    }
  };
  return {
    standing,
    knownUpTo: (address) => ifWhole(address.group, () => store.knownUpTo(address)),
    readCached: (address) => ifWhole(address.group, () => store.readCached(address)),
    read: async (address, span, fetch) =>
      ifWhole(address.group, () => replica.read(address, span, undefined, fetch).catch(undecided)),
    isLikelyWarm: ({ group, key }) => store.stateOf(group).version?.isLikelyStub(key) ?? false,
    readRange: (range) => store.warm.healthy.readRange(range),
  };
}

export function quickHandlersOf(replica: QuickReplica, locate: (id: AddressId) => Address): Handlers<keyof QuickCalls> {
  const standingFor = (from: number, accord: string): Standing | undefined => {
    const standing = replica.standing();
    return standing?.peers[from]?.accord === accord ? standing : undefined;
  };
  return {
    quickProbe({ from, accord, ids, groups }) {
      const standing = standingFor(from, accord);
      const stamps = ids.map(
        (id, at) => (standing?.counts[groups[at]] && replica.knownUpTo({ id, group: groups[at] })) || null,
      );
      // Another thread may have given a group up meanwhile.
      return { stamps: replica.standing() === standing ? stamps : ids.map(() => null) };
    },
    async quickRead({ from, accord, id, span }) {
      const [standing, address] = [standingFor(from, accord), locate(id)];
      const reading = standing?.counts[address.group] ? await replica.read(address, span) : undefined;
      if (!reading || replica.standing() !== standing) return { asOf: null, head: null, bodyStartBytes: 0, blobs: [] };
      const { asOf, found } = reading;
      const { head = null, bodyStartBytes = 0, isHot } = found ?? {};
      return { asOf, head, bodyStartBytes, isHot, blobs: found ? [found.body] : [] };
    },
    async quickShard({ from, probe, ...range }) {
      const standing = probe && standingFor(from, probe.accord);
      const known = probe && standing?.counts[range.group] && replica.knownUpTo({ id: probe.id, group: range.group });
      const bytes = await replica.readRange(range);
      return { stamp: (replica.standing() === standing && known) || null, blobs: bytes ? [bytes] : [] };
    },
  };
}
