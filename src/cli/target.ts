import type { StoreOptions } from "../../engine/store.ts";
import { contentTypeOfName } from "../blobs/content-type.ts";
import { type Host, openHost } from "../host/host.ts";
import type { HostOperations } from "../host/operations.ts";
import type { ImportTarget } from "../import/import-folder.ts";
import { credentialsOf } from "./credentials.ts";
import type { Settings } from "./flags.ts";
import { commandLog } from "./output.ts";
import { RemoteHost } from "./remote-host.ts";
import { nextSignal } from "./signals.ts";
import { UsageError } from "./usage-error.ts";

/** A running host or a stopped one: commands cannot tell which. */
export interface Target {
  operations: HostOperations;
  blobs: ImportTarget;
  /** Aborted by Ctrl-C. */
  signal: AbortSignal;
}

export async function withTarget<T>(
  settings: Settings,
  access: StoreOptions["access"],
  action: (target: Target) => Promise<T>,
): Promise<T> {
  const { server, data, groups, chunks } = settings;
  if (server) {
    const remote = new RemoteHost({ url: server, ...credentialsOf(settings) });
    return action({ operations: remote, blobs: remote, signal: new AbortController().signal });
  }
  if (!data) throw new UsageError("Say which store: --server URL for a running host, or --data DIR for a stopped one.");

  const host = await openHost({
    dataDir: data,
    access,
    log: commandLog,
    credentials: credentialsOf(settings),
    shape: { groups, chunks },
  });

  const interrupted = new AbortController();
  void nextSignal().then(() => interrupted.abort());
  try {
    return await action({ operations: host.operations, blobs: importTargetOf(host), signal: interrupted.signal });
  } finally {
    await host.close();
  }
}

function importTargetOf({ blobs }: Host): ImportTarget {
  return {
    list: (bucket, query) => blobs.list(bucket, query),
    putFiles: (bucket, files) =>
      blobs.write(
        files.map(({ name, body, md5 }) => ({
          address: blobs.locate({ bucket, name, alt: "" }),
          content: { body, md5, contentType: contentTypeOfName(name), cookie: "", headers: [], expiresMs: 0 },
        })),
      ),
  };
}
