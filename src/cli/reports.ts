/** What the commands print for people. */
import type { DamagedFile, LostBlob } from "../../recovery/report.ts";
import type { MergeAnswer, RecoverAnswer, VerifyAnswer } from "../host/requests.ts";
import type { ExportAnswer } from "../transfer/export.ts";
import type { ImportAnswer } from "../transfer/importer.ts";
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

export function mergeLines(answer: MergeAnswer): string[] {
  const { merged, failed, dry_run: isDry } = answer;
  const needles = merged.reduce((sum, group) => sum + group.hot_needles, 0);
  const warm = merged.reduce((sum, group) => sum + group.warm_blobs, 0);
  const summary = `${counted(needles, "hot needle")} in ${counted(merged.length, "group")}`;
  return [
    ...(isDry ? merged.map(({ group, hot_needles: count }) => `group ${group}: ${counted(count, "hot needle")}`) : []),
    ...failed.map(({ group, error }) => `failed: ${group === undefined ? "tidying up" : `group ${group}`}: ${error}`),
    ...lostLines(answer),
    merged.length + failed.length === 0 ? "Nothing to merge." : `${isDry ? "Would merge" : "Merged"} ${summary}.`,
    ...(warm > 0 ? [`They have ${counted(warm, "warm blob")}.`] : []),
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

export function exportLines({
  exported,
  exported_bytes: bytes,
  seconds,
  failed,
  incomplete_file: file,
}: ExportAnswer): string[] {
  return [
    `Exported ${counted(exported, "blob")} (${formatBytes(bytes)}) in ${seconds.toFixed(1)} s: ${failed} failed.`,
    ...(file ? [`The earlier file is kept, and this one is ${file}.`] : []),
  ];
}
