import type { Storage } from "../blobs/storage.ts";
import type { Access } from "./access.ts";
import type { Load } from "./load.ts";
import type { ProblemWriter } from "./problem.ts";

/** What the handlers of the blob routes work with. */
export interface BlobApi extends Storage {
  access: Access;
  load: Load;
  problems: ProblemWriter;
}
