import { expect, test } from "bun:test";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { BUCKET, blobName, contentOf, openMemoryHost } from "../../support/memory-host.ts";
import { Random } from "../../support/random.ts";

const inByteOrder = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));

test.each([0, 1, 2])("pages with a delimiter give each name and each folder once, seed %i", async (seed) => {
  const random = new Random(seed);
  const host = await openMemoryHost(new CrashableDisk(), {
    volumeBytes: 1e6,
    checkpointEntries: 1e4,
    sortRunBytes: 1e6,
  });
  const nameOf = () => Array.from({ length: 1 + random.below(5) }, () => random.pick([..."ab//é\0"])).join("");
  const long = Array.from({ length: 1200 }, (_, at) => `a/long/${at}`);
  const names = [...new Set([...Array.from({ length: 150 }, nameOf), ...long])].sort(inByteOrder);
  for (const half of [0, 1]) {
    await host.merge();
    const own = names.filter((_, at) => at % 2 === half);
    await host.write(own.map((name) => ({ name: blobName(name, "a"), content: contentOf("x") })));
  }
  for (const [prefix, delimiter] of [
    ["", "/"],
    ["a", "/"],
    ["a/", "/"],
    ["", "é/"],
    ["b", "a"],
  ]) {
    const entryOf = (name, at = name.indexOf(delimiter, prefix.length)) =>
      at < 0 ? name : name.slice(0, at + delimiter.length);
    const expected = new Set(names.filter((name) => name.startsWith(prefix)).map((name) => entryOf(name)));
    const isFolder = (entry) => entry.includes(delimiter, prefix.length);
    const found = { blobs: [], prefixes: [] };
    for (let after = ""; after !== null; ) {
      const page = await host.blobs.list(BUCKET, { prefix, delimiter, after, limit: random.pick([1, 7, 400]) });
      found.blobs.push(...page.blobs.map(({ name }) => name));
      found.prefixes.push(...page.prefixes);
      after = page.next;
    }
    expect(found).toEqual({
      blobs: [...expected].filter((entry) => !isFolder(entry)),
      prefixes: [...expected].filter(isFolder),
    });
  }
});
