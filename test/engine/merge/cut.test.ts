/** A version is the whole truth up to its cut. Several checks keep that, and each is tested here without the others. */
import { expect, test } from "bun:test";
import { listNeedles } from "../../../engine/listing.ts";
import { mergeGroup } from "../../../engine/merge/merge.ts";
import { ID_END } from "../../../engine/needle/address.ts";
import { encodeWrite } from "../../../src/blobs/service/blob-source.ts";
import { filledHost } from "../../support/filled-host.ts";
import { contentOf } from "../../support/memory-host.ts";

const needleOf = ({ store }, name, body, stamp = store.stamps.next()) =>
  encodeWrite({ address: store.locate(`test\0${name}\0`), content: contentOf(body) }, stamp);

test("a needle at or before the cut that comes late is dead", async () => {
  const { host } = await filledHost(1);
  const late = needleOf(host, "late", "x");
  await host.put("other", "x");
  await host.merge();
  await host.store.hotOf(0).append([late]);
  expect([await host.get("late"), (await host.status()).hot_blobs]).toEqual([undefined, 0]);
});

test("a hot entry at or before the cut is dead even before it is swept", async () => {
  const { host } = await filledHost(1);
  const { store } = host;
  // Stamped before the cut, and stored after the merge has listed its changes.
  const [early, cut] = [needleOf(host, "unlisted", "x"), store.stamps.next()];
  store.hotOf(0).sweep = async () => {};
  await mergeGroup(store, 0, { fence: async () => cut, afterListing: () => store.hotOf(0).append([early]) });
  const listed = (await Array.fromAsync(listNeedles(store, store.groups, { startId: "", endId: ID_END }, 9))).flat();
  expect([store.hotOf(0).index.tallies[0].entries, await host.get("unlisted"), listed.length]).toEqual([
    1,
    undefined,
    1,
  ]);
  await host.merge();
  expect(await host.get("unlisted")).toBeUndefined();
});

test("a needle after the cut stays out of the version", async () => {
  const { host } = await filledHost(1, { merged: false });
  const cut = host.store.stamps.next();
  await host.put("after", "x");
  await mergeGroup(host.store, 0, { fence: async () => cut });
  expect(await host.status()).toMatchObject({ merged_blobs: 1, hot_blobs: 1 });
});

test("a merge waits for a queued write that is stamped before its cut", async () => {
  const { disk, host } = await filledHost(0);
  const slow = needleOf(host, "slow", "kept");
  await host.put("quick", "x");
  const resume = Promise.withResolvers();
  disk.intercept = (name, path) => name === "sync" && path.endsWith(".volume") && resume.promise;
  const writing = host.store.write([slow]);
  const merging = host.merge();
  await Bun.sleep(20);
  resume.resolve();
  await Promise.all([writing, merging]);
  expect(await host.get("slow")).toBe("kept");
});

test("a new stamp is above a fence from a faster clock", async () => {
  const { host } = await filledHost(0);
  await host.store.fence(0, "f".repeat(11).padEnd(24, "0"));
  await host.put("a", "x");
  expect(await host.get("a")).toBe("x");
});
