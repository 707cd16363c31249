/**
 * Gives a command the store that it works on. That is either a running host, reached over HTTP, or a stopped one, which this
 * process opens itself. Both have the same interface, so commands do not need to know which it is.
 */

import type { StoreOptions } from "../../../engine/store.ts";
import { type KeyOperations, StoreKeys } from "../../access/store-keys.ts";
import { openHost } from "../../host/host.ts";
import type { HostOperations } from "../../host/operations/requests.ts";
import { nextSignal } from "../../host/process/signals.ts";
import type { Entry, Omission } from "../../transfer/entries/entry.ts";
import { type ImportTarget, localTarget } from "../../transfer/importer.ts";
import { readBucket } from "../../transfer/read-bucket.ts";
import { commandLog } from "../output/output.ts";
import { credentialsOf } from "../settings/credentials.ts";
import type { Settings } from "../settings/flags.ts";
import { UsageError } from "../settings/usage-error.ts";
import { RemoteHost } from "./remote-host.ts";
import { connectionOf } from "./running-host.ts";

/** What a command works on: a running host or a stopped one. */
export interface Target {
  operations: HostOperations;
  keys: KeyOperations;
  blobs: ImportTarget;
  hasBucket(bucket: string): Promise<boolean>;
  readBucket(bucket: string): AsyncIterable<Entry | Omission>;
  /** Aborted by Ctrl-C. */
  signal: AbortSignal;
}

export async function withTarget<T>(
  settings: Settings,
  access: StoreOptions["access"],
  action: (target: Target) => Promise<T>,
): Promise<T> {
  const { data, groups, chunks } = settings;
  const interrupted = new AbortController();
  const { signal } = interrupted;
  const connection = connectionOf(settings);
  if (connection) {
    const remote = new RemoteHost(connection);
    return action({
      operations: remote,
      keys: remote,
      blobs: remote,
      hasBucket: (bucket) => remote.hasBucket(bucket),
      readBucket: (bucket) => remote.readBucket(bucket),
      signal,
    });
  }
  if (!data?.length)
    throw new UsageError("Say which store: --server URL for a running host, or --data DIR for a stopped one.");

  const host = await openHost({
    dataDirs: data,
    compresses: settings.compress !== "off",
    reserveBytes: settings.reserve,
    access,
    log: commandLog,
    credentials: credentialsOf(settings),
    shape: { groups, chunks },
  });

  void nextSignal().then(() => interrupted.abort());
  try {
    return await action({
      operations: host.operations,
      keys: new StoreKeys(host.book, host.blobs),
      blobs: localTarget(host),
      hasBucket: async (bucket) => (await host.buckets.find(bucket, false)) !== undefined,
      readBucket: (bucket) => readBucket(host, bucket),
      signal,
    });
  } finally {
    await host.close();
  }
}
