/** Formats the answers of merge, verify, recover, import and export as text for people. */

import type { DamagedFile, LostBlob } from "../../../recovery/check/report.ts";
import type {
  DiskLoss,
  GivenUp,
  MergeAnswer,
  PlannedCooling,
  RecoverAnswer,
  UpgradeAnswer,
  VerifyAnswer,
} from "../../host/operations/requests.ts";
import type { ExportAnswer } from "../../transfer/export.ts";
import type { ImportAnswer } from "../../transfer/importer.ts";
import { counted, formatBytes, quoted } from "../settings/values.ts";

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

function diskLossText({ percent, blobs, groups }: DiskLoss): string {
  const count = blobs === null ? "" : `roughly ${counted(blobs, "blob")}, `;
  return `about ${percent}% of the blobs (${count}in ${counted(groups, "group")})`;
}

/** A count of zero is left out, because a gap or a lost disk hides blobs that nobody can count. */
function damageSummary({ damaged, lost_count: lost, gaps, on_lost_disks: loss }: VerifyAnswer): string {
  const diskCount = gaps.filter(({ file, disk }) => file === disk).length;
  const parts = [
    damaged.length > 0 && counted(damaged.length, "damaged file"),
    lost > 0 && counted(lost, "unreadable blob"),
    gaps.length > diskCount && `${counted(gaps.length - diskCount, "gap")} with an unknown number of blobs`,
    diskCount > 0 && `${counted(diskCount, "lost disk")}${loss ? ` with ${diskLossText(loss)}` : ""}`,
  ];
  return parts.filter(Boolean).join(", ") || "no damage";
}

/** Says what was checked. A host of release 0.1.0 does not send `scope`. */
function checkedText({ checked_bytes: bytes, scope }: VerifyAnswer): string {
  const group = typeof scope?.group === "number" ? ` of group ${scope.group}` : "";
  return `Checked ${formatBytes(bytes)}${group}${scope?.member ? " on this host" : ""}`;
}

function scopeLines({ scope }: VerifyAnswer): string[] {
  return scope?.member ? ["Other members were not checked. hayloft status judges the whole cluster."] : [];
}

function coolingLines(cooling: readonly PlannedCooling[]): string[] {
  return [...Map.groupBy(cooling, ({ code }) => code)].flatMap(([code, own]) => {
    const sum = (field: "blobs" | "bytes" | "rewrites" | "rewritten_bytes"): number =>
      own.reduce((total, group) => total + group[field], 0);
    const steps = [
      sum("blobs") > 0 && `cool about ${counted(sum("blobs"), "blob")} (${formatBytes(sum("bytes"))})`,
      sum("blobs") === 0 && sum("bytes") > 0 && `cool about ${formatBytes(sum("bytes"))} of large blobs`,
      sum("rewrites") > 0 &&
        `rewrite ${counted(sum("rewrites"), "warm version")} (${formatBytes(sum("rewritten_bytes"))})`,
    ];
    const plan = `${steps.filter(Boolean).join(" and ")} in ${counted(own.length, "group")} with the code ${code}`;
    return own[0].refusal ? `Would try to ${plan}, and be refused: ${own[0].refusal}` : `Would ${plan}.`;
  });
}

function planLines({ merged, cooling = [] }: MergeAnswer): string[] {
  const byGroup = new Map(cooling.filter(({ refusal }) => !refusal).map((each) => [each.group, each]));
  return merged.map(({ group, hot_needles: needles }) => {
    const { blobs = 0, rewrites = 0 } = byGroup.get(group) ?? {};
    const steps = [
      counted(needles, "hot needle"),
      blobs > 0 && `about ${counted(blobs, "blob")} to cool`,
      rewrites > 0 && `${counted(rewrites, "warm version")} to rewrite`,
    ];
    return `group ${group}: ${steps.filter(Boolean).join(", ")}`;
  });
}

export function mergeLines(answer: MergeAnswer): string[] {
  const { merged, failed, cooling = [], dry_run: isDry } = answer;
  const needles = merged.reduce((sum, group) => sum + group.hot_needles, 0);
  const warm = merged.reduce((sum, group) => sum + group.warm_blobs, 0);
  const summary = `${needles > 0 ? `${counted(needles, "hot needle")} in ` : ""}${counted(merged.length, "group")}`;
  const isIdle = merged.length + failed.length + cooling.length === 0;
  return [
    ...(isDry ? planLines(answer) : []),
    ...failed.map(
      ({ group, error }) =>
        `${isDry ? "would fail" : "failed"}: ${group === undefined ? "tidying up" : `group ${group}`}: ${error}`,
    ),
    ...lostLines(answer),
    isIdle ? "Nothing to merge." : `${isDry ? "Would merge" : "Merged"} ${summary}.`,
    ...(warm > 0 ? [`They have ${counted(warm, "warm blob")}.`] : []),
    ...coolingLines(cooling),
    ...(answer.lost_count > 0 ? [LOST_REMEDY] : []),
  ];
}

export function verifyLines(answer: VerifyAnswer): string[] {
  const summary = `${checkedText(answer)}: ${damageSummary(answer)}.`;
  return [...damageLines(answer), answer.ok ? summary : `${summary} Next: hayloft recover`, ...scopeLines(answer)];
}

function givenUpLines(givenUp: GivenUp | null | undefined, isDry: boolean): string[] {
  if (!givenUp) return [];
  const { lost_count: count, gaps, disk, is_upper_bound: isUpperBound } = givenUp;
  const verb = isDry ? "Would give up" : "Gave up";
  const unless = isUpperBound ? ", except those that a repair saves" : "";
  return [
    ...(isDry ? [] : lostLines(givenUp, "given up")),
    ...(count > 0 ? [`${verb} ${isUpperBound ? "at most " : ""}${counted(count, "blob")}.`] : []),
    ...(gaps.length > 0 ? [`${verb} an unknown number of blobs in ${counted(gaps.length, "gap")}${unless}.`] : []),
    ...(disk
      ? [`${verb} ${diskLossText(disk)} with the disk. Any large blob that had a piece on it is lost as well.`]
      : []),
  ];
}

function remedyOf({ unheard, repairs, damaged, lost_count: lostCount, gaps, scope }: RecoverAnswer): string {
  if (unheard.length + damaged.length + lostCount + gaps.length === 0)
    return "A step failed, although no damage is left. Run hayloft recover again to see whether that step is still needed.";
  if (unheard.length > 0 || repairs.some(({ error }) => error))
    return "Once the cause is fixed, run it again: it resumes.";
  const lostDisk = gaps.find(({ file, disk }) => file === disk)?.disk;
  if (lostDisk === undefined) return LOST_REMEDY;
  const forget = `hayloft recover --forget-disk ${lostDisk}${scope?.member ? "" : " --accept-loss"}`;
  return `Mount ${lostDisk} and restart. If it is gone for good: ${forget}`;
}

export function recoverLines(answer: RecoverAnswer): string[] {
  const { found, repairs, scope, dry_run: isDry } = answer;
  const steps = [
    ...answer.unheard.map((reason) => `not heard: ${reason}`),
    ...repairs.map(({ description, error, fetched_bytes: bytes }) => {
      if (error) return `failed: ${description} ${error}`;
      return `${isDry ? "plan" : "done"}: ${description}${bytes > 0 ? ` Fetched ${formatBytes(bytes)}.` : ""}`;
    }),
    ...givenUpLines(answer.given_up, isDry),
  ];
  if (found.ok && repairs.length === 0)
    return [...steps, `${checkedText(found)}: nothing to recover.`, ...scopeLines(answer)];
  if (isDry) return [...damageLines(found), ...steps, `Found ${damageSummary(found)}. Nothing was changed.`];
  const fetched = `${counted(answer.fetched_bytes, "byte")} fetched`;
  // A host that was not heard may have what this one cannot read.
  const left = answer.unheard.length > 0 ? damageLines(answer) : damageLines(answer, "lost");
  if (!answer.ok) return [...steps, ...left, `Left: ${damageSummary(answer)} (${fetched}).`, remedyOf(answer)];

  const isWholeStore = scope?.member === false && scope.group === null;
  let outcome = isWholeStore ? "The store is healthy" : `${checkedText(answer)}: no damage is left`;
  if (answer.given_up) outcome = `${checkedText(answer)}: no damage in what remains`;
  return [
    ...damageLines({ ...found, lost: [], lost_count: 0 }),
    ...steps,
    `${outcome} (${fetched}).`,
    ...scopeLines(answer),
  ];
}

export function upgradeLines({ dry_run: isDry, format, hosts }: UpgradeAnswer): string[] {
  const behind = hosts.filter(({ format_before: before }) => before < format);
  if (behind.length === 0) return [`The ${hosts[0].url ? "cluster" : "store"} is in format ${format} already.`];
  return [
    ...behind.map(
      ({ url, format_before: before }) =>
        `${isDry ? "Would move" : "Moved"} ${url ?? "the store"} from format ${before} to format ${format}.`,
    ),
    isDry
      ? "Nothing was changed."
      : "Older releases now refuse the data. Its files are rewritten as merges come to them.",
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
