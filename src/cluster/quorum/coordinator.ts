/**
 * The coordinator is this host in its role as the one that a client has asked. It stamps and encodes writes, and runs each
 * read, write and listing against the replicas, using the other files of this folder. Writes reach a majority and reads ask a
 * majority, so a read meets the latest acknowledged write. The exception is a read quorum of 1, with which a read may return
 * an older blob.
 */

import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { crc32OfText } from "../../../engine/disk/checksums.ts";
import { keepFailure, StoreError } from "../../../engine/errors.ts";
import { MOST_CLIENT_WAIT_MS } from "../../../engine/hot/throttle.ts";
import type { IdRange } from "../../../engine/needle/address.ts";
import { type Address, isInner } from "../../../engine/needle/address.ts";
import type { ReadNeedle, Span } from "../../../engine/needle/read-needle.ts";
import { higher, type Stamp, stampAfter, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import {
  type Amendment,
  type BlobSource,
  encodeWrite,
  type ListedBatch,
  type Skipping,
  type SourceWrite,
  type WriteCondition,
} from "../../blobs/service/blob-source.ts";
import { MAJORITY } from "../map/cluster-map.ts";
import type { Node } from "../node/node.ts";
import { hasQuorum, poll } from "../node/poll.ts";
import type { Replica } from "../replica/replica.ts";
import type { View } from "../wire/calls.ts";
import { ConditionalWrites } from "./conditional-writes.ts";
import type { QuickReads } from "./quick-reads.ts";
import { majorityList } from "./quorum-list.ts";
import { MajorityRead } from "./quorum-read.ts";
import { majorityWrite, offerWrite } from "./quorum-write.ts";

const CONDITIONS_AT_ONCE = 32;

export class Coordinator implements Omit<BlobSource, "readers"> {
  readonly conditional: ConditionalWrites;
  readonly #node: Node;
  readonly #replica: Replica;
  readonly #reads: MajorityRead;
  readonly #quick: QuickReads;
  readonly #readQuorum: number;

  constructor(node: Node, replica: Replica, quick: QuickReads, readQuorum: number) {
    this.#quick = quick;
    this.#node = node;
    this.#replica = replica;
    this.#reads = new MajorityRead(node, replica);
    this.conditional = new ConditionalWrites(node, replica, this.#reads);
    this.#readQuorum = readQuorum;
  }

  async read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const quick = await this.#quick.read(address, span);
    if (quick) return quick.found;
    if (this.#readQuorum === 1 && !isInner(address.id)) {
      // A blob from any one replica is accepted. A miss is not, since the blob may still be on its way to that replica.
      const any = await this.#readAny(address, span).catch(keepFailure);
      if (any && !(any instanceof StoreError)) return any;
    }
    return (await this.#reads.read(address, span, Math.max(this.#readQuorum, MAJORITY))).found;
  }

  async write(writes: readonly SourceWrite[], condition?: WriteCondition): Promise<void> {
    const { stamps, throttle } = this.#node.store;
    // A replica may delay a write only briefly. Names are spread evenly, so this host's hot tier stands for the replicas' too.
    const waiting = throttle.admit(writes.length, MOST_CLIENT_WAIT_MS);
    if (waiting !== undefined) await waiting;
    const learning = this.#node.learnTime();
    if (learning !== undefined) await learning;
    // Only the last write to each address is sent. Otherwise an earlier one could be given a new stamp on a retry, and win.
    const last = writes.length === 1 ? writes : [...new Map(writes.map((write) => [write.address.id, write])).values()];
    const needles = last.map((write) => encodeWrite(write, stamps.next()));
    if (!condition) return majorityWrite(this.#node, this.#replica, needles);

    const views = await mapBounded(needles, CONDITIONS_AT_ONCE, ({ address }) => this.#reads.view(address));
    for (const { head } of views) await condition(head ?? undefined);
    await mapBounded([...needles.keys()], CONDITIONS_AT_ONCE, (at) =>
      this.conditional.submit(needles[at], views[at], condition),
    );
  }

  async isBeingRead(upload: string): Promise<boolean> {
    const answers = await Promise.all(
      this.#node.membership.inUse.map((member) =>
        this.#node.members[member].call("isReading", { upload }).catch(keepFailure),
      ),
    );
    return answers.some((answer) => !(answer instanceof StoreError) && answer.isReading);
  }

  readEverywhere(address: Address): Promise<(ReadNeedle | undefined)[]> {
    return this.#reads.readEach(address);
  }

  async amend(address: Address, decide: Amendment, floor = ZERO_STAMP): ReturnType<BlobSource["amend"]> {
    const offer = async ({ asOf, head }: View, above: Stamp): Promise<Stamp | "declined" | "written"> => {
      const change = await decide(head ?? undefined);
      if (!change) return "declined";
      // The stamp is so close above what was read that it loses to every client's write. The pseudo-random step keeps it apart
      // from the stamps of other hosts' amendments and of `withdraw`.
      const stamp = stampAfter(higher(asOf, above), 2 + (crc32OfText(this.#node.newRequestId()) & 0xffff));
      return (await offerWrite(this.#node, this.#replica, encodeWrite({ address, ...change }, stamp))) ?? "written";
    };
    const first = await offer(await this.#reads.view(address), floor);
    if (first === "declined" || first === "written") return first;
    // If no write has come in between, the stamp was refused by the fence of a merge that is running or was interrupted.
    const view =
      (await this.#reads.view(address)).asOf < first ? await this.#viewBehindFence(address, first) : undefined;
    const second = view && (await offer(view, higher(first, floor)));
    return second === "declined" || second === "written" ? second : "overtaken";
  }

  list(range: IdRange, expected: number, skipping?: Skipping): AsyncIterable<ListedBatch> {
    return majorityList(this.#node, range, expected, skipping);
  }

  async #readAny(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const isHere = this.#node.membership.isFilled(address.group);
    return (await (isHere ? this.#replica.read(address, span) : this.#reads.read(address, span, 1))).found;
  }

  /** Fences a majority at `fence` and reads the blob from it, so that a stamp just above the fence undoes no write. */
  async #viewBehindFence(address: Address, fence: Stamp): Promise<View | undefined> {
    const { group } = address;
    const { members, membership } = this.#node;
    const { replicaSets } = membership;
    const { isEnough, answers } = await poll(
      this.#node,
      replicaSets.voters[group],
      (member) => members[member].call("fence", { group, cut: fence }),
      (heard) =>
        hasQuorum(
          replicaSets,
          group,
          heard.filter(({ value }) => value.isFilled),
        ),
    );
    return isEnough ? this.#reads.view(address, { among: answers.map(({ member }) => member) }) : undefined;
  }
}
