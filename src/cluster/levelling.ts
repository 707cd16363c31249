import { mapBounded } from "../../engine/concurrency/settle.ts";
import { BusyError, keepFailure, StoreError } from "../../engine/errors.ts";
import { BetterCopyError, isWorthAdopting } from "../../recovery/adopt.ts";
import { catchUp, type Heard, versionAmong } from "../../recovery/catch-up.ts";
import type { GroupSummary, Transfer } from "../../recovery/peer.ts";
import { startTransfer } from "../../recovery/transfer.ts";
import type { JobBoard } from "../host/job-board.ts";
import { Retries } from "../host/retries.ts";
import { mergeAnywhere } from "./merging.ts";
import { type Node, otherReplicas } from "./node.ts";
import type { Refill } from "./refill.ts";
import { peerOf } from "./wire/source-calls.ts";

const GROUPS_AT_ONCE = 8;
/** Under steady writes the digests always differ, and comparing entries costs a walk of both indexes. */
const COMPARE_EVERY_MS = 10 * 60 * 1000;

/** For each member that answered, its groups. */
export type Summaries = (Map<number, GroupSummary> | undefined)[];

interface Comparison {
  atMs: number;
  /** The replicas' digests when they were last looked at, and when their entries were last compared. */
  seen: string;
  compared: string;
}

/** Keeps this host level with the other replicas: refills it, takes their newer versions and the writes that it missed. */
export class Levelling {
  /** As of the last round. */
  summaries: Summaries = [];
  readonly #node: Node;
  readonly #refill: Refill;
  readonly #retries: Retries;
  readonly #comparisons = new Map<number, Comparison>();

  constructor(node: Node, refill: Refill) {
    this.#node = node;
    this.#refill = refill;
    this.#retries = new Retries(node.store.options.clock, 1000, 30_000);
  }

  /** With `takesHints`, the others hand over which groups' writes have missed this host. */
  async survey(takesHints: boolean): Promise<Summaries> {
    const { members, membership, missed } = this.#node;
    const ask = async (member: number): Promise<Summaries[number]> => {
      if (membership.map.members[member].role === "removed" && member !== membership.self) return undefined;
      const asker = takesHints && member !== membership.self ? membership.self : null;
      const answer = await members[member].call("summaries", { asker }).catch(keepFailure);
      if (answer instanceof StoreError) return undefined;
      for (const group of answer.missed) missed[membership.self].add(group);
      return new Map(answer.groups.map((summary) => [summary.group, summary]));
    };
    return Promise.all([...members.keys()].map(ask));
  }

  async round(bytesPerSecond: number | undefined, jobs: JobBoard): Promise<void> {
    const { store, membership, stopping } = this.#node;
    this.summaries = await this.survey(true);
    const transfer = startTransfer(store.options.clock, { bytesPerSecond, signal: stopping });
    const groups = membership.held.filter((group) => this.#retries.isDue(`${group}`));
    const refills = groups.filter(
      (group) =>
        this.#refill.isDue(group) &&
        (this.#refill.isArriving(group) || this.#heard(group).length === otherReplicas(this.#node, group).length),
    );
    let refilledBytes = 0;
    if (refills.length > 0) {
      await jobs.run({ kind: "refill", subject: `${refills.length} groups` }, transfer.control, async (control) => {
        const own = startTransfer(store.options.clock, control);
        if (!refills.every((group) => this.#refill.isArriving(group))) await this.#refill.begin();
        await mapBounded(refills, GROUPS_AT_ONCE, (group) =>
          this.#attempt(group, own, () => this.#refill.run(group, own)),
        );
        refilledBytes = own.fetchedBytes;
      });
    }
    await this.#refill.closeGaps();
    const filled = refills.filter((group) => membership.isFilled(group)).length;
    if (filled > 0) store.options.log.info({ groups: filled, bytes: refilledBytes }, "Refilled.");

    if (membership.map.members[membership.self].role === "read-only") return;
    const lagging = groups.filter(
      (group) => !refills.includes(group) && membership.holds(group) && !store.isDown(group) && this.#isLagging(group),
    );
    await mapBounded(lagging, GROUPS_AT_ONCE, (group) =>
      this.#attempt(group, transfer, () => this.#catchUp(group, transfer)),
    );
  }

  #heard(group: number): Heard[] {
    return otherReplicas(this.#node, group).flatMap((member) => {
      const summary = this.summaries[member]?.get(group);
      return summary ? [{ peer: peerOf(this.#node.members[member]), summary }] : [];
    });
  }

  #digestsOf(group: number): string[] {
    return this.#node.membership.replicas[group].map((member) => this.summaries[member]?.get(group)?.hotDigest ?? "");
  }

  #isLagging(group: number): boolean {
    const { store, membership, missed } = this.#node;
    const heard = this.#heard(group);
    const newest = versionAmong(heard);
    if (newest && isWorthAdopting(store, newest)) return true;

    const own = this.summaries[membership.self]?.get(group);
    if (heard.every(({ summary }) => summary.hotNeedles === 0 || summary.hotDigest === own?.hotDigest)) return false;
    const last = this.#comparisons.get(group);
    if (!last || missed[membership.self].has(group)) return true;
    const digests = this.#digestsOf(group).join();
    const isAtRest = last.seen === digests && last.compared !== digests;
    last.seen = digests;
    return isAtRest || Math.abs(store.options.clock.monotonicMs() - last.atMs) >= COMPARE_EVERY_MS;
  }

  async #catchUp(group: number, transfer: Transfer): Promise<void> {
    const { store, membership, missed } = this.#node;
    const digests = this.#digestsOf(group).join();
    missed[membership.self].delete(group);
    this.#comparisons.delete(group);
    await catchUp(
      store,
      group,
      this.#heard(group).map(({ peer }) => peer),
      transfer,
    );
    this.#comparisons.set(group, { atMs: store.options.clock.monotonicMs(), seen: digests, compared: digests });
  }

  async #attempt(group: number, transfer: Transfer, action: () => Promise<void>): Promise<void> {
    const outcome = await action()
      .catch(async (error) => {
        if (!(error instanceof BetterCopyError)) throw error;
        await mergeAnywhere(this.#node, group, { ...transfer.control, isForced: true }, false);
      })
      .catch(keepFailure);
    this.#retries.note(`${group}`, !(outcome instanceof StoreError));
    if (outcome instanceof StoreError && !(outcome instanceof BusyError)) {
      this.#node.store.options.log.error(
        { group, cause: outcome.message },
        "Could not catch up. It will be tried again.",
      );
    }
  }
}
