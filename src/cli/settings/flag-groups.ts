/** The headings of `--help`, in their order. A command with many flags lists each under its heading. */
import type { FlagName } from "./flags.ts";

/** A command with no more flags than this has one list. */
const MOST_UNGROUPED = 8;

const GROUPS: Record<string, FlagName[]> = {
  "Store:": ["server", "data", "config", "groups", "chunks", "compress", "reserve", "open-files"],
  "Listening:": ["listen", "threads", "access-log", "stall-timeout"],
  "Access:": ["token-file", "insecure", "public-read", "tls-cert", "tls-key", "tls-ca"],
  "S3:": ["s3-listen", "s3-keys-file", "s3-domain", "abandon-after"],
  "Background work:": ["merge-files", "merge-age", "merge-rate", "repair-rate", "scrub-every", "scrub-rate"],
  "Warm tier:": ["warm-after", "warm-code"],
  "Cluster:": ["peers", "advertise", "site", "zone", "read-quorum", "capacity", "evacuate-after"],
  "etcd:": ["etcd", "etcd-prefix", "etcd-ca", "etcd-cert", "etcd-key", "etcd-user", "etcd-password-file"],
  "Moving an old tree in:": ["fallback-dir", "fallback-rate"],
};

/** Puts a command's flags under their headings. Flags with no heading come first, since they are the command's own. */
export function groupedFlags(names: readonly FlagName[]): { name: FlagName; heading: string }[] {
  const groups = names.length > MOST_UNGROUPED ? Object.entries(GROUPS) : [];
  const grouped = groups.flatMap(([heading, own]) =>
    own.filter((name) => names.includes(name)).map((name) => ({ name, heading })),
  );
  const rest = names.filter((name) => !grouped.some((flag) => flag.name === name));
  return [...rest.map((name) => ({ name, heading: "Options:" })), ...grouped];
}
