import mime from "mime";
import { DEFAULT_CONTENT_TYPE } from "../../engine/needle/needle.ts";

export function contentTypeOfName(name: string): string {
  const dotAt = name.lastIndexOf(".");
  return (dotAt > name.lastIndexOf("/") && mime.getType(name.slice(dotAt + 1))) || DEFAULT_CONTENT_TYPE;
}
