/** The table of commands, each with its help text, its flags and the function that runs it. */

import { resolve } from "node:path";
import type { StoreOptions } from "../../../engine/store.ts";
import { codeText } from "../../../engine/warm/code/reed-solomon.ts";
import type { HostOperations, Watcher } from "../../host/operations/requests.ts";
import { ProgressBar, report } from "../output/output.ts";
import { mergeLines, recoverLines, upgradeLines, verifyLines } from "../output/reports.ts";
import { statusLines } from "../output/status-report.ts";
import { runCache } from "../serve/cache-command.ts";
import { serve } from "../serve/serve.ts";
import { ETCD_FLAGS } from "../settings/directory-settings.ts";
import type { Settings } from "../settings/flags.ts";
import { formatBytes } from "../settings/values.ts";
import { withTarget } from "../target/target.ts";
import { CLUSTER_COMMANDS } from "./cluster-commands.ts";
import { type CommandSpec, TARGET } from "./command-spec.ts";
import { runInspectCommand } from "./inspect-command.ts";
import { KEY_COMMANDS } from "./key-commands.ts";
import { runQuotaCommand } from "./quota-command.ts";
import { runExportCommand, runImportCommand } from "./transfer-commands.ts";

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
    examples: `# Try it on this machine, at http://127.0.0.1:7070.
hayloft serve --data ./store

# Serve the network and S3, log each request, and cut transfers that stand still for 5 minutes.
hayloft serve --data /srv/hayloft --listen 0.0.0.0:7070 --token-file token \\
  --s3-listen 0.0.0.0:9000 --access-log access.log --stall-timeout 5m`,
    flags: [
      "data",
      "listen",
      "groups",
      "chunks",
      "compress",
      "merge-files",
      "merge-age",
      "merge-rate",
      "repair-rate",
      "scrub-every",
      "scrub-rate",
      "warm-after",
      "warm-code",
      "peers",
      ...ETCD_FLAGS,
      "capacity",
      "evacuate-after",
      "advertise",
      "site",
      "zone",
      "read-quorum",
      "open-files",
      "threads",
      "token-file",
      "insecure",
      "public-read",
      "tls-cert",
      "tls-key",
      "tls-ca",
      "access-log",
      "stall-timeout",
      "s3-listen",
      "s3-keys-file",
      "s3-domain",
      "abandon-after",
      "fallback-dir",
      "fallback-rate",
      "reserve",
      "config",
    ],
    run: serve,
  },
  {
    usage: "import <source>",
    summary: "store each file of a folder, or of a .tar, .tar.gz or .tar.zst (- for standard input)",
    flags: ["bucket", "force", "groups", "chunks", "compress", "reserve", ...TARGET],
    run: runImportCommand,
  },
  {
    usage: "export <dest>",
    summary:
      "write one bucket's blobs to a .tar or .tar.gz (- for standard output), or only their names and bytes to a folder",
    flags: ["bucket", ...TARGET],
    run: runExportCommand,
  },
  {
    usage: "merge",
    summary: "merge the hot tier into new versions, cool old blobs, and give back the space of dead blobs",
    flags: ["group", "force", "dry-run", "rate", "warm-after", "warm-code", "trust-clock", ...TARGET],
    async run(settings) {
      const { group, force, "dry-run": isDry, rate, "warm-after": afterMs, "warm-code": code } = settings;
      const answer = await runJob(settings, "Merging", isDry ? "read" : "write", (operations, watcher) =>
        operations.merge(
          {
            group,
            force,
            dry_run: isDry,
            rate,
            warm_after_ms: afterMs,
            warm_code: code && codeText(code),
            trust_clock: settings["trust-clock"],
          },
          watcher,
        ),
      );
      return report(settings, answer, mergeLines, answer.ok);
    },
  },
  {
    usage: "verify",
    summary: "check the data that one host holds against its checksums, and change nothing",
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
    flags: ["group", "chunk", "from", "dry-run", "rate", "accept-loss", "forget-disk", ...TARGET],
    async run(settings) {
      const { group, chunk, from, "dry-run": isDry, rate, "accept-loss": acceptLoss } = settings;
      const answer = await runJob(settings, "Recovering", isDry ? "read" : "write", (operations, watcher) =>
        operations.recover(
          {
            group,
            chunk,
            from,
            dry_run: isDry,
            rate,
            accept_loss: acceptLoss,
            forget_disk: settings["forget-disk"] && resolve(settings["forget-disk"]),
          },
          watcher,
        ),
      );
      return report(settings, answer, recoverLines, answer.ok);
    },
  },
  {
    usage: "upgrade",
    summary: "move a store or a whole cluster to the newest format, which older releases cannot open",
    flags: ["dry-run", ...TARGET],
    async run(settings) {
      const { "dry-run": isDry } = settings;
      const answer = await withTarget(settings, isDry ? "read" : "write", ({ operations, signal }) =>
        operations.upgrade({ dry_run: isDry }, { signal }),
      );
      return report(settings, answer, upgradeLines, answer.ok);
    },
  },
  {
    usage: "status",
    summary: "show whether a store or a cluster is healthy, and what it holds",
    flags: TARGET,
    async run(settings) {
      const status = await withTarget(settings, "read", ({ operations }) => operations.status());
      return report(settings, status, statusLines, status.problems.length === 0);
    },
  },
  {
    usage: "quota <bucket>",
    summary: "show what a bucket holds, or set or remove its quota",
    examples: `# Limit a bucket. This replaces both limits of any earlier quota.
hayloft quota photos --bytes 50GB --blobs 1000000 --server http://127.0.0.1:7070`,
    flags: ["bytes", "blobs", "none", ...TARGET],
    run: runQuotaCommand,
  },
  {
    usage: "inspect <what>",
    summary: "show where the blob BUCKET/NAME lies, or what a volume file or a version's directory holds",
    flags: ["bucket", "alt", "limit", ...TARGET],
    run: runInspectCommand,
  },
  ...KEY_COMMANDS,
  ...CLUSTER_COMMANDS,
  {
    usage: "cache",
    summary: "serve recent blobs from memory, in front of the stores",
    flags: [
      "peers",
      ...ETCD_FLAGS,
      "listen",
      "threads",
      "size",
      "max-stale",
      "caches",
      "advertise",
      "token-file",
      "insecure",
      "tls-cert",
      "tls-key",
      "tls-ca",
      "access-log",
      "stall-timeout",
      "config",
    ],
    run: runCache,
  },
];
