/** Both ends of the calls that repairs make: `peerOf` is the calling side, and `sourceHandlers` is the answering side. */

import { InputError } from "../../../engine/errors.ts";
import type { Store } from "../../../engine/store.ts";
import type { GroupSummary, Peer } from "../../../recovery/peers/peer.ts";
import { copiesOf, hotPageOf, MOST_READ_BYTES, readKeySlots, readVersionFile } from "../../../recovery/peers/source.ts";
import type { Hello } from "../membership/hello.ts";
import type { Callee, Handlers, SourceCalls } from "./calls.ts";

export interface SourceOwner {
  hello(): Hello;
  summaryOf(group: number): GroupSummary;
  suspect(group: number): void;
}

export function checkedGroup(store: Store, group: number): number {
  if (Number.isInteger(group) && group >= 0 && group < store.identity.groups) return group;
  throw new InputError(`There is no group ${group} here.`);
}

export function sourceHandlers(store: Store, owner: SourceOwner): Handlers<keyof SourceCalls> {
  return {
    hello: () => owner.hello(),
    summary: ({ group }) => owner.summaryOf(checkedGroup(store, group)),
    file: async ({ group, cut, name, offsetBytes, lengthBytes }) => ({
      blobs: [await readVersionFile(store, checkedGroup(store, group), cut, name, offsetBytes, lengthBytes)],
    }),
    hotPage: ({ group, startId, digest }) =>
      hotPageOf(store, () => owner.summaryOf(checkedGroup(store, group)), startId, digest),
    async needles({ ids }) {
      const copies = await copiesOf(store, ids);
      return {
        summaries: copies.map((copy) => copy?.summary ?? null),
        blobs: copies.flatMap((copy) => (copy ? [copy.bytes] : [])),
      };
    },
    keys: async ({ name, first, count }) => ({ blobs: [await readKeySlots(store, name, first, count)] }),
    inventory: ({ groups, token }) => store.warm.shards.inventory(groups, token),
    async readShard({ version, shard, range, isChecked }) {
      if (!(range.startBytes >= 0 && range.endBytes > range.startBytes && range.endBytes <= MOST_READ_BYTES))
        throw new InputError("That is no part of a shard.");
      return { blobs: [await store.warm.shards.read(version, shard, range, isChecked)] };
    },
    reportDamage({ group }) {
      owner.suspect(checkedGroup(store, group));
      return {};
    },
  };
}

export function peerOf(host: Callee): Peer {
  return {
    name: host.url,
    isFar: Boolean(host.distanceMs),
    summary: (group) => host.call("summary", { group }),
    readFile: async (group, cut, name, offsetBytes, lengthBytes) =>
      (await host.call("file", { group, cut, name, offsetBytes, lengthBytes })).blobs[0],
    readKeys: async ({ group, id }, first, count) =>
      (await host.call("keys", { name: { group, id }, first, count })).blobs[0],
    hotPage: (group, startId, digest) => host.call("hotPage", { group, startId, digest }),
    async needles(ids) {
      const { summaries, blobs } = await host.call("needles", { ids });
      let next = 0;
      return summaries.map((summary) => summary && { summary, bytes: blobs[next++] });
    },
    async reportDamage(group) {
      await host.call("reportDamage", { group });
    },
  };
}
