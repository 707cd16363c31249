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
