import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { dirname, relative, resolve } from "node:path";
import { filesUnder, ROOT } from "./support/processes.ts";

const MAY_IMPORT = {
  engine: ["engine", "lmdb", "watr/compile", "cbor-x", "bloom-filters"],
  recovery: ["recovery", "engine"],
};

test.each(Object.keys(MAY_IMPORT))("%s imports only from below, and knows nothing of HTTP or flags", (folder) => {
  const imported = new Set();
  for (const file of filesUnder(`${ROOT}/${folder}`)) {
    for (const [, target] of readFileSync(file, "utf8").matchAll(/(?:from |import |import\()"([^"]+)"/g)) {
      const isBuiltIn = /^(node|bun):/.test(target) && !target.includes("http");
      if (!isBuiltIn)
        imported.add(target.startsWith(".") ? relative(ROOT, resolve(dirname(file), target)).split("/")[0] : target);
    }
  }
  expect([...imported].sort()).toEqual(MAY_IMPORT[folder].toSorted());
});

/** A folder of `src` imports only from those before it. */
const SRC_ORDER =
  "net blobs background health web access transfer fallback cluster host dashboard http s3 cache threads cli".split(
    " ",
  );

/** Every import of one of the project's files by another, type imports included, as paths from the root. */
const IMPORTS = ["engine", "recovery", "src"]
  .flatMap((folder) => filesUnder(`${ROOT}/${folder}`))
  .filter((file) => /\.[jt]s$/.test(file))
  .flatMap((file) =>
    Array.from(readFileSync(file, "utf8").matchAll(/(?:from |import |import\()"(\.[^"]+)"/g), ([, target]) =>
      [file, resolve(dirname(file), target)].map((path) => relative(ROOT, path)),
    ),
  );

/** One circle among the [from, to] pairs, or undefined. */
function findCircle(pairs) {
  const targets = Map.groupBy(pairs, ([from]) => from);
  const cleared = new Set();
  const visit = (path) => {
    const last = path.at(-1);
    if (path.indexOf(last) < path.length - 1) return path.slice(path.indexOf(last));
    if (cleared.has(last)) return undefined;
    for (const [, to] of targets.get(last) ?? []) {
      const circle = visit([...path, to]);
      if (circle) return circle;
    }
    cleared.add(last);
  };
  return [...targets.keys()].map((from) => visit([from])).find(Boolean);
}

test("the folders of src import only downwards", () => {
  const folderOf = (path) => /^src\/([^/]+)\//.exec(path)?.[1];
  const rankOf = (path) => (folderOf(path) ? SRC_ORDER.indexOf(folderOf(path)) : SRC_ORDER.length);
  const inSrc = IMPORTS.filter((pair) => pair.every((path) => path.startsWith("src/")));
  expect(new Set(inSrc.flat().map(folderOf).filter(Boolean))).toEqual(new Set(SRC_ORDER));
  expect(inSrc.filter(([from, to]) => rankOf(from) < rankOf(to))).toEqual([]);
});

test("no folders of src import each other in a circle, at any depth", () => {
  const pairs = IMPORTS.map((pair) => pair.map(dirname)).filter(([from, to]) => from.startsWith("src/") && from !== to);
  expect(findCircle(pairs)).toBeUndefined();
});

test("no files import each other in a circle", () => {
  expect(findCircle([...IMPORTS, ["engine/errors.ts", "engine/store.ts"]])).toContain("engine/store.ts");
  expect(findCircle(IMPORTS)).toBeUndefined();
});
