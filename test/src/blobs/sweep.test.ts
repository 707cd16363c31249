/** Pieces go when no blob has them, and never before. */
import { describe, expect, test } from "bun:test";
import { BusyError, DamageError } from "../../../engine/errors.ts";
import { UploadClosedError } from "../../../src/blobs/large/uploads.ts";
import { DAY_MS } from "../../../src/blobs/lifecycle.ts";
import { startingWith } from "../../../src/blobs/service/blob-service.ts";
import { encodeWrite } from "../../../src/blobs/service/blob-source.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { blobName, openMemoryHost } from "../../support/memory-host.ts";
import { QUIET_POLICY, SimulatedCluster } from "../../support/simulated-cluster.ts";

const DESCRIPTION = {
  cookie: "",
  contentType: "text/plain",
  headers: [],
  expiresMs: 0,
  md5: "0".repeat(32),
  partCount: 1,
};

async function begin(host, name, text) {
  const { uploads } = host.large;
  const upload = await uploads.begin(host.blobs.locate(blobName(name)), true, {});
  const part = await uploads.putPart(upload, 1, [Buffer.from(text)], (written) => written);
  return {
    upload,
    complete: (extra) => uploads.complete(upload, [part], { ...DESCRIPTION, blobBytes: text.length, ...extra }),
  };
}

const putLarge = async (host, name, text, extra) => (await begin(host, name, text)).complete(extra);

async function textOf(host, name) {
  const found = await host.blobs.read(host.blobs.locate(blobName(name)), "all");
  return found && Buffer.concat(await Array.fromAsync(host.large.bytesOf(found))).toString();
}

const innerIds = async (host) => (await host.blobs.first(startingWith("~"), 1000)).needles.map(({ id }) => id);

/** Runs `meanwhile` just before the first call of `method` that `matches`. */
function interpose(owner, method, matches, meanwhile) {
  const original = owner[method].bind(owner);
  owner[method] = async (...words) => {
    if (matches(...words)) {
      owner[method] = original;
      await meanwhile();
    }
    return original(...words);
  };
}

describe("on one host", () => {
  test("the pieces of overwritten, deleted, expired, aborted and replaced uploads go, and the rest stay", async () => {
    const host = await openMemoryHost(new CrashableDisk(1));
    for (const name of ["live", "overwritten", "deleted"]) await putLarge(host, name, `first ${name}`);
    await putLarge(host, "expired", "x", { expiresMs: host.clock.nowMs() + 1000 });
    await host.large.uploads.close((await begin(host, "live", "aborted")).upload);
    const open = await begin(host, "open", "still open");
    await host.large.uploads.putPart(open.upload, 1, [Buffer.from("a later attempt")], (part) => part);
    await host.merge();
    await putLarge(host, "overwritten", "second");
    await host.delete("deleted");
    host.clock.timeMs += 2000;
    await host.merge();
    await open.complete();
    await host.merge();
    expect(await Promise.all(["live", "overwritten", "open"].map((name) => textOf(host, name)))).toEqual([
      "first live",
      "second",
      "still open",
    ]);
    expect(await innerIds(host)).toHaveLength(3);
    expect(await host.status()).toMatchObject({ merged_blobs: 3, hot_blobs: 0, hot_deletes: 0 });
  });

  test.each(["~part", "test"])(
    "an abort and a sweep just before the write to %s leave a whole blob or none",
    async (start) => {
      const host = await openMemoryHost(new CrashableDisk(2));
      const { upload, complete } = await begin(host, "a", "bytes");
      interpose(
        host.blobs,
        "write",
        ([{ address }]) => address.id.startsWith(start),
        async () => {
          await host.large.uploads.close(upload);
          await host.merge();
        },
      );
      const failure = await complete().catch((error) => error);
      expect([failure?.constructor, await textOf(host, "a")]).toEqual(
        start === "test" ? [undefined, "bytes"] : [UploadClosedError, undefined],
      );
    },
  );

  test("a power cut at any step leaves the old blob or the new, and in time no other piece", async () => {
    for (let steps = 0, isDone = false; !isDone; steps++) {
      const disk = new CrashableDisk(steps);
      const host = await openMemoryHost(disk);
      await putLarge(host, "a", "old");
      const cut = Promise.withResolvers();
      let left = steps;
      disk.intercept = () => (left-- > 0 ? undefined : new Promise(() => cut.resolve(false)));
      isDone = await Promise.race([cut.promise, putLarge(host, "a", "new").then(() => true)]);
      disk.intercept = undefined;
      disk.cutPower();
      const next = await openMemoryHost(disk);
      for (const id of await innerIds(next))
        if (id.startsWith("~upload")) await next.blobs.write([{ address: next.blobs.addressOf(id) }]);
      for (const _ of [1, 2]) {
        await next.merge();
        next.clock.timeMs += DAY_MS;
      }
      expect(isDone ? ["new"] : ["old", "new"]).toContain(await textOf(next, "a"));
      expect(await innerIds(next)).toHaveLength(1);
    }
  });

  test("a reader keeps the pieces of a blob that is deleted under it", async () => {
    const host = await openMemoryHost(new CrashableDisk(3));
    await putLarge(host, "a", "bytes");
    interpose(
      host.blobs,
      "read",
      ({ id }) => id.startsWith("~part"),
      async () => {
        await host.delete("a");
        await host.merge();
      },
    );
    expect(await textOf(host, "a")).toBe("bytes");
  });

  test("a damaged manifest keeps its pieces, and a damaged piece is named by its blob", async () => {
    const disk = new CrashableDisk(4);
    const host = await openMemoryHost(disk);
    await putLarge(host, "a", "the bytes of a", { contentType: "text/of-the-manifest" });
    await putLarge(host, "b", "the bytes of b");
    for (const text of ["of-the-manifest", "bytes of b"]) disk.flip(disk.locate(text).path, disk.locate(text).offset);
    await host.merge();
    expect((await innerIds(host)).filter((id) => id.endsWith(".0\0"))).toHaveLength(2);
    await expect(textOf(host, "b")).rejects.toBeInstanceOf(DamageError);
    expect((await host.verify()).lost).toContainEqual(expect.objectContaining({ name: "b", inner: "part" }));
  });

  test("a lifecycle rule counts whole days to a midnight, and spares what is written meanwhile", async () => {
    const host = await openMemoryHost(new CrashableDisk(5));
    for (const name of ["tmp/a", "tmp/b", "other"]) await host.put(name, "old");
    await begin(host, "tmp/upload", "x");
    await host.buckets.create("test", {});
    await host.buckets.set("test", "lifecycle", {
      rules: [{ isEnabled: true, prefix: "tmp/", days: 2, uploadDays: 2 }],
    });
    host.clock.timeMs = Math.ceil(host.clock.timeMs / DAY_MS + 2) * DAY_MS - 1;
    await host.merge();
    expect([await host.names(), (await innerIds(host)).length]).toEqual([["other", "tmp/a", "tmp/b"], 5]);
    host.clock.timeMs++;
    interpose(
      host.blobs,
      "deleteExactly",
      () => true,
      () => host.put("tmp/a", "new"),
    );
    await host.merge();
    expect([await host.names(), (await innerIds(host)).length]).toEqual([["other", "tmp/a"], 2]);
  });
  test("a rule keeps to its sizes, and stops once it is taken back", async () => {
    const host = await openMemoryHost(new CrashableDisk(6));
    for (const name of ["a", "bb", "ccc"]) await host.put(name, name);
    await host.buckets.set("test", "lifecycle", {
      document: "sizes",
      rules: [{ isEnabled: true, prefix: "", dateMs: 0, largerThanBytes: 1, smallerThanBytes: 3 }],
    });
    await host.merge();
    await host.buckets.set("test", "lifecycle", {
      document: "all",
      rules: [{ isEnabled: true, prefix: "", dateMs: 0 }],
    });
    interpose(
      host.blobs,
      "first",
      ({ startId }) => startId === "test\0",
      () => host.buckets.set("test", "lifecycle"),
    );
    await host.merge();
    expect(await host.names()).toEqual(["a", "ccc"]);
  });

  test("a manifest that arrives after its write has failed finds its pieces", async () => {
    const host = await openMemoryHost(new CrashableDisk(7));
    const { upload, complete } = await begin(host, "a", "bytes");
    let late;
    interpose(
      host.blobs,
      "write",
      (writes) => {
        late = writes;
        return writes[0].address.id.startsWith("test");
      },
      () => Promise.reject(new BusyError("No answer.")),
    );
    await expect(complete()).rejects.toThrow("No answer");
    await host.large.uploads.close(upload);
    await host.merge();
    await host.blobs.write(late);
    expect(await textOf(host, "a")).toBe("bytes");
  });
});

describe("in a cluster", () => {
  const scenario = (name, steps, policy) =>
    test(name, () => SimulatedCluster.run(name, { groups: 1, policy: { ...QUIET_POLICY, ...policy } }, steps));

  scenario("a delete that was never acknowledged, and is then lost, has cost no piece", async (cluster) => {
    const [a, b] = cluster.hosts;
    await putLarge(a, "a", "bytes");
    await cluster.settle();
    await a.merge();
    await a.store.write([encodeWrite({ address: a.blobs.locate(blobName("a")) }, a.store.stamps.next())]);
    await a.sweeper.run();
    cluster.wipe(0);
    expect(await textOf(b, "a")).toBe("bytes");
  });

  scenario(
    "an upload that lies idle is aborted and swept, and a busy one is not",
    async (cluster) => {
      const [, b] = cluster.hosts;
      await begin(b, "idle", "x");
      const busy = await begin(b, "busy", "bytes");
      for (let minute = 0; minute < 13; minute++) {
        await cluster.time.sleep(60_000);
        await b.large.uploads.putPart(busy.upload, 2, [Buffer.from("more")], (part) => part);
      }
      await busy.complete();
      await cluster.time.sleep(40_000);
      expect([await textOf(b, "busy"), (await innerIds(b)).length]).toEqual(["bytes", 1]);
    },
    { abandonAfterMs: 90_000 },
  );

  scenario("a reader on another host keeps the pieces", async ({ hosts: [a, b] }) => {
    await putLarge(a, "a", "bytes");
    interpose(
      b.blobs,
      "read",
      ({ id }) => id.startsWith("~part"),
      () =>
        a
          .delete("a")
          .then(() => a.merge())
          .then(() => a.merge()),
    );
    expect(await textOf(b, "a")).toBe("bytes");
  });

  scenario("an expiry never beats a write that races with it", async (cluster) => {
    const [a, b] = cluster.hosts;
    for (let round = 0; round < 40; round++) {
      await a.put("a", "old");
      if (round % 4 === 0) await a.merge();
      cluster.slots[0].skewMs += 60_000;
      const { summary } = (await a.read(blobName("a"), "none")).head;
      await Promise.all([a.blobs.deleteExactly(summary), cluster.time.sleep(round % 8).then(() => b.put("a", "new"))]);
      expect(await b.get("a")).toBe("new");
    }
    await a.blobs.deleteExactly((await a.read(blobName("a"), "none")).head.summary);
    expect(await b.get("a")).toBeUndefined();
  });
});
