import type { BlobService } from "../blobs/blob-service.ts";
import type { Access } from "./access.ts";
import type { Load } from "./load.ts";

/** What the handlers of the blob routes work with. */
export interface BlobApi {
  blobs: BlobService;
  access: Access;
  load: Load;
}
