/** What the commands print for people. */
import type { DamagedFile, LostBlob } from "../../recovery/report.ts";
import type { MergeAnswer, RecoverAnswer, VerifyAnswer } from "../host/operations.ts";
import type { Status } from "../host/status.ts";
import type { ImportAnswer } from "../import/import-folder.ts";
import { counted, formatBytes, quoted } from "./values.ts";

const LOST_REMEDY =
  "A lost blob answers 500 until it is written again or deleted. To give them all up: hayloft recover --accept-loss";

function lostLines({ lost, lost_count: count }: { lost: LostBlob[]; lost_count: number }, label = "lost"): string[] {
  const lines = lost.map((blob) => {
    if ("key" in blob)
      return `${label}: a blob of group ${blob.group} with the key ${blob.key}, whose name is lost too`;
    const what = blob.inner === undefined ? "" : `${blob.inner === "part" ? "a part" : `the ${blob.inner} record`} of `;
    return `${label}: ${what}${quoted(`${blob.bucket}/${blob.name}`)}${blob.alt === "" ? "" : ` alt ${quoted(blob.alt)}`}`;
  });
  return count > lost.length ? [...lines, `${label}: ${counted(count - lost.length, "more blob")}`] : lines;
}

/** Before a recovery has tried, a blob is only unreadable on this host. */
function damageLines(answer: VerifyAnswer, label = "unreadable here"): string[] {
  const line = (label: string) => (damaged: DamagedFile) => `${label}: ${damaged.file}: ${damaged.problem}`;
  return [...answer.damaged.map(line("damaged")), ...answer.gaps.map(line("gap")), ...lostLines(answer, label)];
}

function damageSummary({ damaged, lost_count: lost, gaps }: VerifyAnswer): string {
  const parts = [counted(damaged.length, "damaged file"), counted(lost, "unreadable blob")];
  return [...parts, ...(gaps.length > 0 ? [counted(gaps.length, "gap")] : [])].join(", ");
}

const STATE_MEANINGS = {
  ok: "all replicas agree",
  lagging: "a replica is behind and catching up; nothing is lost",
  unreachable: "a replica cannot be asked; the other two serve",
  refilling: "a replica has lost its copy and is refilling",
  damaged: "a replica has damage; if it stays, run hayloft recover on it",
  "no majority": "fewer than two replicas count, so requests get 503",
};
const MOST_NAMED_GROUPS = 12;

function clusterLines({ members = [], groups }: Status): string[] {
  const lines = members.map(({ url, zone, state, problem }) => {
    return `Member    ${url}${zone && zone !== url ? ` in ${zone}` : ""}: ${state}${problem ? `. ${problem}` : ""}`;
  });
  for (const [state, alike] of Map.groupBy(groups, (group) => group.state)) {
    if (!state) continue;
    const hosts = new Set(
      alike.flatMap(({ replicas = [] }) => replicas.filter((replica) => replica.state !== "ok").map(({ url }) => url)),
    );
    const numbers =
      alike
        .slice(0, MOST_NAMED_GROUPS)
        .map(({ group }) => group)
        .join(", ") + (alike.length > MOST_NAMED_GROUPS ? ", ..." : "");
    const where = state === "ok" ? "" : ` (${numbers} on ${[...hosts].join(", ")})`;
    lines.push(`Replicas  ${counted(alike.length, "group")} ${state}: ${STATE_MEANINGS[state]}${where}`);
  }
  return lines;
}

export function statusLines(status: Status): string[] {
  const merged = status.groups.filter((group) => group.version !== null).length;
  const aBlob = status.merged_blobs > 0 ? ` (${(status.index_bytes / status.merged_blobs).toFixed(1)} B a blob)` : "";
  const hot = `${counted(status.hot_blobs, "blob")} and ${counted(status.hot_deletes, "delete")}`;
  return [
    `Hot tier  ${hot}, ${formatBytes(status.volume_bytes)} in ${counted(status.volumes, "volume")}`,
    `Merged    ${counted(status.merged_blobs, "blob")}, ${formatBytes(status.merged_bytes)} in ${merged} of ${counted(status.groups.length, "group")}`,
    `Index     ${formatBytes(status.index_bytes)} of RAM${aBlob}`,
    `Disk      ${formatBytes(status.free_bytes)} free`,
    ...clusterLines(status),
    ...status.problems.map((problem) => `Problem   ${problem}`),
    status.problems.length > 0
      ? `Next: ${status.members?.some(({ problem }) => problem) ? "bring every member up" : "hayloft recover"}`
      : "No known damage. hayloft verify reads every byte.",
  ];
}

export function mergeLines(answer: MergeAnswer): string[] {
  const { merged, failed, dry_run: isDry } = answer;
  const needles = merged.reduce((sum, group) => sum + group.hot_needles, 0);
  const summary = `${counted(needles, "hot needle")} in ${counted(merged.length, "group")}`;
  return [
    ...(isDry ? merged.map(({ group, hot_needles: count }) => `group ${group}: ${counted(count, "hot needle")}`) : []),
    ...failed.map(({ group, error }) => `failed: ${group === undefined ? "compaction" : `group ${group}`}: ${error}`),
    ...lostLines(answer),
    merged.length + failed.length === 0 ? "Nothing to merge." : `${isDry ? "Would merge" : "Merged"} ${summary}.`,
    ...(answer.lost_count > 0 ? [LOST_REMEDY] : []),
  ];
}

export function verifyLines(answer: VerifyAnswer): string[] {
  const checked = `Checked ${formatBytes(answer.checked_bytes)}`;
  if (answer.ok) return [`${checked}: no damage.`];
  return [...damageLines(answer), `${checked}: ${damageSummary(answer)}. Next: hayloft recover`];
}

export function recoverLines(answer: RecoverAnswer): string[] {
  const { found, repairs, dry_run: isDry } = answer;
  const steps = [
    ...answer.unheard.map((reason) => `not heard: ${reason}`),
    ...repairs.map(({ description, error, fetched_bytes: bytes }) => {
      if (error) return `failed: ${description} ${error}`;
      return `${isDry ? "plan" : "done"}: ${description}${bytes > 0 ? ` Fetched ${formatBytes(bytes)}.` : ""}`;
    }),
  ];
  if (found.ok && repairs.length === 0)
    return [...steps, `Checked ${formatBytes(found.checked_bytes)}: nothing to recover.`];
  if (isDry) return [...damageLines(found), ...steps, `Found ${damageSummary(found)}. Nothing was changed.`];
  const fetched = `${counted(answer.fetched_bytes, "byte")} fetched`;
  if (answer.ok)
    return [...damageLines({ ...found, lost: [], lost_count: 0 }), ...steps, `The store is healthy (${fetched}).`];
  const mayResume = answer.unheard.length > 0 || repairs.some(({ error }) => error);
  return [
    ...steps,
    ...damageLines(answer, "lost"),
    `Left: ${damageSummary(answer)} (${fetched}).`,
    mayResume ? "Once the cause is mended, run it again: it resumes." : LOST_REMEDY,
  ];
}

export function importLines(answer: ImportAnswer): string[] {
  const others = [`${answer.unchanged} unchanged`, `${answer.skipped} skipped`, `${answer.failed} failed`];
  const imported = `${counted(answer.imported, "file")} (${formatBytes(answer.imported_bytes)})`;
  return [`Imported ${imported} in ${answer.seconds.toFixed(1)} s: ${others.join(", ")}.`];
}
