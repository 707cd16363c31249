/**
 * Writes and parses S3's XML. A client's document is checked before it is parsed: its depth and its number of tags are limited,
 * and a DOCTYPE is refused, so it can define no entities.
 */

import { parseXml, XmlElement, XmlError } from "@rgrove/parse-xml";
import { S3Error } from "./errors.ts";

export const MAX_XML_BYTES = 4 * 1024 * 1024;
const MAX_DEPTH = 12;
/** Enough for 10,000 parts. */
const MAX_TAGS = 120_000;
// biome-ignore lint/suspicious/noControlCharactersInRegex: these are what has to be escaped
const UNSAFE = /[&<>"\x00-\x1f\ufffe\uffff]/g;
const NAMED: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;" };
const strictUtf8 = new TextDecoder("utf-8", { fatal: true });

/** Text that is XML already. */
export class Markup {
  constructor(readonly xml: string) {}
}

/** XML as plain data. An object's key is an element, an array repeats that element, and undefined leaves it out. */
export type Tree = string | number | boolean | undefined | Markup | Tree[] | { [name: string]: Tree };

export function escapeXml(text: string): string {
  return text.replace(UNSAFE, (character) => NAMED[character] ?? `&#x${character.charCodeAt(0).toString(16)};`);
}

export function contentOf(tree: Tree): string {
  if (typeof tree !== "object") return escapeXml(String(tree));
  if (tree instanceof Markup) return tree.xml;
  let xml = "";
  for (const [name, value] of Object.entries(tree))
    for (const item of Array.isArray(value) ? value : [value])
      if (item !== undefined) xml += `<${name}>${contentOf(item)}</${name}>`;
  return xml;
}

export function documentOf(root: string, tree: Tree): string {
  const namespace =
    root === "Error" || root === "PostResponse" ? "" : ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"';
  return `<?xml version="1.0" encoding="UTF-8"?>\n<${root}${namespace}>${contentOf(tree)}</${root}>`;
}

export function malformed(reason: string): S3Error {
  return new S3Error("MalformedXML", `The XML is not well-formed, or not what this call takes: ${reason}`);
}

/** Limits a document's depth and tags before the parser sees it, because the parser recurses for each level. */
function checkShape(text: string): void {
  let depth = 0;
  let tags = 0;
  for (let at = text.indexOf("<"); at >= 0; at = text.indexOf("<", at)) {
    const closer = text.startsWith("<!--", at)
      ? "-->"
      : text.startsWith("<![CDATA[", at)
        ? "]]>"
        : text[at + 1] === "?"
          ? "?>"
          : ">";
    const end = text.indexOf(closer, at + (closer === "-->" ? 4 : 2));
    if (end < 0) return;
    if (closer === ">") {
      if (text[at + 1] === "!") throw malformed("a DOCTYPE or an entity is not allowed.");
      const tag = text.slice(at, end).replace(/"[^"]*"|'[^']*'/g, "");
      if (/["']/.test(tag)) throw malformed("an attribute holds a '>'.");
      if (tag[1] === "/") depth--;
      else if (!tag.endsWith("/")) depth++;
    }
    if (depth > MAX_DEPTH) throw malformed(`it is nested more than ${MAX_DEPTH} deep.`);
    if (++tags > MAX_TAGS) throw malformed(`it has more than ${MAX_TAGS} tags.`);
    at = end;
  }
}

export function parseDocument(bytes: Uint8Array, ...roots: string[]): XmlElement {
  let root: XmlElement | null;
  try {
    const text = strictUtf8.decode(bytes);
    checkShape(text);
    root = parseXml(text.trimStart()).root;
  } catch (error) {
    if (error instanceof S3Error) throw error;
    throw malformed(error instanceof XmlError ? error.message.split("\n")[0].slice(0, 200) : "it is not UTF-8.");
  }
  if (!root || !roots.includes(root.name)) throw malformed(`its root must be ${roots[0]}.`);
  return root;
}

/** The child elements that have this name, or all of them if no name is given. */
export function childrenOf(parent: XmlElement | undefined, name?: string): XmlElement[] {
  const children = parent?.children.filter((child) => child instanceof XmlElement) ?? [];
  return name === undefined ? children : children.filter((child) => child.name === name);
}

export function childOf(parent: XmlElement | undefined, name: string): XmlElement | undefined {
  const [child, second] = childrenOf(parent, name);
  if (second) throw malformed(`${name} is given twice.`);
  return child;
}

export function textOf(parent: XmlElement | undefined, name: string): string | undefined {
  return childOf(parent, name)?.text;
}

export function integerOf(parent: XmlElement | undefined, name: string): number | undefined {
  const text = textOf(parent, name)?.trim();
  if (text !== undefined && !/^-?\d{1,15}$/.test(text)) throw malformed(`${name} must be a whole number.`);
  return text === undefined ? undefined : Number(text);
}

/** Refuses unknown child elements, because one that was ignored could have narrowed what the client asks for. */
export function checkChildren(parent: XmlElement | undefined, known: readonly string[]): void {
  const stranger = childrenOf(parent).find(({ name }) => !known.includes(name));
  if (stranger) throw malformed(`${parent?.name} cannot hold ${stranger.name.slice(0, 64)}.`);
}

/** The element's content again, with no attributes, comments or indentation. */
export function markupOf(element: XmlElement): Markup {
  const children = childrenOf(element);
  return new Markup(
    children.length === 0
      ? escapeXml(element.text)
      : children.map((child) => contentOf({ [child.name]: markupOf(child) })).join(""),
  );
}
