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
import { type EncodingParts, type EncodingPolicy, WriteEncoder } from "./service/write-encoding.ts";

type StoreParts = Pick<Store, "checkWritable" | "clock" | "disk" | "drives" | "watch">;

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
  const writingBytes = new Map<Drive, number>();
  return new Spools(store.clock, () => openNameless(store, writingBytes));
}

export function storageOf(
  store: EncodingParts & Pick<Store, "locate">,
  source: BlobSource,
  spools: Spools,
  policy: EncodingPolicy,
): Storage {
  const blobs = new BlobService(store, source, new WriteEncoder(store, policy));
  return { blobs, large: new LargeBlobs(blobs, spools), buckets: new Buckets(blobs), spools };
}

/**
 * Opens an unnamed file on the working disk that has the most room. If a crash leaves its name behind, the next start removes
 * it.
 *
 * `writingBytes` holds what is on its way into such files, for each disk. It is kept apart from the disk's room, because a
 * measurement replaces that, and cannot see these bytes yet.
 */
async function openNameless(store: StoreParts, writingBytes: Map<Drive, number>): Promise<SpoolFile> {
  store.checkWritable();
  const { drives, watch } = store;
  const { disk } = store;
  const isFit = (drive: Drive): boolean => !watch.refusalOf(drive) && watch.waitedMsOf(drive) < STALLED_MS;
  const [drive] = drives
    .requireLive()
    .toSorted((a, b) => Number(isFit(b)) - Number(isFit(a)) || b.roomBytes - a.roomBytes);
  const addWriting = (bytes: number): unknown => writingBytes.set(drive, (writingBytes.get(drive) ?? 0) + bytes);
  const checkRoom = (bytes: number): void => {
    if (drive.roomBytes - (writingBytes.get(drive) ?? 0) - bytes < SPARED_BYTES)
      throw new DiskError("ENOSPC", `The disk ${drive.path} has no room for an upload that waits.`);
  };
  checkRoom(0);
  const path = temporary(`${hashDir(drive.path)}/upload-${randomUUID()}`);
  const file = await disk.open(path, "create");
  await disk.remove(path).catch(ignoreDiskError);
  return {
    read: (offsetBytes, lengthBytes) => file.read(offsetBytes, lengthBytes),
    async write(offsetBytes, buffers) {
      const bytes = buffers.reduce((sum, { length }) => sum + length, 0);
      checkRoom(bytes);
      addWriting(bytes);
      try {
        await file.write(offsetBytes, buffers);
      } finally {
        addWriting(-bytes);
        // A measurement may have seen these bytes already. Counting them twice must not use up what is spared.
        drive.roomBytes -= Math.min(bytes, Math.max(0, drive.roomBytes - SPARED_BYTES));
      }
    },
    close: () => file.close(),
  };
}
