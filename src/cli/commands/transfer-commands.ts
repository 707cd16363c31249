/** `hayloft import` and `hayloft export`. */

import { createReadStream, existsSync, type Stats, statSync } from "node:fs";
import { toDiskError } from "../../../engine/disk/real-disk.ts";
import { StoreError } from "../../../engine/errors.ts";
import type { Omission } from "../../transfer/entries/entry.ts";
import { exportTo } from "../../transfer/export.ts";
import { importFolder } from "../../transfer/import-folder.ts";
import { importTar } from "../../transfer/import-tar.ts";
import { WINDOW_LOG } from "../../transfer/tar/decompress.ts";
import { ProgressBar, printNotice, report } from "../output/output.ts";
import { exportLines, importLines } from "../output/reports.ts";
import type { Settings } from "../settings/flags.ts";
import { UsageError } from "../settings/usage-error.ts";
import { formatBytes, quoted } from "../settings/values.ts";
import { withTarget } from "../target/target.ts";

function onOmission({ path, reason, failed }: Omission): void {
  printNotice(`${failed ? "failed" : "skipped"}: ${quoted(path)}: ${quoted(reason).slice(1, -1)}`);
}

function bucketIn({ bucket }: Settings): string {
  if (!bucket) throw new UsageError("Say which bucket: --bucket NAME.");
  return bucket;
}

function statsOf(source: string): Stats {
  try {
    return statSync(source);
  } catch (error) {
    throw new UsageError(
      `Cannot import ${source}: it cannot be found or read (${(error as NodeJS.ErrnoException).code}).`,
    );
  }
}

async function* bytesOf(source: string): AsyncGenerator<Uint8Array> {
  try {
    yield* source === "-" ? process.stdin : createReadStream(source, { highWaterMark: 1024 * 1024 });
  } catch (error) {
    throw toDiskError(error, "read", source);
  }
}

export async function runImportCommand(settings: Settings, [source]: string[]): Promise<number> {
  const { force = false, data = [] } = settings;
  const bucket = bucketIn(settings);
  const stats = source === "-" ? undefined : statsOf(source);
  const isFolder = stats?.isDirectory();
  const bar = new ProgressBar("Importing", isFolder ? (files) => files.toLocaleString("en-US") : formatBytes);
  const answer = await withTarget(settings, "create", ({ blobs, signal }) => {
    const options = {
      bucket,
      signal,
      onOmission,
      onProgress: (done: number, total: number) => bar.update(done, total),
    };
    return isFolder
      ? importFolder(blobs, source, { ...options, force, leaveOut: data.filter(existsSync) })
      : importTar(blobs, bytesOf(source), { ...options, totalBytes: stats?.size, windowLog: WINDOW_LOG.command });
  }).finally(() => bar.stop());
  return report(settings, answer, importLines, answer.ok);
}

export async function runExportCommand(settings: Settings, [dest]: string[]): Promise<number> {
  const bucket = bucketIn(settings);
  if (dest === "-" && (settings.json || process.stdout.isTTY))
    throw new UsageError("With -, standard output gets the tar. Send it to a file or a pipe, and leave out --json.");
  let shownMs = performance.now();
  const onProgress = (bytes: number): void => {
    if (performance.now() - shownMs < 5000) return;
    shownMs = performance.now();
    printNotice(`Exporting: ${formatBytes(bytes)} so far`);
  };
  const answer = await withTarget(settings, "read", async ({ readBucket, hasBucket, signal }) => {
    // Without this check, a mistyped bucket name would replace a good backup with an empty one.
    if (!(await hasBucket(bucket))) throw new StoreError(`There is no bucket ${bucket}.`);
    return exportTo(dest, readBucket(bucket), { signal, onOmission, onProgress });
  });
  if (dest !== "-") return report(settings, answer, exportLines, answer.ok);
  printNotice(exportLines(answer).join("\n"));
  return answer.ok ? 0 : 1;
}
