/**
 * Pitchfork judges the members by their answers to health probes. After several failed probes in a row it marks a member as
 * failing, which keeps new blobs away from it, and after `evacuateAfterMs` it has the member's groups moved elsewhere. It holds
 * back if the unhealthy members that hold groups are in more than one zone, or if a mark would leave a group without a majority.
 *
 * A site that is down counts as no zone in that rule. Its hosts are marked, but never evacuated: only the operator gives a site up.
 *
 * Two hosts that both run it do no harm, since only one of two competing changes to the map succeeds.
 */

import type { Clock } from "../../../engine/clock.ts";
import type { ClusterMap, MemberEntry } from "../map/cluster-map.ts";
import { isKept, isStaying } from "../map/cluster-map.ts";
import { Sites } from "../map/sites.ts";
import type { Health } from "../wire/calls.ts";
import { groupsShortOf } from "./map-changes.ts";

/** How many probes in a row must agree, so that a restart or one slow answer changes nothing. */
const PROBES_TO_BELIEVE = 4;

export class Pitchfork {
  readonly #clock: Clock;
  readonly #evacuateAfterMs: number;
  /** For each member: its last probe, the epoch in which that was sent, and how many probes in a row have had that outcome. */
  readonly #runs: { health: Health; epoch: number; count: number }[] = [];
  /** When this process first saw each fault, by its monotonic clock. */
  readonly #markedMs = new Map<number, number>();

  constructor(clock: Clock, evacuateAfterMs: number) {
    this.#clock = clock;
    this.#evacuateAfterMs = evacuateAfterMs;
  }

  note(member: number, health: Health, epoch = 0): void {
    const last = this.#runs[member];
    this.#runs[member] = {
      health,
      epoch,
      count: last && !last.health.problem === !health.problem ? last.count + 1 : 1,
    };
  }

  healthOf(member: number): Health | undefined {
    return this.#runs[member]?.health;
  }

  /** Marks failing members read-only, has them evacuated in time, and clears those that are well again. */
  judge(map: ClusterMap): void {
    const { members } = map;
    const isSure = (member: number): boolean => (this.#runs[member]?.count ?? 0) >= PROBES_TO_BELIEVE;
    for (const [member, entry] of members.entries()) {
      if (entry.fault && isSure(member) && !this.healthOf(member)?.problem) {
        map.isBalancing ||= entry.fault.isEvacuating;
        entry.fault = null;
      }
      if (!entry.fault) this.#markedMs.delete(member);
      entry.hasShards = this.#mayHaveShards(map, member, isSure(member));
    }

    const holders = new Set(map.replicas.flat());
    const mostOf = (need: "shardHosts" | "siteHosts"): number =>
      Math.max(
        0,
        ...Array.from(
          holders,
          (member) => this.healthOf(member)?.[need] ?? (this.#runs[member] ? 0 : (map[need] ?? 0)),
        ),
      );
    const siteHosts = mostOf("siteHosts");
    map.shardHosts = mostOf("shardHosts");
    if (siteHosts > 0) map.siteHosts = siteHosts;
    else delete map.siteHosts;

    const unwell = [...members.keys()].filter(
      (member) => members[member].role !== "removed" && (members[member].fault || this.healthOf(member)?.problem),
    );
    const sites = new Sites(map);
    const outages = outagesOf(map, sites, unwell, holders);
    const isInOutage = (member: number): boolean => outages.has(sites.ofMembers[member]);
    // Failures in two zones may be a fault of this host's own network, or a problem that copying would make worse.
    const zones = unwell.filter((each) => holders.has(each) && !isInOutage(each)).map((each) => sites.zoneOf(each));
    const isOneDomain = outages.size <= 1 && new Set(zones).size <= 1;
    for (const member of unwell.filter((each) => isSure(each) && (isOneDomain || !holders.has(each)))) {
      const entry = members[member];
      if (
        !entry.fault &&
        groupsShortOf(map, (other) => other !== entry && !other.fault).some((group) =>
          map.replicas[group].includes(member),
        )
      )
        continue;
      entry.fault ??= { reason: this.healthOf(member)?.problem ?? "", isEvacuating: false };
      const markedMs = this.#markedMs.get(member) ?? this.#clock.monotonicMs();
      this.#markedMs.set(member, markedMs);
      if (this.#clock.monotonicMs() - markedMs >= this.#evacuateAfterMs && !isInOutage(member))
        entry.fault.isEvacuating = true;
    }

    for (const [member, { fault }] of members.entries()) {
      if (!fault) continue;
      if (!isInOutage(member)) delete fault.isSiteWide;
      else {
        // The time until an evacuation starts anew once the site is back.
        this.#markedMs.delete(member);
        const isSiteDown = sites.stayingIn(sites.ofMembers[member]).every((at) => unwell.includes(at));
        if (fault.isEvacuating && isSiteDown && holders.has(member)) {
          fault.isEvacuating = false;
          map.isBalancing = true;
        }
        if (!fault.isEvacuating && isSure(member)) fault.isSiteWide = true;
      }
    }
  }

  /**
   * Whether warm versions may still need the member. A leaving member is removed once this is false, so only answers to probes
   * of the current epoch count: whoever gave one knew that the member is leaving, and will put no shard there. A member that
   * does not answer is needed until every staying member has said that no warm version lacks a shard. `draft` is the map of
   * the next epoch.
   */
  #mayHaveShards(draft: ClusterMap, member: number, isSure: boolean): boolean {
    const entry = draft.members[member];
    const said = this.healthOf(member)?.hasShards;
    if (isStaying(entry) || said) return said ?? entry.hasShards;
    const isCurrent = (at: number): boolean => this.#runs[at]?.epoch === draft.epoch - 1;
    if (said === false) return entry.hasShards && !isCurrent(member);
    const hasAll = (other: MemberEntry, at: number): boolean =>
      other.role === "removed" || (isCurrent(at) && !(this.healthOf(at)?.lacksShards ?? isStaying(other)));
    return entry.hasShards && !(isSure && draft.members.every(hasAll));
  }
}

/**
 * The sites in which more than half of the hosts are unwell, and those that have been so and of which no more than half are back.
 * Evacuating a host there would pile the site's groups on the few that are well, or send them to another site.
 */
function outagesOf(map: ClusterMap, sites: Sites, unwell: readonly number[], holders: Set<number>): Set<string> {
  const { members } = map;
  const isOut = (site: string): boolean => {
    const all = sites.membersOf(site);
    // A host that is on its way out counts only if the whole site is, and one that has been evacuated does not count.
    const kept = all.filter((at) => isStaying(members[at]) || (isKept(members[at]) && holders.has(at)));
    const hosts = kept.length > 0 ? kept : all.filter((at) => holders.has(at));
    const lead = 2 * hosts.filter((at) => unwell.includes(at)).length - hosts.length;
    return lead > 0 || (lead === 0 && hosts.some((at) => members[at].fault?.isSiteWide));
  };
  return new Set(sites.listed.length > 1 ? sites.listed.filter(isOut) : []);
}
