import type { Storage } from "../blobs/storage.ts";
import type { Windows } from "../net/download.ts";
import type { Access } from "../web/access.ts";

/** What the handlers of the blob routes work with. */
export interface BlobApi extends Storage {
  access: Access;
  windows: Windows;
}
