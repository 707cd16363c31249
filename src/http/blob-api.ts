import type { Authority } from "../access/permit.ts";
import type { Storage } from "../blobs/storage.ts";
import type { Windows } from "../net/download.ts";

/** What the handlers of the blob routes work with. */
export interface BlobApi extends Storage {
  authority: Authority;
  windows: Windows;
}
