import type { StoreOptions } from "../../engine/store.ts";
import { contentTypeOfName } from "../blobs/content-type.ts";
import { type Host, openHost } from "../host/host.ts";
import type { HostOperations } from "../host/operations.ts";
import type { ImportTarget } from "../import/import-folder.ts";
import type { Settings } from "./flags.ts";
import { commandLog } from "./output.ts";
import { RemoteHost } from "./remote-host.ts";
import { readToken, readTypedFile } from "./typed-file.ts";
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
  const { server, data, "token-file": tokenFile, "tls-ca": caFile, groups, chunks } = settings;
  if (server) {
    const ca = caFile && readTypedFile(caFile, "certificate");
    const remote = new RemoteHost({ url: server, token: tokenFile && readToken(tokenFile), ca });
    return action({ operations: remote, blobs: remote, signal: new AbortController().signal });
  }
  if (!data) throw new UsageError("Say which store: --server URL for a running host, or --data DIR for a stopped one.");

  const host = await openHost({ dataDir: data, access, log: commandLog, shape: { groups, chunks } });
  // The first signal lets the command tidy up. The second ends it at once, which is safe too.
  const interrupted = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => interrupted.abort());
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
          name: { bucket, name, alt: "" },
          content: { body, md5, contentType: contentTypeOfName(name), cookie: "", headers: [], expiresMs: 0 },
        })),
      ),
  };
}
