/** All that one host can ask of another. Bytes travel in `blobs`, outside the CBOR. */

import type { IdRange } from "../../../engine/listing.ts";
import type { AddressId } from "../../../engine/needle/address.ts";
import type { NeedleHead } from "../../../engine/needle/needle.ts";
import type { Span } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import type { NamedSummary } from "../../../engine/needle/summary.ts";
import type { CoolingOrder } from "../../../engine/warm/cooling/policy.ts";
import type { Inventory, ShardFile } from "../../../engine/warm/shard-host.ts";
import type { UnitRange, WarmName, WarmVersion } from "../../../engine/warm/warm-version.ts";
import type { MergedGroup } from "../../../recovery/peers/merged-group.ts";
import type { GroupSummary, HotPage } from "../../../recovery/peers/peer.ts";
import type { RepairOutcome } from "../../../recovery/recover.ts";
import type { ShardOrder } from "../../../recovery/warm/repair-shards.ts";
import type { HostReport } from "../../health/host-report.ts";
import type { Hello } from "../membership/hello.ts";

type Nothing = Record<string, never>;

/** What a replica knows of an address: the blob or none, as of a hot needle's stamp or else the replica's cut. */
export interface View {
  asOf: Stamp;
  head: NeedleHead | null;
}

/** True: stored. A stamp: refused, and it has to be stamped above that. Null: this replica does not count. */
export type Verdict = true | Stamp | null;

export interface WriteTerms {
  /** A newer needle counts as stored. */
  isSettled: boolean;
  epoch: number;
  /** The stamp is a ballot, and a higher promise refuses it. */
  isConditional?: boolean;
}

export interface Listing {
  /** The groups that it speaks for, each with its cut. */
  cuts: [group: number, cut: Stamp][];
  /** With tombstones. */
  needles: NamedSummary[];
  isLast: boolean;
  hasUnnamedLosses: boolean;
}

export type Job =
  | { kind: "pull" | "follow"; group: number; from: number; rate?: number }
  | { kind: "lead"; group: number; isForced: boolean; dropsLosses: boolean; cooling?: CoolingOrder; rate?: number }
  | { kind: "shards"; group: number; order: ShardOrder; rate?: number };

export interface JobOutcome {
  merged?: MergedGroup;
  repairs?: RepairOutcome[];
}

/** These only read, so a stopped host, or one that is alone, may ask and be asked them too. */
export interface SourceCalls {
  hello(args: Nothing): Hello;
  summary(args: { group: number }): GroupSummary;
  file(args: { group: number; cut: Stamp; name: string; offsetBytes: number; lengthBytes: number }): {
    blobs: Buffer[];
  };
  hotPage(args: { group: number; startId: AddressId; digest: string }): HotPage;
  /** A blob for each summary that is not null. */
  needles(args: { ids: readonly AddressId[] }): { summaries: (NamedSummary | null)[]; blobs: Buffer[] };
  reportDamage(args: { group: number }): Nothing;
  keys(args: { name: WarmName; first: number; count: number }): { blobs: Buffer[] };
  inventory(args: { groups: readonly number[]; token: string }): Inventory;
  readShard(args: { version: WarmVersion; shard: number; range: UnitRange; isChecked: boolean }): { blobs: Buffer[] };
}

export interface Calls extends SourceCalls {
  ping(args: Nothing): Nothing;
  health(args: Nothing): Health;
  /** The moves to it that can go on to their next phase. */
  arrivals(args: Nothing): { ready: { group: number; epoch: number }[] };
  isReading(args: { upload: string }): { isReading: boolean };
  /**
   * `missed` are the groups of writes that did not reach `asker`. They are listed until it gives them back as `settled`, or in
   * protocol 1, which has neither that nor `listed` nor `report`, only once.
   */
  summaries(args: { asker: number | null; settled?: MissedList | null; wantsReport?: boolean }): {
    groups: GroupSummary[];
    missed: number[];
    listed?: Omit<MissedList, "groups">;
    report?: MemberReport;
  };
  /** Fails if the replica does not count. `epoch`, here and below, is that of the map by which the asker counts. */
  probe(args: { id: AddressId; epoch: number } & Bid): { asOf: Stamp };
  /** `nowMs` is the time by which expiry is judged, in place of the replica's own. */
  read(args: {
    id: AddressId;
    span: Span;
    nowMs?: number;
  }): View & { bodyStartBytes: number; isHot?: boolean; blobs: Buffer[] };
  list(args: IdRange & { limit: number; epoch: number }): Listing;
  /** Two blobs for each needle: its head and its body. */
  write(args: WriteTerms & { blobs: readonly Uint8Array[] }): {
    verdicts: Verdict[];
    mayHaveKeys: boolean;
  };
  /** To a group's leader. Gives what it found instead, if that is not as of `asOf`. */
  writeIf(args: { request: string; asOf: Stamp; blobs: readonly Uint8Array[] }): { instead: View | null };
  fence(args: { group: number; cut: Stamp }): GroupSummary & { ballotCeiling?: Stamp };
  /** Starts the job if it is new, and waits a moment for it. */
  job(args: { request: string; job: Job }): { isDone: boolean } & JobOutcome;
  /** Of the warm blobs that these acknowledged writes have replaced. */
  destroyKeys(args: { writes: NamedWrite[] }): Nothing;
  /** Whether it has each needle or a later one in its hot tier, and no fence as high. */
  holdsHot(args: { writes: NamedWrite[]; epoch: number }): { held: boolean[] };
  writeShard(args: { file: ShardFile; offsetBytes: number; blobs: readonly Uint8Array[] }): Nothing;
  commitShard(args: { file: ShardFile }): { isDone: boolean };
  keepShard(args: { file: ShardFile }): { isKept: boolean };
  dropShard(args: { file: ShardFile; tag?: number }): Nothing;
}

export type Method = keyof Calls;
export type ArgsOf<Name extends Method> = Parameters<Calls[Name]>[0];
export type ResultOf<Name extends Method> = ReturnType<Calls[Name]>;

export type Handlers<Names extends Method = Method> = {
  [Name in Names]: (args: ArgsOf<Name>) => ResultOf<Name> | Promise<ResultOf<Name>>;
};

/** A host that can be called: another one, or this one. Any call may fail with a `StoreError`. */
export interface Callee {
  readonly url: string;
  /** While `isNeeded` gives false, the call may be dropped to make room. */
  call<Name extends Method>(method: Name, args: ArgsOf<Name>, isNeeded?: () => boolean): Promise<ResultOf<Name>>;
}

/** What a host answers to Pitchfork. */
export interface Health {
  problem?: string;
  hasRoom: boolean;
  /** Unknown if it has not answered. */
  hasShards?: boolean;
  lacksShards?: boolean;
  shardHosts?: number;
}

/** Asks a replica to promise a conditional write's ballot. */
export interface Bid {
  ballot?: Stamp;
  /** The asker is not the group's leader. */
  isStandIn?: boolean;
}

export type NamedWrite = [id: AddressId, stamp: Stamp];

export interface MemberReport extends HostReport {
  /** For each member, the groups in which writes through this one have lacked that copy for seconds. */
  missed: number[][];
  /** See `AntiEntropy.uncompared`. */
  uncompared: number[];
  /** The members that it cannot reach, and those that leave its writes unanswered for seconds. */
  unheard: number[];
  slow: number[];
}

/** Groups as they were listed by one life of a host, at a time of its monotonic clock. */
export interface MissedList {
  life: number;
  atMs: number;
  groups: number[];
}
