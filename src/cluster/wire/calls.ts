/**
 * Every call that one host can make to another, with its arguments and its result. These names and fields are the wire
 * protocol, which hosts of different releases share. Bulk bytes travel in a field named `blobs`, outside the CBOR (see
 * `message.ts`).
 */

import type { DeletedRange } from "../../../engine/dead-ranges/dead-range.ts";
import type { AddressId, IdRange } from "../../../engine/needle/address.ts";
import type { NeedleHead } from "../../../engine/needle/needle.ts";
import type { Span } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import type { NamedSummary } from "../../../engine/needle/summary.ts";
import type { UsageQuery, UsageReport } from "../../../engine/usage/bucket-usage.ts";
import type { CoolingOrder } from "../../../engine/warm/cooling/policy.ts";
import type { ShardRange } from "../../../engine/warm/healthy-reads.ts";
import type { BuildOrder, Inventory, ShardFile } from "../../../engine/warm/shard-host.ts";
import type { UnitRange, WarmName, WarmVersion } from "../../../engine/warm/warm-version.ts";
import type { MergedGroup } from "../../../recovery/peers/merged-group.ts";
import type { GroupSummary, HotPage } from "../../../recovery/peers/peer.ts";
import type { RepairOutcome } from "../../../recovery/recover.ts";
import type { ShardOrder } from "../../../recovery/warm/repair-shards.ts";
import type { Delimiter } from "../../blobs/service/blob-source.ts";
import type { HostReport } from "../../health/host-report.ts";
import type { Hello } from "../membership/hello.ts";

type Nothing = Record<string, never>;

/** What a replica knows of an address: the blob or none, as of a hot needle's stamp or else the replica's cut. */
export interface View {
  asOf: Stamp;
  head: NeedleHead | null;
}

/**
 * A replica's answer to the write of one needle. True means stored, and null means that this replica does not count. A stamp
 * means refused: the needle needs a stamp above that one.
 */
export type Verdict = true | Stamp | null;

export interface WriteTerms {
  /** The stamp is known to be above all earlier acknowledged writes, so a replica with a newer needle answers "stored". */
  isSettled: boolean;
  epoch: number;
  /** The needle's stamp is a ballot. A replica that has promised a higher ballot refuses the write. */
  isConditional?: boolean;
  /** The write is a client's, and is sent again if it is refused. A promised ballot refuses it too, so none can undo it unseen. */
  heedsBallots?: boolean;
}

/** What a replica may leave out of a listing. Release 0.1.0 ignores these terms, and leaves out nothing. */
export interface ListTerms {
  /** With it, the replica may skip the rest of each folder. */
  delimiter?: Delimiter;
  /** The replica may leave out hot tombstones, if it names their ranges in `omitted`. */
  mayOmit?: boolean;
}

export interface Listing {
  /** The groups that this listing covers, each with the replica's cut. */
  cuts: [group: number, cut: Stamp][];
  /** The listed needles, including tombstones. */
  needles: NamedSummary[];
  /** The rests of folders that were left out, each as the id of the needle before it and the id at which it ends. */
  skips?: [afterId: AddressId, toId: AddressId][];
  /** The ranges in which hot tombstones were left out, in order, each with the newest stamp among those. */
  omitted?: DeletedRange[];
  isLast: boolean;
  hasUnnamedLosses: boolean;
}

/**
 * Long work that one member asks of another. "pull" copies the hot needles of member `from`, and "follow" adopts its version
 * or a newer one. "lead" runs a merge as its leader, "shards" repairs the group's shards, and "build" writes some for
 * the host that repairs them. `rate` is in bytes per second.
 */
export type Job =
  | { kind: "pull" | "follow"; group: number; from: number; rate?: number }
  | { kind: "lead"; group: number; isForced: boolean; dropsLosses: boolean; cooling?: CoolingOrder; rate?: number }
  | { kind: "shards"; group: number; order: ShardOrder; rate?: number }
  | { kind: "build"; group: number; order: BuildOrder; rate?: number };

export interface JobOutcome {
  merged?: MergedGroup;
  repairs?: RepairOutcome[];
  fetchedBytes?: number;
}

/** The calls that change no stored data. They need no membership, so stopped and standalone hosts can use them too. */
export interface SourceCalls {
  hello(args: Nothing): Hello;
  summary(args: { group: number }): GroupSummary;
  file(args: { group: number; cut: Stamp; name: string; offsetBytes: number; lengthBytes: number }): {
    blobs: Buffer[];
  };
  hotPage(args: { group: number; startId: AddressId; digest: string }): HotPage;
  /** `blobs` has one entry for each summary that is not null. */
  needles(args: { ids: readonly AddressId[] }): { summaries: (NamedSummary | null)[]; blobs: Buffer[] };
  reportDamage(args: { group: number }): Nothing;
  keys(args: { name: WarmName; first: number; count: number }): { blobs: Buffer[] };
  inventory(args: { groups: readonly number[]; token: string }): Inventory;
  readShard(args: { version: WarmVersion; shard: number; range: UnitRange; isChecked: boolean }): { blobs: Buffer[] };
}

/** The calls of a quick read, in protocol 3. They come without a greeting, and null means that the host cannot answer quickly. */
export interface QuickCalls {
  quickProbe(args: { from: number; accord: string; ids: readonly AddressId[]; groups: readonly number[] }): {
    stamps: (Stamp | null)[];
  };
  quickRead(args: { from: number; accord: string; id: AddressId; span: Span }): {
    asOf: Stamp | null;
    head: NeedleHead | null;
    bodyStartBytes: number;
    isHot?: boolean;
    blobs: Buffer[];
  };
  /** Reads unchecked bytes of a shard, or none. With `probe`, `stamp` is what `quickProbe` gives for that id in the shard's group. */
  quickShard(args: ShardRange & { from: number; probe?: { accord: string; id: AddressId } }): {
    stamp: Stamp | null;
    blobs: Buffer[];
  };
}

export interface Calls extends SourceCalls, QuickCalls {
  ping(args: Nothing): Nothing;
  /** Moves the called host's store to the newest format. */
  upgrade(args: Nothing): Nothing;
  health(args: Nothing): Health;
  /** Lists the moves to the called host that are ready for their next phase. */
  arrivals(args: Nothing): { ready: { group: number; epoch: number }[] };
  /** Counts the buckets in those of the groups that the called host can answer for, and names these. It is in protocol 3. */
  usage(args: { groups: readonly number[]; query: UsageQuery }): UsageReport & { groups: number[] };
  isReading(args: { upload: string }): { isReading: boolean };
  /**
   * Summarizes the called host's groups. `missed` lists the groups in which its writes did not reach `asker`, until the asker
   * sends them back as `settled`. Protocol 1 lists each only once, and has no `settled`, `listed` or `report`.
   */
  summaries(args: { asker: number | null; settled?: MissedList | null; wantsReport?: boolean }): {
    groups: GroupSummary[];
    missed: number[];
    listed?: Omit<MissedList, "groups">;
    report?: MemberReport;
  };
  /**
   * Returns the stamp up to which the replica knows the address, and fails if the replica does not count. Here and in the
   * calls below, `epoch` is that of the map by which the caller counts its quorum.
   */
  probe(args: { id: AddressId; epoch: number } & Bid): { asOf: Stamp };
  /**
   * `nowMs` is the time by which expiry is judged, in place of the replica's own. A compressed body is expanded unless the caller
   * asks for it `asStored`, because release 0.1.0 would pass it on to its client as it is.
   */
  read(args: {
    id: AddressId;
    span: Span;
    nowMs?: number;
    asStored?: boolean;
  }): View & { bodyStartBytes: number; isHot?: boolean; blobs: Buffer[] };
  list(args: IdRange & ListTerms & { limit: number; epoch: number }): Listing;
  /** `blobs` has two entries for each needle: its head and its body. */
  write(args: WriteTerms & { blobs: readonly Uint8Array[] }): {
    verdicts: Verdict[];
    mayHaveKeys: boolean;
  };
  /**
   * Asks a group's leader to write if the address is unchanged since `asOf`. `instead` is null on success, or else the new
   * view.
   */
  writeIf(args: { request: string; asOf: Stamp; blobs: readonly Uint8Array[] }): { instead: View | null };
  fence(args: { group: number; cut: Stamp }): GroupSummary & { ballotCeiling?: Stamp };
  /** Starts the job if it is new, and waits a moment for it. */
  job(args: { request: string; job: Job }): { isDone: boolean } & JobOutcome;
  /** Destroys the keys of the warm blobs that these acknowledged writes have replaced. */
  destroyKeys(args: { writes: NamedWrite[] }): Nothing;
  /** Whether the replica has each needle, or a later one, in its hot tier, with its fence still below that needle's stamp. */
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
  /** See `distance.ts`. It is absent for this host. */
  readonly distanceMs?: number;
  /** While `isNeeded` gives false, the call may be dropped to make room. */
  call<Name extends Method>(method: Name, args: ArgsOf<Name>, isNeeded?: () => boolean): Promise<ResultOf<Name>>;
}

/** What a host answers to Pitchfork. */
export interface Health {
  problem?: string;
  hasRoom: boolean;
  /** Whether the host holds any shard. Undefined if it has not answered, or cannot tell. */
  hasShards?: boolean;
  lacksShards?: boolean;
  shardHosts?: number;
  siteHosts?: number;
}

/** Asks a replica to promise a conditional write's ballot. */
export interface Bid {
  ballot?: Stamp;
  /** The asker is not the group's leader. */
  isStandIn?: boolean;
}

export type NamedWrite = [id: AddressId, stamp: Stamp];

export interface MemberReport extends HostReport {
  /** For each member, the groups in which it has for seconds lacked a write that the reporting host coordinated. */
  missed: number[][];
  /** See `AntiEntropy.uncompared`. */
  uncompared: number[];
  /** The members that the reporting host cannot reach. */
  unheard: number[];
  /** The members that leave the reporting host's writes unanswered for seconds. */
  slow: number[];
  /**
   * The least `Tolerance.warm_hosts_per_site` among the warm versions of the reporting host's groups. Null if one of them does not span
   * sites, and absent if there are none.
   */
  warmHostsPerSite?: number | null;
  /** The groups for which the reporting host lacks the keys of a warm version. */
  keyless?: number[];
}

/** The groups in which a member has missed writes, as listed by one run of a host (`life`) at `atMs` on its monotonic clock. */
export interface MissedList {
  life: number;
  atMs: number;
  groups: number[];
}
