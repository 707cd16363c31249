import { expect } from "bun:test";
import { scenario } from "../../support/staging.ts";

scenario("a member that is restored from before the upgrade goes by the rules", { format: 1 }, async (cluster) => {
  const backup = cluster.slots[2].disk.clone();
  await cluster.hosts[0].operations.upgrade({});
  await cluster.time.sleep(3000);
  await cluster.hosts[0].book.change({ kind: "set bucket", bucket: "test", settings: { quota: { blobs: 1 } } });
  cluster.crash(2);
  cluster.slots[2].disk = backup;
  const { book, store } = await cluster.start(2);
  await cluster.time.sleep(2000);
  await book.whenCurrent();
  expect([store.format, book.rules.ofBucket("test")?.quota]).toEqual([1, { blobs: 1 }]);
});
