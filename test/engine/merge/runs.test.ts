/** Versions that are made of several runs. */
import { describe, expect, test } from "bun:test";
import { mergeGroup } from "../../../engine/merge/merge.ts";
import { dueMerge, hotLimitOf } from "../../../engine/merge/policy.ts";
import { MOST_RUNS, RUN_FANOUT, runsToKeep } from "../../../engine/merge/run-policy.ts";
import { Scrub } from "../../../recovery/check/scrub.ts";
import { CrashableDisk, diskError } from "../../support/crashable-disk.ts";
import { blobName, openMemoryHost } from "../../support/memory-host.ts";
import { Random } from "../../support/random.ts";

const open = (disk, options) => openMemoryHost(disk, { shape: { groups: 1 }, runFanout: RUN_FANOUT, ...options });
const runsOf = async (host) => (await host.status()).groups[0].runs;
const bodyOf = (name) => `<${name}>`.padEnd(400, ".");
const OLD = Array.from({ length: 30 }, (_, at) => `old-${at}`);
const EXPECTED = {
  "old-0": undefined,
  "old-1": "<newest>",
  "old-2": "<again>",
  "old-3": bodyOf("old-3"),
  new: "<new>",
};
const NAMES = [...OLD.slice(1), "new"].sort();

/** Three runs: the middle one deletes two blobs of the oldest, and the newest writes one of them again. */
async function stacked() {
  const disk = new CrashableDisk();
  const host = await open(disk);
  for (const name of OLD) await host.put(name, bodyOf(name));
  await host.merge();
  for (const name of ["old-0", "old-2"]) await host.delete(name);
  await host.put("old-1", "<newer>");
  await host.put("new", "<new>");
  await host.addRuns();
  await host.put("old-1", "<newest>");
  await host.put("old-2", "<again>");
  await host.addRuns();
  expect(await runsOf(host)).toBe(3);
  return { disk, host };
}

async function expectContents(host, changes = {}) {
  // Twice, because every other read takes the path for cached blobs.
  for (const [name, body] of Object.entries({ ...EXPECTED, ...changes }))
    expect([name, await host.get(name), await host.get(name)]).toEqual([name, body, body]);
}

const filesOf = (disk, host) => disk.paths(host.store.groups[0].versionDir);

test("the newest run that has a blob decides it, in reads, listings and counts, and a merge leaves one run", async () => {
  const { disk, host } = await stacked();
  await host.close();
  const again = await open(disk);
  for (const runs of [3, 1]) {
    await expectContents(again);
    const status = await again.status();
    expect([await again.names(), status.merged_blobs, status.groups[0].runs]).toEqual([NAMES, 30, runs]);
    expect((await again.verify()).ok).toBe(true);
    await again.merge();
  }
  expect(filesOf(disk, again)).toHaveLength(3 + 6);
  for (const dead of [bodyOf("old-0"), "<newer>"]) expect(() => disk.locate(dead)).toThrow("No file");
});

test("adding a run touches no file of the older ones, and a read touches one chunk", async () => {
  const { disk, host } = await stacked();
  await host.put("more", "x");
  const touched = [];
  disk.intercept = (name, path) => void (/^(read|write)$/.test(name) && touched.push([name, path.split("/").at(-1)]));
  await host.addRuns();
  const newest = host.store.stateOf(0).cut;
  const ofRuns = touched.splice(0).filter(([, file]) => /chunk|needle_|index$|bloom|filenames/.test(file));
  expect(ofRuns.filter(([, file]) => file !== "index" && !file.includes(`-${newest}.`))).toEqual([]);
  for (const name of ["old-3", "absent"]) await host.get(name);
  expect(touched).toEqual([["read", expect.stringMatching(/^chunk\.0\d$/)]]);
});

test("an expired blob in an upper run keeps hiding the one that it has replaced", async () => {
  const { host } = await stacked();
  await host.put("old-3", "brief", { expiresMs: host.clock.timeMs + 1000 });
  host.clock.timeMs += 2000;
  for (const merge of [() => host.addRuns(), () => host.merge()]) {
    await merge();
    await expectContents(host, { "old-3": undefined });
  }
});

test("empty blobs, which are as small as tombstones, are counted once", async () => {
  const { host } = await stacked();
  const counts = [];
  for (const body of ["", "", undefined, ""]) {
    await (body === undefined
      ? host.delete("empty")
      : host.put("empty", body, { contentType: "application/octet-stream" }));
    await host.addRuns();
    counts.push((await host.status()).merged_blobs);
  }
  expect(counts).toEqual([31, 31, 30, 31]);
});

test("without hard links, the whole group is merged", async () => {
  const { disk, host } = await stacked();
  await host.put("more", "x");
  disk.intercept = (name, path) => {
    if (name === "link" && path.endsWith("/filenames")) throw diskError("EPERM");
  };
  await host.addRuns();
  expect(await runsOf(host)).toBe(1);
  await expectContents(host, { more: "x" });
});

describe("damage", () => {
  test("to a needle of an upper run never uncovers the older one, also when the loss is accepted", async () => {
    const { disk, host } = await stacked();
    const { path, offset } = disk.locate("<newest>", /chunk/);
    disk.flip(path, offset);
    await expectContents(host, { "old-1": "DAMAGED" });
    expect((await host.verify()).lost).toMatchObject([blobName("old-1")]);
    await host.put("more", "x");
    await host.addRuns();
    await expectContents(host, { "old-1": "DAMAGED" });
    await host.recover({ accept_loss: true });
    await expectContents(host, { "old-1": undefined });
  });

  test("to a replaced needle loses nothing, and a repair removes it", async () => {
    const { disk, host } = await stacked();
    const { path, offset } = disk.locate(bodyOf("old-1"), /chunk/);
    disk.flip(path, offset);
    expect(await host.verify()).toMatchObject({ ok: false, lost: [] });
    expect((await host.recover()).ok).toBe(true);
    await expectContents(host);
  });

  test("is found by a scrub, although a merge moves the run meanwhile", async () => {
    const { disk, host } = await stacked();
    const { path, offset } = disk.locate(bodyOf("old-9"), /chunk/);
    disk.flip(path, offset);
    await host.put("more", "x");
    disk.intercept = async (name, read) => {
      if (name !== "read" || !read.endsWith(".chunk.00")) return;
      disk.intercept = undefined;
      await host.addRuns();
    };
    const suspects = [];
    const sleep = host.clock.sleep.bind(host.clock);
    host.clock.sleep = () => sleep(0);
    await new Scrub(host.store, (group) => suspects.push(group)).run({});
    expect([suspects, await runsOf(host)]).toEqual([[0], 4]);
  });

  test("to a hot needle is carried into the oldest run", async () => {
    const { disk, host } = await stacked();
    await host.put("hurt", "<hurt>");
    const { path, offset } = disk.locate("<hurt>");
    disk.flip(path, offset);
    await host.addRuns();
    expect(await runsOf(host)).toBe(1);
    await expectContents(host, { hurt: "DAMAGED" });
  });

  test("to everything but the chunks is repaired from them, with the deletes", async () => {
    const { disk, host } = await stacked();
    const lost = filesOf(disk, host).filter((path) => !path.includes("chunk."));
    await host.close();
    for (const path of lost) disk.erase(path);
    const again = await open(disk);
    expect((await again.recover()).ok).toBe(true);
    await expectContents(again);
    expect(await again.names()).toEqual(NAMES);
  });

  test("that takes a chunk and an index file leaves the runs as they are, so that a backup of the chunk fits", async () => {
    const { disk, host } = await stacked();
    const chunk = `${host.store.groups[0].versionDir}/chunk.00`;
    const backup = disk.contents(chunk);
    await host.close();
    for (const path of [chunk, chunk.replace("chunk.00", "bloom")]) disk.erase(path);
    const again = await open(disk);
    expect((await again.recover()).ok).toBe(false);
    disk.overwrite(chunk, backup);
    expect((await again.recover()).ok).toBe(true);
    await expectContents(again);
  });

  test("by an older backup that is copied over the version loses nothing", async () => {
    const { disk, host } = await stacked();
    const backup = filesOf(disk, host).map((path) => [path.split("/").at(-1), disk.contents(path)]);
    // This merge rewrites the two upper runs, whose files the backup brings back.
    await host.put("more", "x".repeat(5000));
    await host.addRuns();
    expect(await runsOf(host)).toBe(2);
    const dir = host.store.groups[0].versionDir;
    await host.close();
    for (const [name, bytes] of backup) disk.overwrite(`${dir}/${name}`, bytes);
    const again = await open(disk);
    expect((await again.recover()).ok).toBe(true);
    await expectContents(again, { more: "x".repeat(5000) });
  });

  test("that takes an upper run warns of what accepting the loss brings back", async () => {
    const { disk, host } = await stacked();
    const { cut } = host.store.stateOf(0);
    for (const path of filesOf(disk, host)) if (path.includes(`-${cut}.`)) disk.erase(path);
    expect((await host.verify()).gaps).toMatchObject([{ problem: expect.stringContaining("may come back") }]);
    expect((await host.recover({ accept_loss: true })).ok).toBe(true);
  });

  test("that zeroes an upper run stops a merge, which would bring back what the run had deleted", async () => {
    const { disk, host } = await stacked();
    const { cut } = host.store.stateOf(0).version.facts.runs[1];
    const zeroed = filesOf(disk, host).filter((path) => path.includes(`-${cut}.`));
    for (const path of zeroed) disk.overwrite(path, Buffer.alloc(disk.contents(path).length));
    await host.put("more", "x");
    expect((await host.merge()).failed).toHaveLength(1);
    await expect(mergeGroup(host.store, 0, { onLoss: "carry" })).rejects.toThrow("cannot be rebuilt in full");
    expect(await host.get("old-0")).toBe("DAMAGED");
  });

  test.each([0, 1])("that takes all of upper run %i, and the attributes, is never taken for health", async (lost) => {
    const { disk, host } = await stacked();
    const { cut } = host.store.stateOf(0).version.facts.runs[lost];
    const gone = filesOf(disk, host).filter((path) => path.includes(`-${cut}.`) || path.endsWith("attributes"));
    await host.close();
    for (const path of gone) disk.erase(path);
    const again = await open(disk);
    expect((await again.recover()).ok).toBe(false);
    expect([await again.get("old-0"), await again.get("old-1")]).toEqual(["DAMAGED", "DAMAGED"]);
  });
});

describe("the policy", () => {
  test("keeps the runs few and the rewrites rare, whatever the sizes of the merges", () => {
    const random = new Random(1);
    const patterns = [() => 1000, () => 1 + random.below(2000), (at) => Math.ceil(1e6 / (at + 1) ** 2)];
    for (const sizeOf of patterns) {
      let [sizes, added, written] = [[], 0, 0];
      for (let at = 0; at < 4096; at++) {
        const bytes = sizeOf(at);
        const rewritten = sizes.splice(0, sizes.length - runsToKeep(sizes, bytes, RUN_FANOUT));
        sizes.unshift(rewritten.reduce((sum, each) => sum + each, bytes));
        [added, written] = [added + bytes, written + sizes[0]];
        expect(sizes.length).toBeLessThanOrEqual(MOST_RUNS);
      }
      expect(written / added).toBeLessThan(5);
    }
  });

  test.each([64, 768, 4000, 16_384])("lets about 400,000 needles be hot in %i groups", (groups) => {
    const total = Array.from({ length: groups }, (_, number) => hotLimitOf(number, groups)).reduce((a, b) => a + b);
    expect(total).toBeWithin(390_000, 410_000);
  });

  test("rewrites the whole group once a delete is old, or much is dead", async () => {
    const { host } = await stacked();
    const due = (afterMs, needles) => {
      const group = { number: 0, groups: 1, tally: host.store.tallyOf(0), version: host.store.stateOf(0).version };
      return dueMerge({ ageMs: 60_000, needles }, { ...group, mayKeepRuns: true }, host.clock.timeMs + afterMs);
    };
    expect([due(59_000), due(61_000)]).toEqual([undefined, { reason: "age", keepsRuns: false }]);
    await host.put("more", "x");
    expect(due(0, 1)).toEqual({ reason: "count", keepsRuns: true });
    for (const name of OLD.slice(10, 20)) await host.delete(name);
    expect(due(0, 1)).toEqual({ reason: "count", keepsRuns: false });
  });
});
