import mime from "mime";
import type { AddressId } from "../../../engine/needle/address.ts";
import { DEFAULT_CONTENT_TYPE } from "../../../engine/needle/needle.ts";

/** The last lookup is cached, because consecutive uploads tend to have the same extension. */
let last = { extension: "", type: DEFAULT_CONTENT_TYPE };

export function contentTypeOfName(name: string): string {
  const dotAt = name.lastIndexOf(".");
  const extension = dotAt > name.lastIndexOf("/") ? name.slice(dotAt + 1) : "";
  if (extension !== last.extension) last = { extension, type: mime.getType(extension) || DEFAULT_CONTENT_TYPE };
  return last.type;
}

const TEXT_TYPE =
  /^(?:text\/|[^;]*\+(?:json|xml)\s*(?:;|$)|application\/(?:x-)?(?:json|jsonl|ndjson|xml|javascript|ecmascript|yaml|toml|sql|sh)\s*(?:;|$))/i;
/** The types that clients send when they do not know one. */
const UNKNOWN_TYPES = [DEFAULT_CONTENT_TYPE, "binary/octet-stream", "application/x-www-form-urlencoded"];

/** Whether a blob is likely to be text, by its type or, if that says nothing, by its name. */
export function isText(contentType: string, id: AddressId): boolean {
  const type = UNKNOWN_TYPES.includes(contentType) ? contentTypeOfName(id.slice(0, id.lastIndexOf("\0"))) : contentType;
  return type !== DEFAULT_CONTENT_TYPE && TEXT_TYPE.test(type);
}
