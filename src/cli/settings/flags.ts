/** Every flag. Each is also a variable (`--token-file` is HAYLOFT_TOKEN_FILE) and a key of the config file. */
import { MAX_CHUNKS, MAX_GROUPS } from "../../../engine/identity.ts";
import {
  parseBucket,
  parseBytes,
  parseCompress,
  parseDomain,
  parseDurationMs,
  parseFallback,
  parseListen,
  parseServerUrl,
  parseSwitch,
  parseWarmCode,
  parseZone,
  wholeNumber,
} from "./values.ts";

export interface Flag<Value> {
  help: string;
  /** The name of the flag's value in the help. A switch has none. */
  value?: string;
  parse(text: string): Value;
  /** The flag may be repeated, and one value may hold several items, separated by commas. */
  isList?: boolean;
  /** A comma is part of the value, as in a path. Only the flag's environment variable is split at commas. */
  keepsCommas?: boolean;
  /** The value is a path. In the config file, it is relative to that file. */
  isPath?: boolean;
}

function valued<Value>(value: string, parse: (text: string) => Value, help: string): Flag<Value> {
  return { value, parse, help };
}

function path(value: string, help: string): Flag<string> {
  return { value, parse: (text) => text, help, isPath: true };
}

function toggle(help: string): Flag<boolean> {
  return { parse: parseSwitch, help };
}

function list<Value>(flag: Flag<Value>): Flag<Value> & { isList: true } {
  return { ...flag, isList: true };
}

export const FLAGS = {
  config: path("FILE", "a TOML file that sets any of these flags"),
  data: { ...list(path("DIR", "the store's directory (repeat it for each disk)")), keepsCommas: true },
  server: valued("URL", parseServerUrl, "a running host, in place of --data"),
  json: toggle("print one JSON value on standard output"),

  listen: valued("HOST:PORT", parseListen, "where to serve (default: 127.0.0.1:7070, and :7080 for a cache)"),
  groups: valued("N", wholeNumber(1, MAX_GROUPS), "groups of a new store (default: 64)"),
  chunks: valued("N", wholeNumber(1, MAX_CHUNKS), "chunks in each version of a new store (default: 12)"),
  bytes: valued("SIZE", parseBytes, "how much the bucket may hold (default: no limit)"),
  blobs: valued("N", wholeNumber(0), "how many blobs the bucket may hold (default: no limit)"),
  none: toggle("remove the bucket's quota"),
  "merge-files": valued(
    "N",
    wholeNumber(1),
    "merge a group at this many hot needles (default: about 400000 shared among the groups)",
  ),
  "merge-age": valued(
    "TIME",
    parseDurationMs,
    "merge a group when a hot needle, or a dead one, is this old (default: 15d)",
  ),
  "merge-rate": valued("SIZE", parseBytes, "bytes per second for background merges and compaction (default: no limit)"),
  "repair-rate": valued(
    "SIZE",
    parseBytes,
    "bytes per second for repairs, catching up and moves between disks (default: no limit)",
  ),
  compress: valued("auto|off", parseCompress, "whether text is stored compressed with zstd (default: auto)"),
  "scrub-every": valued("TIME", parseDurationMs, "read and check everything this often (default: 30d)"),
  "scrub-rate": valued("SIZE", parseBytes, "bytes per second for the scrub (default: 20MB)"),
  "warm-after": valued(
    "TIME",
    parseDurationMs,
    "erasure-code the blobs that are older than this, such as 90d (default: never)",
  ),
  "warm-code": valued("K+M", parseWarmCode, "data and parity shards of the erasure code (default: 10+4)"),
  peers: list(valued("URL,...", parseServerUrl, "every member of the cluster, this one included")),
  etcd: list(valued("URL,...", parseServerUrl, "etcd, which keeps the map of a cluster that grows and shrinks")),
  "etcd-prefix": valued("KEY", (text) => text, "where in etcd the cluster's keys are (default: /hayloft)"),
  "etcd-ca": path("FILE", "a certificate to trust for etcd, as PEM"),
  "etcd-cert": path("FILE", "a client certificate for etcd, as PEM"),
  "etcd-key": path("FILE", "the private key of --etcd-cert, as PEM"),
  "etcd-user": valued("NAME", (text) => text, "a user of etcd"),
  "etcd-password-file": path("FILE", "a file with the password of --etcd-user"),
  capacity: valued(
    "SIZE",
    parseBytes,
    "the capacity that decides this host's share of the groups (default: the size of its disks)",
  ),
  "evacuate-after": valued(
    "TIME",
    parseDurationMs,
    "move the groups and shards of a failing host, or the shards of a lost disk, after this long (default: 10m)",
  ),
  size: valued("SIZE", parseBytes, "memory for cached blobs (default: 1GiB)"),
  "max-stale": valued(
    "TIME",
    parseDurationMs,
    "the longest that a deleted or overwritten blob is still served (default: 10s)",
  ),
  caches: list(valued("URL,...", parseServerUrl, "with --peers: every cache that shares the keys, this one included")),
  advertise: valued(
    "URL",
    parseServerUrl,
    "the URL by which other hosts or caches reach this one (default: the listening address)",
  ),
  site: valued(
    "NAME",
    parseZone,
    "the data centre or region that this host is in; a cluster survives the loss of one of three",
  ),
  zone: valued("NAME", parseZone, "replicas go to different zones where they can (default: a zone of its own)"),
  "read-quorum": valued(
    "N",
    wholeNumber(1, 3),
    "replicas that a read compares; 1 suits blobs that never change (default: 2)",
  ),
  threads: valued("N", wholeNumber(1, 256), "threads that serve requests (default: one for each core, up to 16)"),
  "open-files": valued(
    "N",
    wholeNumber(8),
    "chunks, volumes and shards to keep open (default: 16384 per thread, or a quarter of ulimit -n)",
  ),
  "token-file": path("FILE", "a file with the token; for serve and cache, limited tokens may follow it"),
  insecure: toggle("serve beyond loopback with no token"),
  "public-read": list(valued("BUCKET", parseBucket, "a bucket whose blobs anyone may read (may be repeated)")),
  read: {
    ...list(valued("SCOPE", (text) => text, "what the key may read: BUCKET, BUCKET/PREFIX or * (may be repeated)")),
    keepsCommas: true,
  },
  write: {
    ...list(valued("SCOPE", (text) => text, "what the key may write, and also read (may be repeated)")),
    keepsCommas: true,
  },
  admin: toggle("the key may do everything, like the admin token"),
  expires: valued("TIME", (text) => text, "when the key stops working, such as 30d or 2030-01-31 (default: never)"),
  "tls-cert": path("FILE", "the certificate chain, as PEM"),
  "tls-key": path("FILE", "the certificate's private key, as PEM"),
  "tls-ca": path("FILE", "a certificate to trust for https, as PEM"),
  "access-log": path("FILE", "write a line for each request there, or with - to standard output"),
  "stall-timeout": valued("TIME", parseDurationMs, "cut a transfer that has not moved for this long (default: 10m)"),

  "s3-listen": valued("HOST:PORT", parseListen, "where to serve S3 as well"),
  "s3-keys-file": path("FILE", "S3 keys that may do everything: one ACCESS_KEY:SECRET per line"),
  "s3-domain": list(valued("NAME", parseDomain, "BUCKET.NAME is an address of that bucket (may be repeated)")),
  "abandon-after": valued(
    "TIME",
    parseDurationMs,
    "abort a multipart upload that has lain idle this long (default: 7d)",
  ),
  "fallback-dir": {
    ...list(
      valued(
        "BUCKET=DIR",
        parseFallback,
        "serve the bucket's misses from an old file tree, and move that in (may be repeated)",
      ),
    ),
    keepsCommas: true,
    isPath: true,
  },
  "fallback-rate": valued("SIZE", parseBytes, "bytes per second for moving an old tree in (default: 20MB)"),
  reserve: valued(
    "SIZE",
    parseBytes,
    "free space to keep on each disk, beside room for a merge (default: an eighth, 1GiB at most)",
  ),
  "forget-disk": path("DIR", "give up the lost disk at DIR, so that an empty one can take its place"),
  alt: valued("KEY", (text) => text, "the blob's alternate key"),
  limit: valued("N", wholeNumber(0, 1_000_000), "needles to list (default: 20)"),
  group: valued("N", wholeNumber(0), "only this group"),
  chunk: valued("K", wholeNumber(0), "among the chunks, repair only chunk K"),
  from: valued("URL", parseServerUrl, "fetch from this host only (default: any replica)"),
  bucket: valued("BUCKET", parseBucket, "the bucket"),
  force: toggle("also store or rewrite what has not changed"),
  "trust-clock": toggle("the clock is right, although it has jumped: drop what has expired by it"),
  "dry-run": toggle("say what would be done, and change nothing"),
  rate: valued("SIZE", parseBytes, "the most bytes per second, such as 100MB"),
  "accept-loss": toggle("give up the blobs that cannot be saved, so that they answer 404"),
};

export type FlagName = keyof typeof FLAGS;

export type Settings = {
  [Name in FlagName]?: (typeof FLAGS)[Name] extends { isList: true }
    ? ReturnType<(typeof FLAGS)[Name]["parse"]>[]
    : ReturnType<(typeof FLAGS)[Name]["parse"]>;
};
