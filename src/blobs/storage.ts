/** Builds the storage services that both APIs share, and opens the temporary files for uploads that do not fit in memory. */

import { randomUUID } from "node:crypto";
import { STALLED_MS } from "../../engine/drives/disk-watch.ts";
import type { Drive } from "../../engine/drives/drive.ts";
import { DiskError, ignoreDiskError } from "../../engine/errors.ts";
import { hashDir, temporary } from "../../engine/file-names.ts";
import type { Store } from "../../engine/store.ts";
import { Buckets } from "./buckets.ts";
import { LargeBlobs } from "./large/large-blobs.ts";
import { BlobService } from "./service/blob-service.ts";
import type { BlobSource } from "./service/blob-source.ts";
import { type SpoolFile, Spools } from "./service/spool.ts";
import { type EncodingPolicy, WriteEncoder } from "./service/write-encoding.ts";

type StoreParts = Pick<Store, "checkWritable" | "clock" | "disk" | "drives" | "locate" | "stamps" | "time" | "watch">;

/** Temporary files leave this much space above a disk's reserve, for the uploads that are complete. */
const SPARED_BYTES = 4 * 1024 * 1024;

/** The services on which both the native API and S3 are built. */
export interface Storage {
  blobs: BlobService;
  large: LargeBlobs;
  buckets: Buckets;
  spools: Spools;
}

export function spoolsOn(store: StoreParts): Spools {
  return new Spools(() => openNameless(store));
}

export function storageOf(store: StoreParts, source: BlobSource, spools: Spools, policy: EncodingPolicy): Storage {
  const blobs = new BlobService(store, source, new WriteEncoder(store, policy));
  return { blobs, large: new LargeBlobs(blobs, spools), buckets: new Buckets(blobs), spools };
}

/**
 * Opens an unnamed file on the working disk that has the most room. If a crash leaves its name behind, the next start removes
 * it.
 */
async function openNameless(store: StoreParts): Promise<SpoolFile> {
  store.checkWritable();
  const { drives, watch } = store;
  const { disk } = store;
  const isFit = (drive: Drive): boolean => !watch.refusalOf(drive) && watch.waitedMsOf(drive) < STALLED_MS;
  const [drive] = drives.live.toSorted((a, b) => Number(isFit(b)) - Number(isFit(a)) || b.roomBytes - a.roomBytes);
  const takeRoom = (bytes: number): void => {
    if (drive.roomBytes - bytes < SPARED_BYTES)
      throw new DiskError("ENOSPC", `The disk ${drive.path} has no room for an upload that waits.`);
    drive.roomBytes -= bytes;
  };
  takeRoom(0);
  const path = temporary(`${hashDir(drive.path)}/upload-${randomUUID()}`);
  const file = await disk.open(path, "create");
  await disk.remove(path).catch(ignoreDiskError);
  return {
    read: (offsetBytes, lengthBytes) => file.read(offsetBytes, lengthBytes),
    async write(offsetBytes, buffers) {
      for (const { length } of buffers) takeRoom(length);
      await file.write(offsetBytes, buffers);
    },
    close: () => file.close(),
  };
}
