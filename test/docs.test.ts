/** Keeps the manual's links true: to its own pages and headings, to the source, and from the source back to the manual. */
import { expect, test } from "bun:test";
import { existsSync, readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { filesUnder, ROOT } from "./support/processes.ts";

const SOURCE_FOLDERS = ["engine", "recovery", "src", "build", "test", ".ci"];

const pathsUnder = (folder) => filesUnder(`${ROOT}/${folder}`).map((path) => relative(ROOT, path));
const textOf = (path) => readFileSync(`${ROOT}/${path}`, "utf8");

const MANUAL = pathsUnder("docs").filter((path) => path.endsWith(".md"));
const PAGES = new Map(["README.md", "CONTRIBUTING.md", ...MANUAL].map((path) => [path, parse(textOf(path))]));

/** A page's relative links, and the anchors that GitHub gives its headings. A repeated heading gets "-1", "-2" and so on. */
function parse(markdown) {
  const links = [];
  const anchors = new Set();
  const noteLink = (text, target) => {
    if (!/^[a-z]+:/i.test(target)) links.push(target);
    return text;
  };
  Bun.markdown.render(markdown, {
    link: (text, { href }) => noteLink(text, href),
    image: (text, { src }) => noteLink(text, src),
    heading(text) {
      const slug = text
        .toLowerCase()
        .replace(/[^\p{L}\p{N} _-]/gu, "")
        .replaceAll(" ", "-");
      let anchor = slug;
      for (let repeat = 1; anchors.has(anchor); repeat++) anchor = `${slug}-${repeat}`;
      anchors.add(anchor);
      return text;
    },
  });
  return { links, anchors };
}

/** The file that a link on `page` names, relative to the repository, and its anchor if it has one. */
function targetOf(page, link) {
  const [file, anchor] = link.split("#").map(decodeURIComponent);
  return { path: file === "" ? page : join(dirname(page), file), anchor };
}

function resolves({ path, anchor }) {
  if (path.startsWith("..") || !existsSync(`${ROOT}/${path}`)) return false;
  return anchor === undefined || PAGES.get(path)?.anchors.has(anchor) === true;
}

test("links are found in tables and images but not in code, and headings get GitHub's anchors", () => {
  const markdown = [
    "# From `--peers`, in 0.1.0?",
    "## Twice\n## Twice",
    "| a |\n| --- |\n| [`cell`](a.md#b) |",
    "![picture](c.svg), [two\nlines](#twice), [outside](https://example.com) and `[code](d.md)`",
    "```sh\n# comment [code](e.md)\n```",
  ].join("\n\n");
  expect(parse(markdown)).toEqual({
    links: ["a.md#b", "c.svg", "#twice"],
    anchors: new Set(["from---peers-in-010", "twice", "twice-1"]),
  });
});

test.each([...PAGES.keys()])("every relative link and anchor in %s resolves", (page) => {
  expect(PAGES.get(page).links.filter((link) => !resolves(targetOf(page, link)))).toEqual([]);
});

test("every page that the source names exists", () => {
  const mentions = SOURCE_FOLDERS.flatMap(pathsUnder).flatMap((file) =>
    Array.from(textOf(file).matchAll(/\bdocs\/[\w/.-]+\.(?:md|svg|png)\b(?:#[\w-]+)?/g), ([link]) => ({ file, link })),
  );
  expect(mentions).not.toBeEmpty();
  expect(mentions.filter(({ link }) => !resolves(targetOf("README.md", link)))).toEqual([]);
});

test("the manual's index lists every page", () => {
  const index = "docs/README.md";
  const listed = PAGES.get(index).links.map((link) => targetOf(index, link).path);
  expect(MANUAL.filter((page) => page !== index && !listed.includes(page))).toEqual([]);
});
