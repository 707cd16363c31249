import { mapBounded } from "../../engine/concurrency/settle.ts";
import { crc32OfText } from "../../engine/disk/checksums.ts";
import { BusyError, keepFailure, StoreError, UnreachableError } from "../../engine/errors.ts";
import type { IdRange } from "../../engine/listing.ts";
import { type Address, isInner } from "../../engine/needle/address.ts";
import { restamp } from "../../engine/needle/needle.ts";
import type { ReadNeedle, Span } from "../../engine/needle/read-needle.ts";
import { higher, type Stamp, stampAfter, ZERO_STAMP } from "../../engine/needle/stamp.ts";
import {
  type AddressedWrite,
  type Amendment,
  type BlobSource,
  type EncodedWrite,
  encodeWrite,
  type ListedBatch,
  type WriteCondition,
} from "../blobs/blob-source.ts";
import { WriteOrder } from "../blobs/write-order.ts";
import { majorityList } from "./majority-list.ts";
import { MajorityRead } from "./majority-read.ts";
import { majorityWrite, offerWrite } from "./majority-write.ts";
import { MAJORITY } from "./membership/cluster-map.ts";
import type { Node } from "./node.ts";
import type { Replica } from "./replica.ts";
import type { View } from "./wire/calls.ts";

const CONDITIONS_AT_ONCE = 32;
const MOST_CONDITION_ROUNDS = 32;

/** This host as the one that a client has asked. */
export class Coordinator implements Omit<BlobSource, "readers"> {
  readonly #node: Node;
  readonly #replica: Replica;
  readonly #reads: MajorityRead;
  readonly #readQuorum: number;
  readonly #leadOrder = new WriteOrder();

  constructor(node: Node, replica: Replica, readQuorum: number) {
    this.#node = node;
    this.#replica = replica;
    this.#reads = new MajorityRead(node, replica);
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

    const views = await mapBounded(needles, CONDITIONS_AT_ONCE, ({ address }) => this.#view(address));
    for (const { head } of views) condition(head ?? undefined);
    await mapBounded([...needles.keys()], CONDITIONS_AT_ONCE, (at) =>
      this.#writeThroughLead(needles[at], views[at], condition),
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
    const { asOf, head } = await this.#view(address);
    const change = await decide(head ?? undefined);
    if (!change) return "declined";
    // So close above what was read that it loses to every client's write, and yet unlike another host's amendment or `withdraw`.
    const stamp = stampAfter(higher(asOf, floor), 2 + (crc32OfText(this.#node.newRequestId()) & 0xffff));
    return (await offerWrite(this.#node, this.#replica, encodeWrite({ address, ...change }, stamp)))
      ? "written"
      : "overtaken";
  }

  list(range: IdRange, expected: number): AsyncIterable<ListedBatch> {
    return majorityList(this.#node, range, expected);
  }

  /** As the group's lead: writes the needle if nothing has happened to its address since `asOf`, or says what has. */
  writeIf(needle: EncodedWrite, asOf: Stamp): Promise<View | null> {
    const { address } = needle;
    const {
      store: { stamps },
      membership,
    } = this.#node;
    return this.#leadOrder.run([address.id], async () => {
      await this.#node.learnTime();
      const { epoch } = membership.map;
      const view = await this.#view(address);
      // A host that is no longer the lead answers with what is there, and the asker, who now has the new map, starts over.
      const isLead =
        membership.replicas[address.group][0] === membership.self && membership.map.since[address.group] <= epoch;
      if (view.asOf !== asOf || !isLead) return view;
      stamps.observe(asOf);
      await majorityWrite(this.#node, this.#replica, [{ address, ...restamp(needle, stamps.next()) }], epoch);
      return null;
    });
  }

  async #readAny(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const isHere = this.#node.membership.isFilled(address.group);
    return (await (isHere ? this.#replica.read(address, span) : this.#reads.read(address, span, 1))).found;
  }

  async #view(address: Address): Promise<View> {
    const { asOf, found } = await this.#reads.read(address, "none", MAJORITY);
    return { asOf, head: found?.head ?? null };
  }

  /** The condition is checked here, and the lead checks that what it was checked against still stands. */
  async #writeThroughLead({ address, parts }: EncodedWrite, first: View, condition: WriteCondition): Promise<void> {
    const node = this.#node;
    if (!node.isUp(node.membership.replicas[address.group][0])) await node.refresh();
    let { asOf } = first;
    for (let round = 0; round < MOST_CONDITION_ROUNDS; round++) {
      const { instead } = await node.members[node.membership.replicas[address.group][0]]
        .call("writeIf", { request: node.newRequestId(), asOf, blobs: parts })
        .catch((error) => {
          throw error instanceof UnreachableError
            ? new BusyError(`A conditional write needs its group's lead. ${error.message}`)
            : error;
        });
      if (!instead) return;
      condition(instead.head ?? undefined);
      asOf = instead.asOf;
    }
    throw new BusyError("The blob keeps changing under the condition.");
  }
}
