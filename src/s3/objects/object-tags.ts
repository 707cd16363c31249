/** The S3 operations that get, put and delete an object's tags. */

import { TAGGING, tagsOf, tagTextOf } from "../../blobs/tags.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import type { Call } from "../call/call.ts";
import { xmlBodyOf } from "../call/payload.ts";
import { MOST_OBJECT_TAGS, taggingReply, tagSetIn } from "../call/tag-sets.ts";
import { changeObject } from "./change-object.ts";
import { readObject } from "./get-object.ts";

export async function getObjectTagging(call: Call): Promise<Reply> {
  return taggingReply(tagsOf((await readObject(call, "none")).head));
}

export async function putObjectTagging(call: Call): Promise<Reply> {
  const tags = tagSetIn(await xmlBodyOf(call, "Tagging"), MOST_OBJECT_TAGS);
  await changeObject(call, TAGGING, tags.size > 0 ? tagTextOf(tags) : undefined);
  return emptyReply(200);
}

export async function deleteObjectTagging(call: Call): Promise<Reply> {
  await changeObject(call, TAGGING, undefined);
  return emptyReply(204);
}
