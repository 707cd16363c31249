/** Reads the tags that a request brings, in a header or as XML, checks them against S3's limits, and writes them as XML. */

import type { XmlElement } from "@rgrove/parse-xml";
import { TAGGING, type Tags, tagPairsIn, tagTextOf } from "../../blobs/tags.ts";
import type { Reply } from "../../net/exchange.ts";
import { S3Error } from "../protocol/errors.ts";
import type { Fields } from "../protocol/request.ts";
import { checkChildren, childOf, childrenOf, malformed, textOf } from "../protocol/xml.ts";
import { type Call, xmlReply } from "./call.ts";

export const MOST_OBJECT_TAGS = 10;
export const MOST_BUCKET_TAGS = 50;
/** As in S3, these lengths count UTF-16 code units. */
const LONGEST_KEY = 128;
const LONGEST_VALUE = 256;
const TAG_TEXT = /^[\p{L}\p{M}\p{N}\p{Z}_.:/=+@-]*$/u;

/** Refuses what the previous release would get wrong, for as long as that release may still serve the store. */
export function checkUpgraded({ api }: Call, what: string): void {
  if (api.blobs.format >= 2) return;
  throw new S3Error(
    "NotImplemented",
    `A store of format 1 does not offer ${what}. Once every host runs this release, run \`hayloft upgrade\`. Nothing was changed.`,
  );
}

/** Returns the tags in the order of their keys. */
function checkedTags(pairs: [key: string, value: string][], most: number): Tags {
  const invalid = (message: string, key?: string): S3Error =>
    new S3Error("InvalidTag", message).with({
      TagKey: key && TAG_TEXT.test(key) ? key.slice(0, LONGEST_KEY) : undefined,
    });
  if (pairs.length > most) throw invalid(`There are ${pairs.length} tags, and the limit is ${most}.`);
  const tags = new Map<string, string>();
  for (const [key, value] of pairs.toSorted(([a], [b]) => (a < b ? -1 : 1))) {
    if (key === "" || key.length > LONGEST_KEY) throw invalid(`A tag's key has 1 to ${LONGEST_KEY} characters.`, key);
    if (value.length > LONGEST_VALUE) throw invalid(`A tag's value has at most ${LONGEST_VALUE} characters.`, key);
    if (!TAG_TEXT.test(key) || !TAG_TEXT.test(value))
      throw invalid("A tag consists of letters, digits, spaces and the characters _ . : / = + - @.", key);
    if (key.startsWith("aws:")) throw invalid("The keys that start with aws: are reserved.", key);
    if (tags.has(key)) throw invalid("Two tags have the same key.", key);
    tags.set(key, value);
  }
  return tags;
}

/** The tags of the `Tag` elements in `parent`. */
export function tagsUnder(parent: XmlElement | undefined, most: number): Tags {
  const pairs = childrenOf(parent, "Tag").map((tag): [string, string] => {
    checkChildren(tag, ["Key", "Value"]);
    const key = textOf(tag, "Key");
    if (key === undefined) throw malformed("a Tag needs a Key.");
    return [key, textOf(tag, "Value") ?? ""];
  });
  return checkedTags(pairs, most);
}

/** The tags of a `Tagging` document. */
export function tagSetIn(root: XmlElement, most: number): Tags {
  const set = childOf(root, "TagSet");
  checkChildren(root, ["TagSet"]);
  checkChildren(set, ["Tag"]);
  if (!set) throw malformed("Tagging needs a TagSet.");
  return tagsUnder(set, most);
}

/** The stored header for the tags, or none if there are no tags. */
export function tagHeadersOf(tags: Tags): [string, string][] {
  return tags.size === 0 ? [] : [[TAGGING, tagTextOf(tags)]];
}

/** The stored header for the tags that a request's headers or a form's fields give to a new object. */
export function requestedTagHeadersOf(call: Call, fields: Fields): [string, string][] {
  const text = fields.get(TAGGING);
  if (!text) return [];
  checkUpgraded(call, "tags");
  return tagHeadersOf(checkedTags(tagPairsIn(text), MOST_OBJECT_TAGS));
}

export function taggingReply(tags: Iterable<[string, string]>): Reply {
  return xmlReply("Tagging", { TagSet: { Tag: Array.from(tags, ([Key, Value]) => ({ Key, Value })) } });
}
