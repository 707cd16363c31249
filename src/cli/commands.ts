import type { StoreOptions } from "../../engine/store.ts";
import type { HostOperations, Watcher } from "../host/operations.ts";
import { checkSource, importFolder } from "../import/import-folder.ts";
import type { FlagName, Settings } from "./flags.ts";
import { ProgressBar, printNotice, printResult } from "./output.ts";
import { importLines, mergeLines, recoverLines, statusLines, verifyLines } from "./reports.ts";
import { serve } from "./serve.ts";
import { withTarget } from "./target.ts";
import { UsageError } from "./usage-error.ts";
import { formatBytes, quoted } from "./values.ts";

export interface CommandSpec {
  /** The name, then any arguments. */
  usage: string;
  summary: string;
  flags: FlagName[];
  /** Gives the exit status. */
  run(settings: Settings, words: string[]): Promise<number>;
}

const TARGET: FlagName[] = ["server", "data", "token-file", "tls-ca", "json", "config"];

function report<Answer>(
  settings: Settings,
  answer: Answer,
  linesOf: (answer: Answer) => string[],
  isOk: boolean,
): number {
  printResult(settings.json ? JSON.stringify(answer) : linesOf(answer).join("\n"));
  return isOk ? 0 : 1;
}

function runJob<Answer>(
  settings: Settings,
  label: string,
  access: StoreOptions["access"],
  job: (operations: HostOperations, watcher: Watcher) => Promise<Answer>,
): Promise<Answer> {
  const bar = new ProgressBar(label, formatBytes);
  return withTarget(settings, access, ({ operations, signal }) =>
    job(operations, { signal, onProgress: (progress) => bar.update(progress.done_bytes, progress.total_bytes) }),
  ).finally(() => bar.stop());
}

export const COMMANDS: CommandSpec[] = [
  {
    usage: "serve",
    summary: "serve a store over HTTP, and create it if there is none",
    flags: [
      "data",
      "listen",
      "groups",
      "chunks",
      "merge-files",
      "merge-age",
      "merge-rate",
      "repair-rate",
      "scrub-every",
      "scrub-rate",
      "peers",
      "advertise",
      "zone",
      "read-quorum",
      "open-files",
      "token-file",
      "insecure",
      "public-read",
      "tls-cert",
      "tls-key",
      "tls-ca",
      "s3-listen",
      "s3-keys-file",
      "s3-domain",
      "abandon-after",
      "config",
    ],
    run: serve,
  },
  {
    usage: "import <source>",
    summary: "store each file of a folder under its path; run it again to go on after an interruption",
    flags: ["bucket", "force", "groups", "chunks", ...TARGET],
    async run(settings, [source]) {
      const { bucket, force = false, data } = settings;
      if (!bucket) throw new UsageError("Say which bucket to fill: --bucket NAME.");
      checkSource(source);
      const bar = new ProgressBar("Importing", (files) => files.toLocaleString("en-US"));
      const answer = await withTarget(settings, "create", ({ blobs, signal }) =>
        importFolder(blobs, {
          source,
          bucket,
          force,
          leaveOut: data,
          signal,
          onProgress: (done, total) => bar.update(done, total),
          onOmission: ({ path, reason, failed }) =>
            printNotice(`${failed ? "failed" : "skipped"}: ${quoted(path)}: ${reason}`),
        }),
      ).finally(() => bar.stop());
      return report(settings, answer, importLines, answer.ok);
    },
  },
  {
    usage: "merge",
    summary: "merge the hot tier into new versions, and give back the space of dead blobs",
    flags: ["group", "force", "dry-run", "rate", ...TARGET],
    async run(settings) {
      const { group, force, "dry-run": isDry, rate } = settings;
      const answer = await runJob(settings, "Merging", isDry ? "read" : "write", (operations, watcher) =>
        operations.merge({ group, force, dry_run: isDry, rate }, watcher),
      );
      return report(settings, answer, mergeLines, answer.ok);
    },
  },
  {
    usage: "verify",
    summary: "check every stored byte, and change nothing",
    flags: ["group", "rate", ...TARGET],
    async run(settings) {
      const { group, rate } = settings;
      const answer = await runJob(settings, "Verifying", "read", (operations, watcher) =>
        operations.verify({ group, rate }, watcher),
      );
      return report(settings, answer, verifyLines, answer.ok);
    },
  },
  {
    usage: "recover",
    summary: "verify, repair from this host's own files and from replicas, and name the blobs that cannot be saved",
    flags: ["group", "chunk", "from", "dry-run", "rate", "accept-loss", ...TARGET],
    async run(settings) {
      const { group, chunk, from, "dry-run": isDry, rate, "accept-loss": acceptLoss } = settings;
      const answer = await runJob(settings, "Recovering", isDry ? "read" : "write", (operations, watcher) =>
        operations.recover({ group, chunk, from, dry_run: isDry, rate, accept_loss: acceptLoss }, watcher),
      );
      return report(settings, answer, recoverLines, answer.ok);
    },
  },
  {
    usage: "status",
    summary: "show what a store holds",
    flags: TARGET,
    async run(settings) {
      const status = await withTarget(settings, "read", ({ operations }) => operations.status());
      return report(settings, status, statusLines, status.problems.length === 0);
    },
  },
];
