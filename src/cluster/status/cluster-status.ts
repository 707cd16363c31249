/** The cluster's part of `status`: it asks every member, and gives the members, the groups, the totals and what is wrong. */

import { STALLED_MS } from "../../../engine/drives/disk-watch.ts";
import { RefusedError, type StoreError } from "../../../engine/errors.ts";
import type { JobStatus } from "../../background/job-board.ts";
import type { Trouble } from "../../background/trouble.ts";
import { type Mode, modeOf } from "../map/cluster-map.ts";
import { isStalled } from "../node/node.ts";
import type { Remote } from "../wire/remote.ts";
import { agreementOf, bestOf, type GroupAgreement } from "./agreement.ts";
import { causesOf, weakVersionsIn } from "./causes.ts";
import { type Census, takeCensus } from "./census.ts";
import type { Observed } from "./observed.ts";
import { type SiteStatus, siteSummariesOf, type Tolerance, toleranceOf } from "./site-status.ts";

export interface MemberStatus {
  url: string;
  /** Null until the cluster is founded. */
  zone: string | null;
  site: string | null;
  /** A "stalled" member answers, but its disk does not. "unknown" is from a host that is stopped, and has asked nobody. */
  state: "self" | "up" | "stalled" | "down" | "refused" | "unknown";
  /** The release that the member runs, or null if it has never been heard. */
  release: string | null;
  /** The format of the member's store, or null if it has never been heard. */
  format: number | null;
  /** How far the member's clock is ahead of the cluster's time. Null if it has not been read lately. */
  clock_offset_ms: number | null;
  jobs: JobStatus[];
  problem?: string;
  mode?: Mode;
  groups?: number;
  capacity_bytes?: number;
}

export interface DirectoryStatus {
  epoch: number;
  reachable: boolean;
  /** False while etcd refuses changes, as under an alarm. */
  writable: boolean;
  /** The host that runs Pitchfork. */
  pitchfork: string | null;
  problem?: string;
}

export interface ClusterStatus {
  members: MemberStatus[];
  /** The state of each group. Empty unless the other members have been asked. */
  groups: GroupAgreement[];
  troubles: Trouble[];
  /** Set only if the other members have been asked. In that case `troubles` already includes this host's own. */
  totals?: Totals;
  directory?: DirectoryStatus;
  /** Set only if the other members have been asked, and sites are in effect. */
  sites?: SiteStatus[];
  tolerance?: Tolerance;
}

export async function clusterStatusOf(member: Observed): Promise<ClusterStatus> {
  const { store, membership } = member;
  const census = await takeCensus(member);
  const groups = store.groups.map(({ number }) => agreementOf(membership, number, census.summaries));
  const sites = sitesIn(member, census);
  return {
    members: membership.inUse.map((at) => memberStatusOf(member, at, census)),
    groups,
    troubles: causesOf(member, census, groups, sites),
    totals: totalsOf(member, census),
    ...(sites.length > 0 && { sites, tolerance: toleranceIn(member, census) }),
  };
}

function sitesIn({ membership: { map, inUse }, remotes }: Observed, { failures, reports }: Census): SiteStatus[] {
  const isDown = (at: number): boolean =>
    failures[at] !== undefined && !(failures[at] instanceof RefusedError) && remotes[at]?.problem !== undefined;
  return siteSummariesOf(map, (at) => !isDown(at)).map((site) => {
    const own = inUse.flatMap((at) => (map.members[at].site === site.name && reports[at]) || []);
    return {
      ...site,
      capacity_bytes: own.reduce((sum, report) => sum + report.capacityBytes, 0),
      free_bytes: own.reduce((sum, report) => sum + report.freeBytes, 0),
    };
  });
}

function toleranceIn(member: Observed, census: Census): Tolerance | undefined {
  const { summaries, reports } = census;
  const isReliable = (group: number, at: number): boolean => {
    const [summary, report] = [summaries[at]?.get(group), reports[at]];
    if (!summary?.isFilled || summary.isDamaged || summary.refusesWrites || isStalled(member, at)) return false;
    return report !== undefined && !report.keyless?.includes(group);
  };
  const spares = reports.flatMap((report) => (report?.warmHostsPerSite === undefined ? [] : [report.warmHostsPerSite]));
  const exposed = weakVersionsIn(member, census).filter((version) => !version.outlives_site).length;
  const hostsPerSite = spares.length === 0 || spares.includes(null) ? null : Math.min(...(spares as number[]));
  return toleranceOf(member.membership.map, isReliable, { exposed, hostsPerSite });
}

/** What a host that is stopped knows of the members. */
export function savedMembersOf(member: Observed): MemberStatus[] {
  return member.membership.inUse.map((at) => memberStatusOf(member, at, undefined));
}

/** The status of a peer before this host has joined. `remote` is undefined for this host itself. */
export function strangerStatusOf(url: string, remote: Remote | undefined): MemberStatus {
  return {
    url,
    zone: null,
    site: null,
    release: null,
    format: null,
    clock_offset_ms: null,
    jobs: [],
    ...contactOf(remote, remote?.problem),
  };
}

function contactOf(
  remote: Remote | undefined,
  failure: StoreError | undefined,
): Pick<MemberStatus, "state" | "problem"> {
  if (!remote) return { state: "self" };
  if (failure) return { state: failure instanceof RefusedError ? "refused" : "down", problem: failure.message };
  return { state: remote.stalledMs >= STALLED_MS ? "stalled" : "up" };
}

function memberStatusOf({ membership, remotes, time }: Observed, at: number, census: Census | undefined): MemberStatus {
  const entry = membership.map.members[at];
  const remote = remotes[at];
  return {
    url: entry.url,
    zone: entry.zone,
    site: entry.site ?? null,
    release: membership.releases.of(at)?.name ?? null,
    format: membership.releases.of(at) ? (membership.releases.of(at)?.format ?? 1) : null,
    clock_offset_ms: time.offsetMsOf(remote && at) ?? null,
    jobs: census?.reports[at]?.jobs ?? [],
    mode: modeOf(entry),
    groups: membership.map.replicas.filter((own) => own.includes(at)).length,
    capacity_bytes: entry.capacityBytes,
    ...(entry.fault && { problem: entry.fault.reason }),
    ...(remote && !census ? { state: "unknown" } : contactOf(remote, census?.failures[at] && remote?.problem)),
  };
}

function totalsOf({ store, membership }: Observed, { summaries, reports }: Census): Totals {
  const totals = { blobs: 0, bytes: 0, capacity_bytes: 0, free_bytes: 0, complete: true };
  // A host of protocol 1 gives no counts, so a replica that does stands in for it.
  const counting = summaries.map((own, at) => (reports[at] ? own : undefined));
  for (const { number } of store.groups) {
    const { blobCount: blobs, bytes = 0, warmBytes = 0 } = bestOf(membership, number, counting) ?? {};
    totals.blobs += blobs ?? 0;
    totals.bytes += bytes + warmBytes;
    totals.complete &&= blobs !== undefined;
  }
  for (const at of membership.inUse) {
    totals.capacity_bytes += reports[at]?.capacityBytes ?? 0;
    totals.free_bytes += reports[at]?.freeBytes ?? 0;
    totals.complete &&= reports[at] !== undefined;
  }
  return totals;
}

/** Sums for the whole cluster, with each blob counted once. An overwritten or deleted blob counts until the next merge. */
export interface Totals {
  blobs: number;
  bytes: number;
  capacity_bytes: number;
  free_bytes: number;
  /** False if a member or a group is missing from the sums. */
  complete: boolean;
}
