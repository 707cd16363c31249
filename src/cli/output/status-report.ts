/**
 * What `hayloft status` prints, in order: the verdict, its causes and next steps, the notices, the whole cluster, and the asked
 * host. A host of release 0.1.0 answers without a verdict, totals, notices or forecasts.
 */

import { durationText } from "../../background/trouble.ts";
import { CLOCK_TOLERANCE_MS } from "../../cluster/membership/cluster-time.ts";
import type { GroupStatus, Status } from "../../host/operations/status.ts";
import { counted, formatBytes, quoted } from "../settings/values.ts";
import { bucketLines } from "./bucket-report.ts";
import { table } from "./output.ts";
import { bySite, placeText, siteCells } from "./site-report.ts";

type Row = [label: string, text: string];

const MEANINGS = {
  healthy: "as far as is known, every blob can be read and has all its copies. hayloft verify reads every byte.",
  degraded: "reads and writes go on, but something needs attention.",
  failing: "some blobs cannot be read or written.",
};
const LOST_COPY = { unreachable: "does not answer", refilling: "is refilling", damaged: "has damage" };
const COPIES = ["none", "one", "two"];
const MOST_NAMED = 12;

/** The rows of one section. Only the first row has the label. */
function section(label: string, lines: string[]): Row[] {
  return lines.map((line, at) => [at === 0 ? label : "", line]);
}

function clipped(lines: string[]): string[] {
  const more = lines.length - MOST_NAMED;
  return more > 0 ? [...lines.slice(0, MOST_NAMED), `... and ${more} more: see --json`] : lines;
}

/** A command on a stopped member has only that member's files to go by. */
function isStoppedMember({ members = [] }: Status): boolean {
  return members.some(({ state }) => state === "unknown");
}

function verdictLine(status: Status): string {
  const { health } = status;
  if (!health) return "No verdict: this host runs release 0.1.0. Upgrade it, or ask a member that has been upgraded.";
  if (isStoppedMember(status)) return `${health}, by this stopped host's own files. The other members were not asked.`;
  return `${health}: ${MEANINGS[health]}`;
}

function totalRows(status: Status): Row[] {
  const { totals, members } = status;
  if (!totals || isStoppedMember(status)) return [];
  const space = `${formatBytes(totals.free_bytes)} free of ${formatBytes(totals.capacity_bytes)}`;
  const caveat = totals.complete ? "" : " (without what cannot be asked)";
  return [
    [
      members ? "Cluster" : "Total",
      `${counted(totals.blobs, "blob")}, ${formatBytes(totals.bytes)}; ${space}${caveat}`,
    ],
  ];
}

function diskLines({ disks }: Status): string[] {
  return table(
    disks.map(({ path, state, groups, free_bytes: free, capacity_bytes: capacity, reserve_bytes: reserve }) => [
      path,
      state === "ok" ? state : state.toUpperCase(),
      counted(groups, "group"),
      !["missing", "failed", "unused"].includes(state)
        ? `${formatBytes(free)} free of ${formatBytes(capacity)}, ${formatBytes(reserve)} in reserve`
        : "",
    ]),
  );
}

function clockText(offsetMs: number): string {
  if (Math.abs(offsetMs) <= CLOCK_TOLERANCE_MS) return "";
  return `clock ${durationText(offsetMs)} ${offsetMs > 0 ? "ahead" : "behind"}`;
}

function siteLines({ sites = [] }: Status): string[] {
  return table(
    sites.map((site) => [
      ...siteCells(site),
      site.state === "down" ? "" : `${formatBytes(site.free_bytes)} free of ${formatBytes(site.capacity_bytes)}`,
    ]),
  );
}

/** For each member of a site that is down, by its URL, the name of that site. */
function downSitesOf({ members = [], sites = [] }: Status): Map<string, string> {
  const down = sites.filter(({ state }) => state === "down");
  return new Map(members.flatMap(({ url, site }) => down.flatMap(({ name }) => (name === site ? [[url, name]] : []))));
}

function memberLines(status: Status): string[] {
  const { members = [] } = status;
  const down = downSitesOf(status);
  return table(
    bySite(members).map(
      ({ url, site, zone, state, mode = "active", groups, release, clock_offset_ms: offsetMs, problem = "" }) => [
        url,
        placeText({ url, site, zone }),
        ["self", "up", "unknown"].includes(state) ? state : state.toUpperCase(),
        mode === "active" ? "" : mode,
        groups === undefined ? "" : counted(groups, "group"),
        release ? `release ${release}` : "",
        clockText(offsetMs ?? 0),
        down.has(url) ? "" : problem,
      ],
    ),
  );
}

function directoryLines({ directory, groups }: Status): string[] {
  if (!directory) return [];
  const moving = groups.filter((group) => group.moving).length;
  const state =
    directory.reachable && directory.writable !== false
      ? `Pitchfork runs on ${directory.pitchfork ?? "no host yet"}`
      : `changes of membership wait: ${directory.problem ?? "etcd refuses changes"}`;
  return [`epoch ${directory.epoch}, ${counted(moving, "group")} moving; ${state}`];
}

/** Completes "3 groups: ...". Undefined if the replicas have not been asked. */
function replicationText({ state, replicas = [], moving }: GroupStatus, down: Map<string, string>): string | undefined {
  if (!state) return undefined;
  // The host that a group is moving to has no copy to lose yet.
  const holders = replicas.filter((replica) => replica.url !== moving?.to || replica.state === "ok");
  const faults = holders.flatMap(({ url, state: own }) =>
    own === "ok" || own === "lagging"
      ? []
      : [down.has(url) ? `the site ${down.get(url)} is down` : `${url} ${LOST_COPY[own]}`],
  );
  const copies = holders.length - faults.length;
  const causes = [...new Set(faults)].sort().join(", ");
  if (state === "no majority") return `no majority, so requests get 503: ${causes}`;
  if (copies < COPIES.length) return `serving with ${COPIES[copies]} of three copies: ${causes}`;
  if (moving) return "moving to another host, with all three copies in place";
  return state === "ok" ? "all three copies agree" : "three copies, and one is catching up on recent writes";
}

function replicaLines(status: Status): string[] {
  const [{ groups }, down] = [status, downSitesOf(status)];
  const lines = [...Map.groupBy(groups, (group) => replicationText(group, down))].flatMap(([text, alike]) => {
    if (!text) return [];
    const numbers = alike.slice(0, MOST_NAMED).map(({ group }) => group);
    const isPlain = alike.length === groups.length || alike[0].agree;
    const which = isPlain ? "" : ` (${numbers.join(", ")}${alike.length > MOST_NAMED ? ", ..." : ""})`;
    return [`${counted(alike.length, "group")}${which}: ${text}`];
  });
  return clipped(lines);
}

function warmLines(status: Status): string[] {
  const { warm_versions: versions, failure_domain: domain } = status;
  const alike = Map.groupBy(
    versions.toSorted((a, b) => a.spare_failures - b.spare_failures),
    ({
      code,
      shards,
      spare_failures: failures,
      outlives_zone: outlivesZone,
      outlives_site: outlivesSite,
      spans_sites: spansSites,
    }) => {
      const margin = failures < 0 ? "TOO FEW" : `can lose ${counted(failures, `more ${domain}`)}`;
      const lack = outlivesSite === false ? ", but NOT a site" : outlivesZone === false ? ", but NOT a zone" : "";
      return `of ${code}${spansSites ? " in each of 3 sites" : ""} with ${counted(shards, "shard")}: ${margin}${lack}`;
    },
  );
  const lines = Array.from(alike, ([state, own]) => `${counted(own.length, "version")} ${state}`);
  return versions.length > 0
    ? [
        `${counted(status.warm_blobs, "blob")}, ${formatBytes(status.warm_bytes)} in ${formatBytes(status.shard_bytes)} of shards`,
        ...lines,
      ]
    : [];
}

/** Such as "40%, about 3 minutes left, ". What is unknown is left out. */
function forecastText(percent: number | null | undefined, seconds: number | null | undefined): string {
  const share = typeof percent === "number" ? `${Math.floor(percent)}%, ` : "";
  return share + (typeof seconds === "number" ? `about ${durationText(Math.max(2, seconds) * 1000)} left, ` : "");
}

/** Every member's jobs. A migration has a line of its own. */
function jobLines({ jobs, members = [] }: Status): string[] {
  const others = members.filter(({ state }) => state !== "self");
  const all = [
    ...jobs.map((job) => ({ ...job, place: others.length > 0 ? " on this host" : "" })),
    ...others.flatMap(({ url, jobs: own = [] }) => own.map((job) => ({ ...job, place: ` on ${url}` }))),
  ];
  return all
    .filter(({ kind }) => kind !== "migration")
    .map(({ kind, subject, place, done_bytes: done, total_bytes: total, percent, seconds_left: seconds }) => {
      const bytes = formatBytes(done) + (total > 0 ? ` of ${formatBytes(total)}` : "");
      return `${kind}${subject && ` of ${subject}`}${place}: ${forecastText(percent, seconds)}${bytes}`;
    });
}

function migrationLines({ migrations }: Status): string[] {
  return migrations
    .filter(({ dir, state }) => dir !== "" || state === "running")
    .map(({ bucket, dir, state, moved, moved_bytes: bytes, at, percent, seconds_left: seconds }) => {
      const where = state === "done" ? "Done: the tree is no longer read" : at && `Now at ${quoted(at)}`;
      return `${bucket} from ${dir || "its old tree"}: ${state === "done" ? "" : forecastText(percent, seconds)}${counted(moved, "file")} (${formatBytes(bytes)}) moved. ${where}`;
    });
}

function hostRows(status: Status): Row[] {
  const { groups, release, format, members = [], replication_factor: factor } = status;
  const url = members.find(({ state }) => state === "self")?.url;
  const merged = groups.filter((group) => group.version !== null).length;
  const indexed = status.merged_blobs + status.warm_blobs;
  const aBlob = indexed > 0 ? ` (${(status.index_bytes / indexed).toFixed(1)} B per blob)` : "";
  const hot = `${counted(status.hot_blobs, "blob")} and ${counted(status.hot_deletes, "delete")}`;
  return [
    ["This host", [url, release ? `release ${release}, format ${format}` : "release 0.1.0"].filter(Boolean).join(", ")],
    ["Hot tier", `${hot}, ${formatBytes(status.volume_bytes)} in ${counted(status.volumes, "volume")}`],
    [
      "Merged",
      `${counted(status.merged_blobs, "blob")}, ${formatBytes(status.merged_bytes)} in ${merged} of ${counted(groups.length, "group")}`,
    ],
    ...section("Warm", warmLines(status)),
    ...section("Stored", factor === null ? [] : [`${factor.toFixed(2)} times, with all copies and shards`]),
    ["Index", `${formatBytes(status.index_bytes)} of RAM${aBlob}`],
    ...section("Disks", diskLines(status)),
  ];
}

export function statusLines(status: Status): string[] {
  const paragraphs: Row[][] = [
    [
      ...section("Problems", clipped(status.problems)),
      ...section("Next", clipped(status.next)),
      ...section("Notices", clipped(status.notices ?? [])),
    ],
    [
      ...totalRows(status),
      ...section("Buckets", isStoppedMember(status) ? [] : bucketLines(status, MOST_NAMED)),
      ...section("Sites", siteLines(status)),
      ...section("Can lose", status.can_lose?.text ?? []),
      ...section("Members", memberLines(status)),
      ...section("Directory", directoryLines(status)),
      ...section("Replicas", replicaLines(status)),
      ...section("Moving in", migrationLines(status)),
      ...section("Running", clipped(jobLines(status))),
    ],
    hostRows(status),
  ];
  const rows = paragraphs.flatMap((own): Row[] => (own.length > 0 ? [["", ""], ...own] : []));
  return [verdictLine(status), ...table(rows)];
}
