/** Changes an object's tags or its ACL in place. Each of them is one stored header, and blobs/revise.ts does the writing. */

import type { NeedleHead, StoredHeaders } from "../../../engine/needle/needle.ts";
import { reviseHeaders } from "../../blobs/revise.ts";
import { TAGGING, tagsIn } from "../../blobs/tags.ts";
import { addressOf, type Call } from "../call/call.ts";
import { PUBLIC_READ } from "../call/public-access.ts";
import { checkUpgraded } from "../call/tag-sets.ts";
import { noSuchKey } from "../protocol/errors.ts";
import { readObject } from "./get-object.ts";
import { checkMetadataSize, writeConditionOf } from "./object-headers.ts";

/** Sets the stored header `name` to `value`, or removes it if `value` is undefined. `check` may throw to refuse the change. */
export async function changeObject(
  call: Call,
  name: string,
  value: string | undefined,
  check?: (current: NeedleHead) => void,
): Promise<void> {
  const { api, request, permit } = call;
  const newTags = name === TAGGING ? tagsIn(value ?? "") : undefined;
  const question = {
    ...call.question,
    newTags,
    headers: new Map(name === TAGGING ? [] : [[name, value === PUBLIC_READ ? value : "private"]]),
  };
  const condition = writeConditionOf(request.headers);
  /** Sees the very object that the change replaces, and is called again if another write comes first. */
  const revision = async (current: NeedleHead): Promise<StoredHeaders> => {
    permit.check({ ...question, blob: current });
    await condition?.(current);
    check?.(current);
    const headers = current.headers.filter(([stored]) => stored !== name);
    if (value !== undefined) headers.push([name, value]);
    checkMetadataSize({ contentType: current.contentType, headers }, 0);
    return headers;
  };

  const { head } = await readObject(call, "none");
  await revision(head);
  // A store of format 1 can do only what is done already.
  const isDone = head.headers.find(([stored]) => stored === name)?.[1] === value;
  if (isDone && api.blobs.format < 2) return;
  checkUpgraded(call, "tags, or changing an object's ACL in place");
  const isThere = await api.spools.inTurn(head.summary.sizeBytes, () => reviseHeaders(api, addressOf(call), revision));
  if (!isThere) throw noSuchKey();
}
