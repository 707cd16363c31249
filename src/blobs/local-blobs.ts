import { hasUnnamedLosses, listNeedles } from "../../engine/listing.ts";
import type { Store } from "../../engine/store.ts";
import { type BlobSource, encodeWrite } from "./blob-source.ts";
import { Readers } from "./large/readers.ts";
import { WriteOrder } from "./write-order.ts";

/** The blobs of a store that is alone. */
export function localBlobs(store: Store): BlobSource {
  const order = new WriteOrder();
  const readers = new Readers();
  return {
    readers,
    isBeingRead: async (upload) => readers.has(upload),
    readCached: (address) => store.readCached(address),
    read: (address, span) => store.read(address, span),

    write: (writes, condition) =>
      order.run(
        writes.map(({ address }) => address.id),
        async () => {
          if (condition) for (const { address } of writes) condition((await store.read(address, "none"))?.head);
          await store.write(writes.map((write) => encodeWrite(write, store.stamps.next())));
        },
      ),

    readEverywhere: async (address) => [await store.read(address, "all")],

    amend: (address, decide) =>
      order.run([address.id], async () => {
        const change = await decide((await store.read(address, "none"))?.head);
        if (change) await store.write([encodeWrite({ address, ...change }, store.stamps.next())]);
        return change ? "written" : "declined";
      }),

    async *list(range, expected) {
      yield { needles: [], hasUnnamedLosses: hasUnnamedLosses(store, store.groups) };
      const groups = store.groups.filter(({ number }) => !store.isDown(number));
      for await (const needles of listNeedles(store, groups, range, expected))
        yield { needles, hasUnnamedLosses: false };
    },
  };
}
