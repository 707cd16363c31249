import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { crc32OfText } from "../../../engine/disk/checksums.ts";
import { keepFailure, StoreError } from "../../../engine/errors.ts";
import type { IdRange } from "../../../engine/listing.ts";
import { type Address, isInner } from "../../../engine/needle/address.ts";
import type { ReadNeedle, Span } from "../../../engine/needle/read-needle.ts";
import { higher, type Stamp, stampAfter, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import {
  type AddressedWrite,
  type Amendment,
  type BlobSource,
  encodeWrite,
  type ListedBatch,
  type WriteCondition,
} from "../../blobs/service/blob-source.ts";
import { MAJORITY } from "../map/cluster-map.ts";
import type { Node } from "../node/node.ts";
import { hasQuorum, poll } from "../node/poll.ts";
import type { Replica } from "../replica/replica.ts";
import type { View } from "../wire/calls.ts";
import { ConditionalWrites } from "./conditional-writes.ts";
import { majorityList } from "./quorum-list.ts";
import { MajorityRead } from "./quorum-read.ts";
import { majorityWrite, offerWrite } from "./quorum-write.ts";

const CONDITIONS_AT_ONCE = 32;

/** This host as the one that a client has asked. */
export class Coordinator implements Omit<BlobSource, "readers"> {
  readonly conditional: ConditionalWrites;
  readonly #node: Node;
  readonly #replica: Replica;
  readonly #reads: MajorityRead;
  readonly #readQuorum: number;

  constructor(node: Node, replica: Replica, readQuorum: number) {
    this.#node = node;
    this.#replica = replica;
    this.#reads = new MajorityRead(node, replica);
    this.conditional = new ConditionalWrites(node, replica, this.#reads);
    this.#readQuorum = readQuorum;
  }

  async read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    if (this.#readQuorum === 1 && !isInner(address.id)) {
      // Any replica's blob will do. Its absence will not, since the blob may be on its way there.
      const any = await this.#readAny(address, span).catch(keepFailure);
      if (any && !(any instanceof StoreError)) return any;
    }
    return (await this.#reads.read(address, span, Math.max(this.#readQuorum, MAJORITY))).found;
  }

  async write(writes: readonly AddressedWrite[], condition?: WriteCondition): Promise<void> {
    const { stamps } = this.#node.store;
    const learning = this.#node.learnTime();
    if (learning !== undefined) await learning;
    // Of two writes to one address the later wins, which a new stamp for the earlier alone would undo.
    const last = writes.length === 1 ? writes : [...new Map(writes.map((write) => [write.address.id, write])).values()];
    const needles = last.map((write) => encodeWrite(write, stamps.next()));
    if (!condition) return majorityWrite(this.#node, this.#replica, needles);

    const views = await mapBounded(needles, CONDITIONS_AT_ONCE, ({ address }) => this.#reads.view(address));
    for (const { head } of views) condition(head ?? undefined);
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
      // So close above what was read that it loses to every client's write, and yet unlike another host's amendment or `withdraw`.
      const stamp = stampAfter(higher(asOf, above), 2 + (crc32OfText(this.#node.newRequestId()) & 0xffff));
      return (await offerWrite(this.#node, this.#replica, encodeWrite({ address, ...change }, stamp))) ?? "written";
    };
    const first = await offer(await this.#reads.view(address), floor);
    if (first === "declined" || first === "written") return first;
    // No write has come between, so a merge that is under way or was cut short has fenced the stamp off.
    const view =
      (await this.#reads.view(address)).asOf < first ? await this.#viewBehindFence(address, first) : undefined;
    const second = view && (await offer(view, higher(first, floor)));
    return second === "declined" || second === "written" ? second : "overtaken";
  }

  async *list(range: IdRange, expected: number): AsyncIterable<ListedBatch> {
    // The caller leaves out what has expired.
    await this.#node.learnTime();
    yield* majorityList(this.#node, range, expected);
  }

  async #readAny(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const isHere = this.#node.membership.isFilled(address.group);
    return (await (isHere ? this.#replica.read(address, span) : this.#reads.read(address, span, 1))).found;
  }

  /** A view from a majority that takes no more writes up to `fence`, so that a stamp just above the fence undoes none. */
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
