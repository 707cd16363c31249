import type { JobControl } from "../../engine/concurrency/pace.ts";
import type { AddressId } from "../../engine/needle/address.ts";
import type { Stamp } from "../../engine/needle/stamp.ts";
import type { NamedSummary } from "../../engine/needle/summary.ts";
import type { Successor } from "../../engine/warm/warm-tier.ts";
import type { WarmName } from "../../engine/warm/warm-version.ts";

/** What one replica holds of a group. A cut is used once, so two replicas with one cut have the same version. */
export interface GroupSummary {
  group: number;
  cut: Stamp;
  /** The short name of the version whose files it can send, if there is one. */
  version: string | null;
  hotNeedles: number;
  hotDigest: string;
  /** The highest stamp that it holds. */
  highest: Stamp;
  fence: Stamp;
  /** False while it may lack writes that it has acknowledged. */
  isFilled: boolean;
  /** It knows of damage that it has not repaired. */
  isDamaged: boolean;
  /** It is merging or the like, in this group or another. */
  isBusy: boolean;
  /** This field and those below it are absent in protocol 1. An overwritten blob counts twice until the next merge. */
  blobCount?: number;
  /** Of the needles that each replica stores. */
  bytes?: number;
  /** Of the warm blobs that its stubs stand for. */
  warmBytes?: number;
  /** Its damage has cost blobs, and not only files that can be rebuilt. */
  hasLosses?: boolean;
  /** Its disk is full, stalled or failing. */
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
  summary(group: number): Promise<GroupSummary>;
  /** Bytes of a file of its version with that cut. Fewer at the file's end. */
  readFile(group: number, cut: Stamp, name: string, offsetBytes: number, lengthBytes: number): Promise<Buffer>;
  /** Those slots of its key file, unchecked. */
  readKeys(name: WarmName, first: number, count: number): Promise<Buffer>;
  /** Gives no entries if its hot tier has `digest` too. */
  hotPage(group: number, startId: AddressId, digest: string): Promise<HotPage>;
  /** The latest needle, or null, for as many of the first ids as fit in one answer: at least one. */
  needles(ids: readonly AddressId[]): Promise<(NeedleCopy | null)[]>;
  /** Tells it that what it sent of the group was damaged. */
  reportDamage(group: number): Promise<void>;
}

/** Where a recovery can turn. */
export interface Replicas {
  peersOf(group: number): Peer[];
  /** Present if the store is a member of a cluster, where versions are cut by a majority and never by one host. */
  cluster?: {
    holds(group: number): boolean;
    isFilled(group: number): boolean;
    /** From then on, this host does not count for the group until it is refilled. */
    noteUnfilled(group: number): Promise<void>;
    refill(group: number, transfer: Transfer): Promise<void>;
    /** Undoes those of the damaged hot needles that were never acknowledged. The caller holds `store.upkeep`. */
    withdraw(group: number, damaged: readonly { id: AddressId; stamp: Stamp }[]): Promise<void>;
    /** For each hot needle: whether it, or a later one, will be in every version that could be. */
    areLasting(group: number, writes: readonly Successor[]): Promise<boolean[]>;
    /** Whether every later version will be built on the one with that cut. */
    isSettled(group: number, cut: Stamp): Promise<boolean>;
    /** Has a majority cut a new version, led by this host if it may and can, and takes that version. */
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
