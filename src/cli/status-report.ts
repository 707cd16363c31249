import type { Status } from "../host/status.ts";
import { table } from "./output.ts";
import { counted, formatBytes, quoted } from "./values.ts";

type Row = [label: string, text: string];

const STATE_MEANINGS = {
  ok: "all replicas agree",
  lagging: "a replica is behind and catching up; nothing is lost",
  unreachable: "a replica cannot be asked; the other two serve",
  refilling: "a replica has lost its copy and is refilling",
  damaged: "a replica has damage; if it stays, run hayloft recover on it",
  "no majority": "fewer than two replicas count, so requests get 503",
};
const MOST_NAMED = 12;

/** The label stands only on the first line. */
function section(label: string, lines: string[]): Row[] {
  return lines.map((line, at) => [at === 0 ? label : "", line]);
}

function diskLines({ disks }: Status): string[] {
  return table(
    disks.map(({ path, state, groups, free_bytes: free, capacity_bytes: capacity, reserve_bytes: reserve }) => [
      path,
      state === "ok" ? state : state.toUpperCase(),
      counted(groups, "group"),
      state === "ok" || state === "full"
        ? `${formatBytes(free)} free of ${formatBytes(capacity)}, ${formatBytes(reserve)} in reserve`
        : "",
    ]),
  );
}

function memberLines({ members = [] }: Status): string[] {
  return table(
    members.map(({ url, zone, state, mode = "active", groups, problem = "" }) => [
      url,
      zone && zone !== url ? `in ${zone}` : "",
      state,
      mode === "active" ? "" : mode,
      groups === undefined ? "" : counted(groups, "group"),
      problem,
    ]),
  );
}

function directoryLines({ directory, groups }: Status): string[] {
  if (!directory) return [];
  const moving = groups.filter((group) => group.moving).length;
  const state = directory.reachable
    ? `Pitchfork runs on ${directory.pitchfork ?? "no host yet"}`
    : `changes of membership wait: ${directory.problem}`;
  return [`epoch ${directory.epoch}, ${counted(moving, "group")} moving; ${state}`];
}

function replicaLines({ groups }: Status): string[] {
  return [...Map.groupBy(groups, (group) => group.state)].flatMap(([state, alike]) => {
    if (!state) return [];
    const hosts = new Set(
      alike.flatMap(({ replicas = [] }) => replicas.filter((replica) => replica.state !== "ok").map(({ url }) => url)),
    );
    const numbers =
      alike
        .slice(0, MOST_NAMED)
        .map(({ group }) => group)
        .join(", ") + (alike.length > MOST_NAMED ? ", ..." : "");
    const where = state === "ok" ? "" : ` (${numbers} on ${[...hosts].join(", ")})`;
    return [`${counted(alike.length, "group")} ${state}: ${STATE_MEANINGS[state]}${where}`];
  });
}

function warmLines(status: Status): string[] {
  const { warm_versions: versions, failure_domain: domain } = status;
  const alike = Map.groupBy(
    versions.toSorted((a, b) => a.spare_failures - b.spare_failures),
    ({ code, shards, spare_failures: failures }) => {
      const margin = failures < 0 ? "TOO FEW" : `can lose ${counted(failures, `more ${domain}`)}`;
      return `of ${code} with ${counted(shards, "shard")}: ${margin}`;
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

function jobLines({ jobs }: Status): string[] {
  return jobs.map(({ kind, subject, done_bytes: done, total_bytes: total }) => {
    const share = total > 0 ? ` of ${formatBytes(total)} (${Math.floor((100 * done) / total)}%)` : "";
    return `${kind}${subject && ` of ${subject}`}: ${formatBytes(done)}${share}`;
  });
}

function durationText(seconds: number): string {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 2 * 3600) return `${Math.round(seconds / 60)} min`;
  return seconds < 2 * 86_400 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** Such as "40%, about 3 min left, ". What is unknown is left out. */
function forecastText(percent: number | null | undefined, seconds: number | null | undefined): string {
  const share = typeof percent === "number" ? `${Math.floor(percent)}%, ` : "";
  return share + (typeof seconds === "number" ? `about ${durationText(seconds)} left, ` : "");
}

function migrationLines({ migrations }: Status): string[] {
  return migrations
    .filter(({ dir, state }) => dir !== "" || state === "running")
    .map(({ bucket, dir, state, moved, moved_bytes: bytes, at, percent, seconds_left: seconds }) => {
      const where = state === "done" ? "Done: the tree is no longer read" : at && `Now at ${quoted(at)}`;
      return `${bucket} from ${dir || "its old tree"}: ${state === "done" ? "" : forecastText(percent, seconds)}${counted(moved, "file")} (${formatBytes(bytes)}) moved. ${where}`;
    });
}

export function statusLines(status: Status): string[] {
  const { problems, next, groups } = status;
  const merged = groups.filter((group) => group.version !== null).length;
  const indexed = status.merged_blobs + status.warm_blobs;
  const aBlob = indexed > 0 ? ` (${(status.index_bytes / indexed).toFixed(1)} B a blob)` : "";
  const hot = `${counted(status.hot_blobs, "blob")} and ${counted(status.hot_deletes, "delete")}`;
  const more = problems.length > MOST_NAMED ? [`... and ${problems.length - MOST_NAMED} more: see --json`] : [];
  const rows: Row[] = [
    ["Hot tier", `${hot}, ${formatBytes(status.volume_bytes)} in ${counted(status.volumes, "volume")}`],
    [
      "Merged",
      `${counted(status.merged_blobs, "blob")}, ${formatBytes(status.merged_bytes)} in ${merged} of ${counted(groups.length, "group")}`,
    ],
    ...section("Warm", warmLines(status)),
    ...section(
      "Stored",
      status.replication_factor === null
        ? []
        : [`${status.replication_factor.toFixed(2)} times, with all copies and shards`],
    ),
    ["Index", `${formatBytes(status.index_bytes)} of RAM${aBlob}`],
    ...section("Disks", diskLines(status)),
    ...section("Members", memberLines(status)),
    ...section("Directory", directoryLines(status)),
    ...section("Replicas", replicaLines(status)),
    ...section("Moving in", migrationLines(status)),
    ...section("Running", jobLines(status)),
    ["", ""],
    ...section("Problems", [...problems.slice(0, MOST_NAMED), ...more]),
    ...section("Next", next),
  ];
  return [...table(rows), ...(problems.length === 0 ? ["No known damage. hayloft verify reads every byte."] : [])];
}
