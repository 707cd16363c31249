/** A change of a blob's headers keeps all else, and neither undoes nor loses to what it races with. */
import { describe, expect, test } from "bun:test";
import { BusyError, DamageError } from "../../../engine/errors.ts";
import { ageStartMsOf, modifiedMsOf, timeToKeep, timeToRecord } from "../../../engine/needle/blob-time.ts";
import { stampAfter, stampAt } from "../../../engine/needle/stamp.ts";
import { COMPRESSED } from "../../../engine/needle/summary.ts";
import { Hints } from "../../../src/blobs/hints.ts";
import { claimsRange, manifestIn, pieceId } from "../../../src/blobs/large/layout.ts";
import { DAY_MS } from "../../../src/blobs/lifecycle.ts";
import { reviseHeaders } from "../../../src/blobs/revise.ts";
import { encodeWrite } from "../../../src/blobs/service/blob-source.ts";
import { recordWrite } from "../../../src/blobs/service/inner-records.ts";
import { TAGGING } from "../../../src/blobs/tags.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { BUCKET, blobName, contentOf, openMemoryHost } from "../../support/memory-host.ts";
import { callsIn, hangDisk, holdersOf, putAndCool, scenario, warmBodyOf } from "../../support/staging.ts";
import { VirtualTime } from "../../support/virtual-time.ts";
import { keyFilesOn, secretsOf } from "../../support/warm.ts";

const DOOMED = { headers: [[TAGGING, "doom=yes"]] };

const setHeader = (host, name, header, value) =>
  reviseHeaders(host, host.blobs.locate(blobName(name)), ({ headers }) => [
    ...headers.filter(([other]) => other !== header),
    [header, value],
  ]);
const tag = (host, name, text = "a=b") => setHeader(host, name, TAGGING, text);
const headOf = async (host, name) => (await host.blobs.read(host.blobs.locate(blobName(name)), "none"))?.head;
const setRule = (host, rule) =>
  host.buckets.set(BUCKET, "lifecycle", { rules: [{ isEnabled: true, prefix: "", ...rule }], document: "rules" });

async function putLarge(host, name, text) {
  const { uploads } = host.large;
  const upload = await uploads.begin(host.blobs.locate(blobName(name)), true, {});
  const part = await uploads.putPart(upload, 1, [Buffer.from(text)], (written) => written);
  await uploads.complete(upload, [part], { ...contentOf(text), blobBytes: text.length, partCount: 1 });
}

async function textOf(host, name) {
  const found = await host.blobs.read(host.blobs.locate(blobName(name)), "all");
  return found && Buffer.concat(await Array.fromAsync(host.large.bytesOf(found))).toString();
}

/** Runs `meanwhile` just before the first call of `method`. */
function interpose(owner, method, meanwhile) {
  const original = owner[method].bind(owner);
  owner[method] = async (...words) => {
    owner[method] = original;
    await meanwhile();
    return original(...words);
  };
}

/** Holds back the calls of this name from one host until the result is called. */
function holdCalls(cluster, host, name) {
  const { promise, resolve } = Promise.withResolvers();
  cluster.tap = (from, _, bytes) => (from === host && callsIn(bytes).includes(name) ? promise : undefined);
  return resolve;
}

const NOW_MS = 1_800_000_123_456;
test.each([
  ["a plain blob", NOW_MS, undefined],
  ["an imported file", NOW_MS, 1_000_000_000_500],
  ["a blob whose stamp is ahead", NOW_MS + 400 * DAY_MS, undefined],
  ["a file whose stamp is ahead", NOW_MS + 400 * DAY_MS, 1_000_000_000_500],
  ["a blob that a clock which was behind has dated", NOW_MS + 2 * DAY_MS, undefined],
])("%s keeps Last-Modified and its day of expiry through two changes", (_, stampMs, fileMs) => {
  const timesOf = (blob, nowMs) => [
    Math.floor(modifiedMsOf(blob) / 1000),
    Math.ceil(ageStartMsOf(blob, nowMs) / DAY_MS),
  ];
  const first = { stamp: stampAt(stampMs), flags: 0, ...timeToRecord(NOW_MS, stampMs, fileMs) };
  let blob = first;
  for (const nowMs of [NOW_MS + 5 * DAY_MS, NOW_MS + 9 * DAY_MS]) {
    blob = { stamp: stampAt(Math.max(nowMs, stampMs + 1)), ...timeToKeep(blob, nowMs) };
    expect(timesOf(blob, nowMs)).toEqual(timesOf(first, nowMs));
  }
});

describe("on one host", () => {
  test("a change keeps the cookie, the TTL, the compression and the age", async () => {
    const host = await openMemoryHost(new CrashableDisk(1), { compresses: true });
    const [body, expiresMs] = ["text ".repeat(200), host.clock.nowMs() + 100 * DAY_MS];
    await host.put("a", body, { cookie: "breadcrumb", expiresMs });
    const listed = await host.blobs.list(BUCKET, { prefix: "", after: "", limit: 9 });
    for (let at = 0; at < 4; at++) await host.clock.sleep(DAY_MS / 2);
    expect([await tag(host, "a"), await tag(host, "absent")]).toEqual([true, false]);
    await host.merge();
    expect(await host.blobs.list(BUCKET, { prefix: "", after: "", limit: 9 })).toEqual(listed);
    expect([await host.get("a"), await headOf(host, "a")]).toMatchObject([
      body,
      { cookie: "breadcrumb", headers: [[TAGGING, "a=b"]] },
    ]);
    const [stored] = await host.blobs.readEverywhere(host.blobs.locate(blobName("a")));
    expect(stored.head.summary.flags & COMPRESSED).toBe(COMPRESSED);
    await setRule(host, { days: 1 });
    await host.merge();
    expect(await host.names()).toEqual([]);
  });

  test.each([["new"], [undefined]])("a write of %s between the read and the change stays", async (body) => {
    const host = await openMemoryHost(new CrashableDisk(1));
    await host.put("a", "old");
    interpose(host.blobs, "write", () => (body ? host.put("a", body) : host.delete("a")));
    expect([await tag(host, "a"), await host.get("a")]).toEqual([body !== undefined, body]);
  });

  test("a rule expires the blobs that have all its tags, and not one that loses a tag during the sweep", async () => {
    const host = await openMemoryHost(new CrashableDisk(1));
    const tags = { both: "doom=yes&kind=log&more=", one: "doom=yes", other: "doom=no&kind=log" };
    for (const [name, text] of Object.entries(tags)) await host.put(name, "x", { headers: [[TAGGING, text]] });
    await host.put("none", "x");
    await setRule(host, {
      dateMs: 0,
      tags: [
        ["doom", "yes"],
        ["kind", "log"],
      ],
    });
    await host.merge();
    expect(await host.names()).toEqual(["none", "one", "other"]);
    await tag(host, "one", tags.both);
    interpose(host.blobs, "deleteExactly", () => tag(host, "one", "kind=log"));
    await host.merge();
    expect((await headOf(host, "one")).headers).toEqual([[TAGGING, "kind=log"]]);
  });

  test("the sweep spares pieces whose manifest goes only after it has looked for claims", async () => {
    const host = await openMemoryHost(new CrashableDisk(1));
    await putLarge(host, "a", "large");
    const address = host.blobs.locate(blobName("a"));
    const found = await host.blobs.read(address, "all");
    const upload = { owner: address.id, id: manifestIn(found).upload };
    // A piece too many makes the sweep look closer.
    await host.blobs.write([recordWrite(host.blobs.addressOf(pieceId(upload, "stray", 0)), {})]);
    const pages = host.blobs.pages.bind(host.blobs);
    host.blobs.pages = async function* (range) {
      yield* pages(range);
      if (range.startId === claimsRange(upload).startId) await host.delete("a");
    };
    await host.merge();
    expect(await host.get("a")).toBeUndefined();
    await host.blobs.write([{ address, content: { ...found.head, ...found.head.summary, body: found.body } }]);
    expect(await textOf(host, "a")).toBe("large");
  });

  test("a blob whose tags cannot be read does not keep a later rule from the others", async () => {
    const host = await openMemoryHost(new CrashableDisk(1));
    for (const name of ["a", "b"]) await host.put(name, "x", DOOMED);
    const rules = ["a", "b"].map((prefix) => ({ isEnabled: true, prefix, dateMs: 0, tags: [["doom", "yes"]] }));
    await host.buckets.set(BUCKET, "lifecycle", { rules, document: "rules" });
    const read = host.blobs.read.bind(host.blobs);
    host.blobs.read = (address, span) =>
      address.id === "test\0a\0" ? Promise.reject(new DamageError("Bad.")) : read(address, span);
    await host.merge().catch(() => {});
    expect(await host.names()).toEqual(["a"]);
  });
});

scenario("changes of different headers through every host all hold", {}, async (cluster) => {
  await cluster.hosts[0].put("a", "body");
  await Promise.all(
    cluster.hosts.flatMap((host, at) => [0, 1].map((own) => setHeader(host, "a", `h${at}${own}`, "v"))),
  );
  for (const host of cluster.hosts) expect((await headOf(host, "a")).headers).toHaveLength(6);
});

for (const body of ["new", undefined]) {
  const write = (host) => (body ? host.put("a", body) : host.delete("a"));

  scenario(
    `a write of ${body} that is stamped before a change and arrives after its read stays`,
    { size: 4 },
    async (cluster) => {
      const holders = await holdersOf(cluster);
      const [leader, writer] = [holders[0], [0, 1, 2, 3].find((index) => !holders.includes(index))];
      await cluster.hosts[leader].put("a", "old");
      await cluster.time.sleep(1000);
      const gates = { [writer]: Promise.withResolvers(), [leader]: Promise.withResolvers() };
      cluster.tap = (from, _, bytes) => (callsIn(bytes).includes("write") ? gates[from]?.promise : undefined);
      const resume = hangDisk(cluster, leader);
      const writing = write(cluster.hosts[writer]);
      await cluster.time.sleep(50);
      const tagging = tag(cluster.hosts[leader], "a").catch((error) => expect(error).toBeInstanceOf(BusyError));
      await cluster.time.sleep(100);
      gates[writer].resolve();
      await writing;
      gates[leader].resolve();
      resume();
      await tagging;
      for (const host of cluster.hosts) expect(await host.get("a")).toBe(body);
    },
  );

  scenario(`a write of ${body} that is being synced when a change reads the blob stays`, {}, async (cluster) => {
    const [leader, writer] = (await holdersOf(cluster)).map((index) => cluster.hosts[index]);
    await leader.put("a", "old");
    await cluster.time.sleep(1000);
    const resumes = [0, 1, 2].map((index) =>
      hangDisk(cluster, index, (name, path) => name.startsWith("sync") && path.includes("vol")),
    );
    const writing = write(writer);
    await cluster.time.sleep(50);
    const tagging = tag(leader, "a");
    await cluster.time.sleep(200);
    for (const resume of resumes) resume();
    await Promise.all([writing, tagging]);
    for (const host of cluster.hosts) expect(await host.get("a")).toBe(body);
  });
}

scenario(
  "the pieces stay for a change that is still on its way when a failed delete has reached every replica",
  { size: 4 },
  async (cluster) => {
    const holders = await holdersOf(cluster);
    const outsider = [0, 1, 2, 3].find((index) => !holders.includes(index));
    const [leader, host] = [cluster.hosts[holders[0]], cluster.hosts[outsider]];
    await putLarge(host, "a", "large");
    await cluster.time.sleep(1000);
    const address = host.blobs.locate(blobName("a"));
    const { head, body } = await host.blobs.read(address, "all");
    const release = holdCalls(cluster, outsider, "writeIf");
    const tagging = tag(host, "a").catch(() => {});
    await cluster.time.sleep(100);
    const storeEverywhere = (content, stamp) =>
      Promise.all(holders.map((index) => cluster.hosts[index].store.write([encodeWrite({ address, content }, stamp)])));
    await storeEverywhere(undefined, stampAfter(head.summary.stamp));
    await leader.merge();
    await storeEverywhere({ ...head, ...head.summary, body }, leader.store.stamps.next());
    release();
    await tagging;
    expect(await textOf(host, "a")).toBe("large");
  },
);

scenario(
  "a warm blob that is changed stays readable, cools again, and a delete destroys its keys",
  { warm: { code: { data: 2, parity: 1 } } },
  async (cluster) => {
    const [host, other] = cluster.hosts;
    const keyCount = () =>
      secretsOf(
        cluster.slots.flatMap(({ disk }) => keyFilesOn(disk)),
        "n1",
      ).length;
    await putAndCool(cluster);
    const before = modifiedMsOf((await headOf(host, "n1")).summary);
    expect(keyCount()).toBe(3);
    await tag(host, "n1");
    expect([await other.get("n1"), keyCount()]).toEqual([warmBodyOf("n1"), 0]);
    await cluster.time.sleep(1000);
    await host.merge({ warm_after_ms: 1 });
    await cluster.time.sleep(3000);
    const { headers, summary } = await headOf(other, "n1");
    expect([await other.get("n1"), headers, modifiedMsOf(summary), keyCount()]).toEqual([
      warmBodyOf("n1"),
      [[TAGGING, "a=b"]],
      before,
      3,
    ]);
    await other.delete("n1");
    expect(keyCount()).toBe(0);
  },
);

test("a hint is synchronous once it is known, and outlasts reads that fail or hang", () => {
  const time = new VirtualTime();
  const reads = [async () => "rules", () => Promise.reject(new BusyError("Down.")), () => new Promise(() => {})];
  const hints = new Hints({ monotonicMs: () => time.nowMs, after: time.after.bind(time) }, () => reads.shift()());
  const steps = async () => {
    for (let round = 0; round < 3; round++) {
      expect([await hints.of("b"), hints.of("b")]).toEqual(["rules", "rules"]);
      await time.sleep(2000);
    }
    expect([hints.of("b"), reads]).toEqual(["rules", []]);
  };
  return time.run(steps(), 60_000);
});
