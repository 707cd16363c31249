import type { Store } from "../../engine/store.ts";
import { BlobService } from "./blob-service.ts";
import type { BlobSource } from "./blob-source.ts";
import { Buckets } from "./buckets.ts";
import { LargeBlobs } from "./large/large-blobs.ts";

/** What the native API and S3 are two faces of. */
export interface Storage {
  blobs: BlobService;
  large: LargeBlobs;
  buckets: Buckets;
}

export function storageOf(store: Store, source: BlobSource): Storage {
  const blobs = new BlobService(store, source);
  return { blobs, large: new LargeBlobs(blobs), buckets: new Buckets(blobs) };
}
