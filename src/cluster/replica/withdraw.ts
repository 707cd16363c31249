/**
 * Undoes damaged hot needles that no other replica has. Such a write was never acknowledged, and fencing the other replicas
 * makes sure that it never will be. This host then stores what the others hold of the blob, or a tombstone, with a stamp just
 * above the damaged needle's. Every other replica has to answer, since a silent one might hold the write.
 */

import { settleAll } from "../../../engine/concurrency/settle.ts";
import type { AddressId } from "../../../engine/needle/address.ts";
import { higher, type Stamp, stampAfter, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { encodeWrite } from "../../blobs/service/blob-source.ts";
import { type Node, otherReplicas } from "../node/node.ts";

/** Leaves a needle alone if another replica has it or a later write. The caller holds `store.upkeep`. */
export async function withdraw(
  node: Node,
  group: number,
  damaged: readonly { id: AddressId; stamp: Stamp }[],
): Promise<void> {
  const { store, membership } = node;
  const { epoch } = membership.map;
  const others = otherReplicas(node, group).map((member) => node.members[member]);
  const cut = damaged.reduce((highest, { stamp }) => higher(highest, stamp), ZERO_STAMP);
  await settleAll(others.map((other) => other.call("fence", { group, cut })));
  for (const { id, stamp } of damaged) {
    // A probe fails on a replica that is refilling, which may have held the needle.
    const known = (await settleAll(others.map((other) => other.call("probe", { id, epoch })))).map(({ asOf }) => asOf);
    const best = known.reduce(higher);
    if (best >= stamp) continue;
    const { asOf, head, blobs } = await others[known.indexOf(best)].call("read", {
      id,
      span: "all",
      nowMs: store.time.reachedMs(),
    });
    if (asOf < best || asOf >= stamp) continue;
    membership.checkEpoch(group, epoch);
    const content = head ? { ...head, ...head.summary, body: blobs[0] } : undefined;
    await store.append([encodeWrite({ address: store.locate(id), content }, stampAfter(stamp))]);
  }
}
