/**
 * Writes the notices of other people's work in a release. The npm packages are those that the bundler read, and every text comes
 * from a package, so none is kept in this repository. A bundled package that has no notice stops the release.
 */
import { readdirSync, readFileSync } from "node:fs";
import { root } from "../binary.ts";
import type { DebianFiles } from "./debian-packages.ts";

export const NOTICES_FILE = "THIRD-PARTY-NOTICES.txt";

const MODULES = `${root}/node_modules`;
const COMMON_LICENCES = "/usr/share/common-licenses";
const NOTICE_NAME = /^(licen[cs]e|copying|copyright|notice)/i;

const read = (path: string): string => readFileSync(path, "utf8").trim();

function section(title: string, ...texts: string[]): string {
  const rule = "=".repeat(100);
  return `${rule}\n${title}\n${rule}\n\n${texts.join("\n\n")}\n\n`;
}

/** The first match of `pattern` in a file that has more than a notice in it. */
function excerpt(path: string, pattern: RegExp): string {
  const found = pattern.exec(read(path))?.[0];
  if (!found) throw new Error(`${path} no longer has its notice where build/release/notices.ts looks for it.`);
  return found.trim();
}

function noticeFilesIn(dir: string): string[] {
  return readdirSync(dir, { withFileTypes: true })
    .filter((entry) => entry.isFile() && NOTICE_NAME.test(entry.name))
    .map(({ name }) => `${dir}/${name}`)
    .sort()
    .map(read);
}

/** LMDB's addon is published with no notice. It is compiled from these sources, which the package lmdb has or depends on. */
function addonTexts(): string[] {
  const sources = `${MODULES}/lmdb/dependencies`;
  const liblmdb = `${sources}/lmdb/libraries/liblmdb`;
  return [
    `--- lmdb-js ---\n\n${read(`${MODULES}/lmdb/LICENSE`)}`,
    `--- LMDB ---\n\n${read(`${liblmdb}/COPYRIGHT`)}\n\n${read(`${liblmdb}/LICENSE`)}`,
    `--- ChaCha ---\n\n${excerpt(`${liblmdb}/chacha8.c`, /\/\*.*?\*\//s)}`,
    `--- LZ4 ---\n\n${read(`${sources}/lz4/lib/LICENSE`)}`,
    `--- A header of V8 ---\n\n${excerpt(`${sources}/v8/v8-fast-api-calls.h`, /^(\/\/.*\n)+/)}`,
    `--- node-addon-api ---\n\n${read(`${MODULES}/node-addon-api/LICENSE.md`)}`,
  ];
}

/** The notices that a package has elsewhere than in files such as LICENSE. */
function otherTexts(name: string, dir: string): string[] {
  if (name.startsWith("@lmdb/lmdb-")) return addonTexts();
  if (name === "seedrandom") return [excerpt(`${dir}/README.md`, /^LICENSE \(MIT\).*/ms)];
  if (name === "hash-wasm")
    return [
      excerpt(`${dir}/src/crc32.c`, /^(\/\/.*\n)+/),
      excerpt(`${dir}/dist/index.esm.js`, /Copyright \(c\) Microsoft.*?THIS SOFTWARE\.$/ms),
    ];
  if (name === "cuint")
    return [
      excerpt(`${dir}/lib/uint32.js`, /\/\*.*?\*\//s),
      "The package names the MIT licence, and does not include its text. Its terms are:",
      excerpt(`${MODULES}/xxhashjs/LICENSE`, /Permission is hereby granted.*/s),
    ];
  return [];
}

function packageSection(dir: string): string {
  const { name, version, license = "see below" } = JSON.parse(read(`${dir}/package.json`));
  const texts = [...noticeFilesIn(dir), ...otherTexts(name, dir)].filter(Boolean);
  if (texts.length === 0)
    throw new Error(`${name} ${version} is bundled, and has no notice. Say where it is in build/release/notices.ts.`);
  return section(`${name} ${version} (${license})`, ...texts);
}

/** Bun's own packages have no notice. Its manual, which comes with its types, has a page that lists what Bun is made of. */
function bunSections(): string[] {
  const manualVersion = JSON.parse(read(`${MODULES}/bun-types/package.json`)).version;
  return [
    section(
      `Bun ${Bun.version} (MIT), and the libraries in it`,
      `The binary contains Bun, unchanged. Its source is at https://github.com/oven-sh/bun/tree/${Bun.revision},
where LICENSE.md is the notice of that exact version. The following is from the manual of Bun ${manualVersion}.`,
      excerpt(`${MODULES}/bun-types/docs/project/license.mdx`, /^Bun itself.*/ms).replace(/ {2,}|(?<=---)-+/g, " "),
    ),
    ...["Apache-2.0", "LGPL-2", "LGPL-2.1"].map((name) =>
      section(`The text of ${name}, which applies to parts of Bun`, read(`${COMMON_LICENCES}/${name}`)),
    ),
  ];
}

/** The notices of a binary, given the files that were bundled into it. */
export function binaryNotices(bundledPaths: readonly string[]): string {
  const dirs = new Set(bundledPaths.flatMap((path) => /^.*\/node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
  return [
    "Hayloft includes the following work of others. These notices apply to that work, and not to Hayloft itself.\n\n",
    ...new Set([...dirs].map(packageSection).sort()),
    ...bunSections(),
  ].join("");
}

/** The notices of the Debian packages from which an image has files. */
export function debianNotices({ tree, controls }: DebianFiles): string {
  const titlesByText = new Map<string, string[]>();
  for (const [name, control] of [...controls].sort()) {
    const text = read(`${tree}/usr/share/doc/${name}/copyright`);
    const source = /^Source: (\S+)/m.exec(control)?.[1] ?? name;
    const title = `Debian's ${name} ${/^Version: (.+)/m.exec(control)?.[1]}, source at https://snapshot.debian.org/package/${source}/`;
    titlesByText.set(text, [...(titlesByText.get(text) ?? []), title]);
  }
  const sections = [...titlesByText].map(([text, titles]) => section(titles.join("\n"), text));
  return `${sections.join("")}The licences that Debian's notices refer to are in ${COMMON_LICENCES}.\n`;
}
