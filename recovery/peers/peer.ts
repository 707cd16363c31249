/**
 * The interfaces through which `recovery/` reaches other hosts, so that it needs to know nothing of the network. A `Peer` is
 * another replica to read from, and `source.ts` has the code that answers it. `Replicas` finds a group's peers, and offers the
 * operations that need a cluster.
 */

import type { JobControl } from "../../engine/concurrency/pace.ts";
import type { AddressId } from "../../engine/needle/address.ts";
import type { Stamp } from "../../engine/needle/stamp.ts";
import type { NamedSummary } from "../../engine/needle/summary.ts";
import type { Successor } from "../../engine/warm/warm-tier.ts";
import type { WarmName } from "../../engine/warm/warm-version.ts";

/** What one replica holds of a group. No two versions share a cut, so replicas with the same cut have the same version. */
export interface GroupSummary {
  group: number;
  cut: Stamp;
  /** The short name of the replica's version, or null if it has no version that it can send. */
  version: string | null;
  hotNeedles: number;
  hotDigest: string;
  /** The highest stamp that the replica holds in this group. */
  highest: Stamp;
  fence: Stamp;
  /** False while the replica may lack writes that it has acknowledged. It then counts toward no majority. */
  isFilled: boolean;
  /** The replica knows of damage that it has not repaired yet. */
  isDamaged: boolean;
  /** The host is running a merge, compaction or repair, in this group or another. */
  isBusy: boolean;
  /**
   * The number of blobs, in which an overwritten blob counts twice until the next merge. This field and those below it are
   * absent in protocol 1.
   */
  blobCount?: number;
  /** The size of the hot and merged needles, which every replica stores. */
  bytes?: number;
  /** The size of the warm blobs that the group's stubs point to. */
  warmBytes?: number;
  /** The replica's damage has cost blobs, and not only files that can be rebuilt. */
  hasLosses?: boolean;
  /** The replica's disk is full, stalled or failing. */
  refusesWrites?: boolean;
}

export interface HotPage {
  summary: GroupSummary;
  entries: [id: AddressId, stamp: Stamp][];
  nextId: AddressId | null;
}

/** A needle as another host has it. Nothing in it has been checked. */
export interface NeedleCopy {
  summary: NamedSummary;
  bytes: Buffer;
}

/** Another host's store, for reading. Any call may fail with a `StoreError`. */
export interface Peer {
  readonly name: string;
  /** Whether the peer is in another site, so that more calls have to be under way to keep the link busy. */
  readonly isFar?: boolean;
  summary(group: number): Promise<GroupSummary>;
  /** Reads from a file of the peer's version with that cut. Returns fewer bytes at the end of the file. */
  readFile(group: number, cut: Stamp, name: string, offsetBytes: number, lengthBytes: number): Promise<Buffer>;
  /** Reads `count` slots of the peer's key file. The caller has to check them. */
  readKeys(name: WarmName, first: number, count: number): Promise<Buffer>;
  /** Lists a page of the peer's hot entries. The page is empty if the peer's hot digest equals `digest`. */
  hotPage(group: number, startId: AddressId, digest: string): Promise<HotPage>;
  /** Returns the latest needle, or null, for each id in order. It stops when the answer is full, but covers at least one id. */
  needles(ids: readonly AddressId[]): Promise<(NeedleCopy | null)[]>;
  /** Tells the peer that data which it has sent for this group was damaged. */
  reportDamage(group: number): Promise<void>;
}

/** The other hosts that a repair can use. */
export interface Replicas {
  peersOf(group: number): Peer[];
  /** Present if the store is a member of a cluster, where versions are cut by a majority and never by one host. */
  cluster?: {
    holds(group: number): boolean;
    isFilled(group: number): boolean;
    /** Stops this host from counting toward the group's majority until it has been refilled. */
    noteUnfilled(group: number): Promise<void>;
    refill(group: number, transfer: Transfer): Promise<void>;
    /** Undoes those of the damaged hot needles that were never acknowledged. The caller holds `store.upkeep`. */
    withdraw(group: number, damaged: readonly { id: AddressId; stamp: Stamp }[]): Promise<void>;
    /** Tells for each hot needle whether it is safe from loss: any future version must account for it, or for a later write. */
    areLasting(group: number, writes: readonly Successor[]): Promise<boolean[]>;
    /** Whether every later version will be built on the one with that cut. */
    isSettled(group: number, cut: Stamp): Promise<boolean>;
    /** Has a majority merge a new version, and adopts it. This host is the leader if `mayLead` is set and it is able to. */
    mergeAnew(group: number, how: { mayLead: boolean; dropsLosses: boolean }, transfer: Transfer): Promise<void>;
  };
}

/** Paces, counts and cancels what one job fetches. */
export interface Transfer {
  readonly control: JobControl;
  fetchedBytes: number;
  /** Announces bytes that are about to be fetched. */
  expect(bytes: number): void;
  fetched(bytes: number): Promise<void>;
}

export const REPLICAS = 3;
