import mime from "mime";
import { DEFAULT_CONTENT_TYPE } from "../../engine/needle/needle.ts";

/** The last lookup is cached, because consecutive uploads tend to have the same extension. */
let last = { extension: "", type: DEFAULT_CONTENT_TYPE };

export function contentTypeOfName(name: string): string {
  const dotAt = name.lastIndexOf(".");
  const extension = dotAt > name.lastIndexOf("/") ? name.slice(dotAt + 1) : "";
  if (extension !== last.extension) last = { extension, type: mime.getType(extension) || DEFAULT_CONTENT_TYPE };
  return last.type;
}
