/** `hayloft inspect`, and the text that it prints for a blob, a volume or a version. */

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import {
  type BlobInspection,
  inspectPath,
  type NeedleInfo,
  type VersionInspection,
  type VolumeInspection,
} from "../../host/operations/inspect.ts";
import { report, table } from "../output/output.ts";
import type { Settings } from "../settings/flags.ts";
import { UsageError } from "../settings/usage-error.ts";
import { counted, formatBytes, quoted } from "../settings/values.ts";
import { withTarget } from "../target/target.ts";

const DEFAULT_LIMIT = 20;

export async function runInspectCommand(settings: Settings, [what]: string[]): Promise<number> {
  const { alt = "", limit = DEFAULT_LIMIT } = settings;
  if (settings.bucket === undefined && existsSync(what)) {
    const found = await inspectPath(resolve(what), limit);
    return report(
      settings,
      found,
      (own) => (own.type === "volume" ? volumeLines(own) : versionLines(own)),
      found.counts.damaged === 0,
    );
  }
  const [, bucket, name] = settings.bucket
    ? ["", settings.bucket, what]
    : (/^([a-z0-9.-]{3,63})\/(.+)$/s.exec(what) ?? []);
  if (!bucket || !name || !(settings.server || settings.data))
    throw new UsageError(`There is no file ${what}. For a blob, give BUCKET/NAME with --server or --data.`);
  const found = await withTarget(settings, "read", ({ operations }) => operations.inspect({ bucket, name, alt }));
  return report(settings, found, blobLines, found.places[0]?.state === "live");
}

function nameText({ bucket, name, alt }: Pick<NeedleInfo, "bucket" | "name" | "alt">): string {
  return quoted(`${bucket}/${name}`) + (alt === "" ? "" : ` alt ${quoted(alt)}`);
}

function blobLines(blob: BlobInspection): string[] {
  const places = blob.places.flatMap(({ tier, state, file, offset, bytes, needle, problem }) => [
    [{ hot: "Hot", merged: "Merged", warm: "Warm" }[tier], `${state}: ${file}, ${counted(bytes, "byte")} at ${offset}`],
    ...(needle
      ? [
          [
            "",
            `${needle.kind} of ${formatBytes(needle.size)}, ETag ${needle.etag}, written ${needle.modified}${needle.expires ? `, expires ${needle.expires}` : ""}`,
          ],
        ]
      : []),
    ...(problem ? [["", problem]] : []),
  ]);
  return table([
    ["Blob", nameText(blob)],
    ["Key", `${blob.key}, in group ${blob.group} on ${blob.disk}`],
    ...(blob.replicas ? [["Replicas", blob.replicas.join(", ")]] : []),
    ...(places.length > 0 ? places : [["Absent", "This host has no needle of it."]]),
  ]);
}

function needleLines(needles: (NeedleInfo & { offset?: number; fault?: string })[], all: number): string[] {
  const rows = needles.map((needle) => [
    ...(needle.offset === undefined ? [] : [`at ${needle.offset}`]),
    needle.modified,
    needle.kind + (needle.fault ? ` (${needle.fault === "hollow" ? "hollow" : "damaged"})` : ""),
    formatBytes(needle.size),
    nameText(needle),
  ]);
  return [
    "",
    ...table(rows),
    ...(all > needles.length ? [`... and ${counted(all - needles.length, "more needle")}: see --limit`] : []),
  ];
}

function volumeLines({ number, lane, bytes, counts, needles }: VolumeInspection): string[] {
  const kinds = `${counted(counts.deletes, "delete")}, ${counts.hollow} hollow, ${counts.damaged} damaged`;
  return [
    `Volume ${number} of lane ${lane}: ${formatBytes(bytes)}, ${counted(counts.needles, "needle")} (${kinds})`,
    ...needleLines(needles, counts.needles),
  ];
}

function versionLines({ version, group, cut, counts, alignment, runs, files, needles }: VersionInspection): string[] {
  return [
    `Version ${version} of group ${group}: ${counted(counts.blobs, "blob")} in ${counted(counts.needles, "needle")}, ${counts.damaged} carried damaged`,
    `Cut ${cut}, alignment ${alignment}`,
    "",
    ...(runs.length > 1 ? runs : []).map(
      (run) => `Run up to ${run.cut}: ${counted(run.needles, "needle")}, ${formatBytes(run.bytes)}`,
    ),
    ...table(files.map(({ name, bytes, sha1 }) => [name, formatBytes(bytes), sha1])),
    ...needleLines(needles, counts.needles),
  ];
}
