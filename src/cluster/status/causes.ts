/**
 * Lists everything that keeps a cluster from being healthy, from the members' answers. If there is no cause, every blob is
 * readable and on all three replicas, except for the writes of the last few seconds and for damage that no read or scrub has
 * met yet. A member that cannot be asked is a cause too.
 */

import { RefusedError } from "../../../engine/errors.ts";
import { timeMsOf } from "../../../engine/needle/stamp.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import { durationText, type Trouble } from "../../background/trouble.ts";
import { type WarmVersionStatus, warmTroublesOf } from "../../health/warm-status.ts";
import { CLOCK_TOLERANCE_MS } from "../membership/cluster-time.ts";
import { BEHIND_MS } from "../node/missed-writes.ts";
import { isStalled } from "../node/node.ts";
import { bestOf, type GroupAgreement } from "./agreement.ts";
import type { Census } from "./census.ts";
import type { Observed } from "./observed.ts";
import { siteCauses } from "./site-causes.ts";
import { lacksOnePart, type SiteSummary } from "./site-status.ts";

export const BRING_UP = "Bring every member up.";

export function causesOf(
  member: Observed,
  census: Census,
  groups: readonly GroupAgreement[],
  sites: readonly SiteSummary[],
): Trouble[] {
  const { map, inUse } = member.membership;
  const down = sites.filter(({ state }) => state === "down");
  const isInDownSite = (at: number): boolean => down.some(({ name }) => name === map.members[at].site);
  // A site that is down explains why warm versions lack its part.
  const isAwaited = down.some(({ leaving }) => !leaving);
  const { halved = [], weak = [] } = Object.groupBy(weakVersionsIn(member, census), (version) =>
    isAwaited && lacksOnePart(version) ? "halved" : "weak",
  );
  return [
    ...groupCauses(member, census, groups),
    ...siteCauses(map, sites, halved.length),
    ...inUse.flatMap((at) => (isInDownSite(at) ? [] : memberCauses(member, at, census))),
    ...inUse.flatMap((at) => replicaCauses(member, at, census, groups)),
    ...reportedCauses(member, census),
    ...warmTroublesOf(member.store, weak),
    ...notices(member, groups),
  ];
}

function groupCauses({ membership }: Observed, { summaries }: Census, groups: readonly GroupAgreement[]): Trouble[] {
  const { replicaSets } = membership;
  const counts = { short: 0, closed: 0, lossy: 0 };
  for (const [group, { state }] of groups.entries()) {
    const filled = (at: number) => (summaries[at]?.get(group)?.isFilled ? summaries[at].get(group) : undefined);
    if (state === "no majority") counts.short++;
    else if (!replicaSets.isQuorum(group, (at) => filled(at) !== undefined && !filled(at)?.refusesWrites))
      counts.closed++;
    if (state !== "no majority" && replicaSets.voters[group].every((at) => filled(at)?.hasLosses ?? !filled(at)))
      counts.lossy++;
  }
  const failing = (count: number, what: string, next: string): Trouble[] =>
    count > 0 ? [{ problem: `Groups ${what}: ${count}.`, next, severity: "failing" }] : [];
  return [
    ...failing(counts.short, "with no majority, which answer 503", BRING_UP),
    ...failing(
      counts.closed,
      "that refuse writes, as too few of their replicas' disks take them",
      "Free space on those disks, or repair them.",
    ),
    ...failing(
      counts.lossy,
      "with unreadable blobs on every replica that answers",
      "Run hayloft recover, which names the blobs that cannot be saved.",
    ),
  ];
}

/** The problems of one member as a host, whichever groups it holds. */
function memberCauses(member: Observed, at: number, { failures, reports }: Census): Trouble[] {
  const { membership, remotes, time } = member;
  const { url, role, fault } = membership.map.members[at];
  const [failure, report] = [failures[at], reports[at]];
  const causes: Trouble[] = [];
  const add = (problem: string, next: string): number => causes.push({ problem, next });
  if (failure instanceof RefusedError) add(failure.message, "Give every member the same token, member list and shape.");
  else if (failure && remotes[at]?.problem) {
    const held = membership.map.replicas.filter((own) => own.includes(at)).length;
    const mayRemove = membership.map.epoch > 0 && membership.inUse.length > REPLICAS;
    const replace = mayRemove ? `hayloft cluster remove ${url}` : "start an empty host with its URL";
    add(
      `${url} is down. Groups that lack their copy there: ${held}.`,
      `Start ${url}. If it is gone for good: ${replace}`,
    );
  } else if (failure) add(`${url} cannot report its state: ${failure.message}`, `See the log of ${url}.`);
  else if (!report && membership.releases.speaks(at, 2)) add(`${url} is starting.`, "Ask again in a moment.");
  else if (remotes[at] && member.time.offsetMsOf(at) === undefined)
    add(`The clock of ${url} has not been read lately.`, "Ask again in a moment.");
  else if (!report && isStalled(member, at))
    add(`${url} has a disk that does not finish a sync.`, `Check the disks of ${url}.`);
  else if (!report && remotes[at]?.diskProblem) add(`${url}: ${remotes[at].diskProblem}`, `Check the disks of ${url}.`);
  else if (fault)
    add(
      `${url} is marked as failing, and gets no new blobs: ${fault.reason}`,
      "The mark goes by itself once the host is well.",
    );

  if (role === "read-only")
    add(`${url} is read-only, so new blobs lack their copy there.`, `Run hayloft cluster activate ${url}`);
  const offsetMs = time.offsetMsOf(at === membership.self ? undefined : at) ?? 0;
  if (Math.abs(offsetMs) > CLOCK_TOLERANCE_MS) {
    const effect = membership.releases.speaks(at, 2)
      ? ""
      : " Its release goes by that clock, and may destroy blobs early.";
    const doubt = time.isAgreed ? "" : " No majority of the clocks agrees, so that time is a guess.";
    add(
      `The clock of ${url} is ${durationText(offsetMs)} ${offsetMs > 0 ? "ahead of" : "behind"} the cluster's time.${effect}${doubt}`,
      `Set the clock of ${url} right.`,
    );
  }
  const witnesses = (field: "unheard" | "slow"): string =>
    membership.inUse
      .flatMap((other) => (reports[other]?.[field].includes(at) ? [membership.map.members[other].url] : []))
      .join(", ");
  if (!failure && witnesses("unheard"))
    add(`${url} cannot be reached from ${witnesses("unheard")}.`, "Check the network between the members.");
  else if (!failure && !isStalled(member, at) && witnesses("slow"))
    add(
      `${url} leaves writes from ${witnesses("slow")} unanswered for seconds.`,
      `Check the disks and the network of ${url}.`,
    );
  return causes;
}

/** The problems of one member's replicas. */
function replicaCauses(
  member: Observed,
  at: number,
  { summaries, reports }: Census,
  groups: readonly GroupAgreement[],
): Trouble[] {
  const { membership, store } = member;
  const { url, role } = membership.map.members[at];
  if (!summaries[at]) return [];
  const missed = new Set(reports.flatMap((report) => report?.missed[at] ?? []));
  const suspected = missed.union(new Set(reports[at]?.uncompared));
  const isBehind = (group: number): boolean => {
    if (!membership.map.replicas[group].includes(at)) return false;
    if (suspected.has(group) || reports[at]) return suspected.has(group);
    // A host of protocol 1 does not say what it has compared. A difference that is seconds old is no write in flight.
    const [own, best] = [summaries[at]?.get(group), bestOf(membership, group, summaries)];
    if (!own || !best || own.highest >= best.highest || own.cut !== best.cut) return false;
    return store.time.nowMs() - timeMsOf(best.highest) > BEHIND_MS;
  };
  const counts = { ok: 0, unreachable: 0, refilling: 0, damaged: 0, lagging: 0 };
  for (const [group, { replicas }] of groups.entries()) {
    const shown = replicas[membership.replicas[group].indexOf(at)]?.state;
    // The replica that the others are compared with has the newest write, but may have missed an earlier one.
    const isBestButShort = shown === "ok" && missed.has(group) && replicas.some(({ state }) => state === "lagging");
    const state = isBestButShort ? "lagging" : shown;
    const isHeld = membership.map.replicas[group].includes(at);
    if (state && isHeld && (state !== "lagging" || (role !== "read-only" && isBehind(group)))) counts[state]++;
  }
  const cause = (count: number, what: string, next: string): Trouble[] =>
    count > 0 ? [{ problem: `Groups that ${url} ${what}: ${count}.`, next }] : [];
  return [
    ...cause(counts.refilling, "has lost, and is refilling", "Keep the other members running until the refill ends."),
    ...cause(
      counts.damaged,
      "has damaged",
      `Damage is repaired from the other replicas. If it stays, run hayloft recover on ${url}.`,
    ),
    ...cause(
      counts.lagging,
      "has missed writes in, and is catching up on",
      "Keep the other members running until it has caught up.",
    ),
    ...cause(counts.unreachable, "cannot speak for yet", "Ask again in a moment."),
  ];
}

/** What several hosts say in the same words, such as that etcd is down, is given once. */
function reportedCauses({ membership }: Observed, { reports }: Census): Trouble[] {
  const all = membership.inUse.flatMap((at) =>
    (reports[at]?.troubles ?? []).map((trouble) => ({ trouble, url: membership.map.members[at].url })),
  );
  return Array.from(Map.groupBy(all, ({ trouble }) => trouble.problem).values(), (alike) => {
    const [{ trouble }] = alike;
    const urls = new Set(alike.map(({ url }) => url));
    return {
      ...trouble,
      problem: `${urls.size === membership.inUse.length ? "Every member" : [...urls].join(", ")}: ${trouble.problem}`,
    };
  });
}

/** A replica that lags may still know a warm version that has been rewritten, so each group is judged by one that does not. */
export function weakVersionsIn({ store, membership }: Observed, { summaries, reports }: Census): WarmVersionStatus[] {
  const judges = store.groups.map(({ number }) => {
    const cut = bestOf(membership, number, summaries)?.cut;
    return membership.replicas[number].find((at) => reports[at] && summaries[at]?.get(number)?.cut === cut);
  });
  return reports.flatMap((report, at) => report?.weakVersions.filter(({ group }) => judges[group] === at) ?? []);
}

function notices({ membership }: Observed, groups: readonly GroupAgreement[]): Trouble[] {
  const old = membership.inUse.filter((at) => membership.releases.of(at) && !membership.releases.speaks(at, 2));
  const moving = groups.filter((group) => group.moving).length;
  const behind = membership.inUse.filter((at) => membership.releases.of(at)?.format === 1);
  const isMixed =
    old.length === 0 && behind.length > 0 && membership.inUse.some((at) => membership.releases.of(at)?.format === 2);
  const texts = [
    isMixed &&
      `Merges write format 1, because these members' stores have it: ${behind.map((at) => membership.map.members[at].url).join(", ")}. To change that for good, run hayloft upgrade.`,
    old.length > 0 &&
      `Members on an older release, which report only part of their troubles: ${old.map((at) => membership.map.members[at].url).join(", ")}. Until they are upgraded, conditional writes need their group's leader.`,
    moving > 0 && `Groups on their way to another host, with all their copies in place meanwhile: ${moving}.`,
  ];
  return texts.flatMap((problem) => (problem ? [{ problem, next: "", severity: "notice" }] : []));
}
