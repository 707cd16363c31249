/**
 * Anti-entropy keeps this host's replicas up to date. Each round asks every member for its group summaries, and for the groups
 * in which its writes have missed this host. It then refills the groups that may have lost data, and catches up on those that
 * are behind. Notes of missed writes are lost in a restart, so the hot needles are also compared after any member restarts,
 * when differing digests have stopped changing, and every ten minutes while they differ.
 *
 * A round waits for its catch-ups, except for a few that are busy with a long adoption. Those go on beside the next rounds, so
 * that one group's large version does not hold up the small ones of the others.
 */

import { within } from "../../../engine/concurrency/patience.ts";
import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { Turns } from "../../../engine/concurrency/turns.ts";
import { BusyError, keepFailure, StoreError } from "../../../engine/errors.ts";
import type { GroupState } from "../../../engine/version/group.ts";
import { BetterCopyError, dropOvertaken, isWorthAdopting } from "../../../recovery/case-2-adopt-version.ts";
import { catchUp, type Heard, versionAmong } from "../../../recovery/catch-up.ts";
import type { GroupSummary, Transfer } from "../../../recovery/peers/peer.ts";
import { startTransfer } from "../../../recovery/peers/transfer.ts";
import { LostKeysError } from "../../../recovery/warm/fetch-keys.ts";
import type { JobBoard } from "../../background/job-board.ts";
import type { Loops } from "../../background/loops.ts";
import { Retries } from "../../background/retries.ts";
import type { Trouble } from "../../background/trouble.ts";
import { mergeAnywhere } from "../merges/choose-leader.ts";
import { hasFarMembers, isStalled, type Node, otherReplicas } from "../node/node.ts";
import type { MissedList } from "../wire/calls.ts";
import { peerOf } from "../wire/source-calls.ts";
import type { Refill } from "./refill.ts";

const GROUPS_AT_ONCE = 8;
/** From another site, a small group takes ten round trips and hardly any bytes. */
const GROUPS_AT_ONCE_IF_FAR = 32;
/** How many of those may be adoptions that their round has left behind. A round waits for any further ones. */
const LONG_ADOPTIONS_AT_ONCE = 4;
const LONG_ADOPTION_MS = 1000;
/**
 * The longest time between comparisons of a group whose digests differ. Under steady writes they always differ, and a
 * comparison costs a walk of both hot indexes.
 */
const COMPARE_EVERY_MS = 10 * 60 * 1000;

/** The summaries by member and then by group. A member that did not answer has none. */
export type Summaries = (Map<number, GroupSummary> | undefined)[];

interface Comparison {
  atMs: number;
  /** The replicas' hot digests when they were last looked at. */
  seen: string;
  /** The replicas' hot digests when their entries were last compared. */
  compared: string;
}

export class AntiEntropy {
  /** What the members answered in the last round. */
  summaries: Summaries = [];
  readonly #node: Node;
  readonly #refill: Refill;
  readonly #retries: Retries;
  readonly #comparisons = new Map<number, Comparison>();
  /** For each member, the groups in which it says that this host has missed writes. */
  readonly #missed = new Map<number, MissedList>();
  /** For each member, the groups from its last list that this host has since caught up on. The next round reports them. */
  readonly #settled = new Map<number, MissedList>();
  /** The group states that have already been checked for a partly fetched version. */
  readonly #tidied = new WeakSet<GroupState>();
  readonly #turns = new Turns(GROUPS_AT_ONCE_IF_FAR);
  /** The groups whose catch-up has outlasted its round, each with the transfer that limits its rate. */
  readonly #longAdoptions = new Map<number, Transfer>();
  #hinted = new Set<number>();
  /** The value of `Membership.restarts` for which `#comparisons` is valid. */
  #restarts = 0;

  constructor(node: Node, refill: Refill) {
    this.#node = node;
    this.#refill = refill;
    this.#retries = new Retries(node.store.clock, 1000, 30_000);
  }

  /** The groups that have not been compared since this host or another one started, and may lack writes that nobody has noted. */
  get uncompared(): number[] {
    const { held, restarts } = this.#node.membership;
    return held.filter((group) => restarts !== this.#restarts || !this.#comparisons.has(group));
  }

  get #groupsAtOnce(): number {
    return hasFarMembers(this.#node) ? GROUPS_AT_ONCE_IF_FAR : GROUPS_AT_ONCE;
  }

  troubles(): Trouble[] {
    return this.#retries.troubles();
  }

  async round(bytesPerSecond: number | undefined, loops: Loops): Promise<void> {
    const { store, membership, stopping } = this.#node;
    if (this.#restarts !== membership.restarts) this.#comparisons.clear();
    this.#restarts = membership.restarts;
    this.summaries = await this.#survey();
    // Long adoptions and the rounds beside them share one transfer, so that together they keep to the rate.
    const [transfer = startTransfer(store.clock, { bytesPerSecond, signal: stopping })] = this.#longAdoptions.values();
    const groups = membership.held.filter(
      (group) => this.#retries.isDue(choreOf(group)) && !this.#longAdoptions.has(group),
    );
    const refills = groups.filter(
      (group) =>
        this.#refill.isDue(group) &&
        (this.#refill.isArriving(group) || this.#heard(group).length === otherReplicas(this.#node, group).length),
    );
    if (refills.length > 0) await this.#refillAll(refills, transfer, loops.jobs);
    await this.#refill.closeGaps();
    await this.#dropOvertaken();

    if (membership.map.members[membership.self].role === "read-only") return;
    const lagging: number[] = [];
    for (const group of groups.filter((each) => !refills.includes(each))) {
      if (membership.holds(group) && !store.isDown(group) && this.#isLagging(group)) lagging.push(group);
      else this.#retries.note(choreOf(group), true);
    }
    await mapBounded(lagging, this.#groupsAtOnce, (group) => this.#catchUpUnlessLong(group, transfer, loops));
  }

  /** Returns when the group has caught up, or when its adoption has turned out to be long and has been handed to `loops`. */
  async #catchUpUnlessLong(group: number, transfer: Transfer, loops: Loops): Promise<void> {
    const { clock, groups } = this.#node.store;
    const endTurn = await this.#turns.take(GROUPS_AT_ONCE_IF_FAR / this.#groupsAtOnce);
    const catchingUp = this.#attempt(group, transfer, () => this.#catchUp(group, transfer)).finally(endTurn);
    const done = catchingUp.then(() => true);
    while (!(await within(clock, LONG_ADOPTION_MS, done))) {
      // Loops that are stopping take no more work, so the round has to see this one to its end.
      if (loops.signal.aborted || !groups[group].fetching.isHeld || this.#longAdoptions.size >= LONG_ADOPTIONS_AT_ONCE)
        continue;
      this.#longAdoptions.set(group, transfer);
      return loops.spawn(choreOf(group), () => done.finally(() => this.#longAdoptions.delete(group)));
    }
  }

  /** A fetch that was cut short leaves its files for the next attempt, which never comes if this host has merged the group itself. */
  async #dropOvertaken(): Promise<void> {
    const { store, membership } = this.#node;
    for (const group of membership.held) {
      const { state, fetching } = store.groups[group];
      if (this.#tidied.has(state) || fetching.isHeld || store.isDown(group)) continue;
      if (!((await dropOvertaken(store, group).catch(keepFailure)) instanceof StoreError)) this.#tidied.add(state);
    }
  }

  /** Asks every member what it holds, and which groups' writes have missed this host. */
  async #survey(): Promise<Summaries> {
    const { members, membership, missed } = this.#node;
    const { self } = membership;
    this.#missed.clear();
    const ask = async (member: number): Promise<Summaries[number]> => {
      if (membership.map.members[member].role === "removed" && member !== self) return undefined;
      const settled = this.#settled.get(member) ?? null;
      const answer = await members[member].call("summaries", { asker: self, settled }).catch(keepFailure);
      if (answer instanceof StoreError) return undefined;
      // A host that speaks protocol 1 lists each missed group only once, so this host keeps the note itself.
      if (!answer.listed) for (const group of answer.missed) missed.note(self, group);
      else {
        this.#missed.set(member, { ...answer.listed, groups: answer.missed });
        this.#settled.set(member, {
          ...answer.listed,
          groups: answer.missed.filter((group) => !membership.holds(group)),
        });
      }
      return new Map(answer.groups.map((summary) => [summary.group, summary]));
    };
    const summaries = await Promise.all([...members.keys()].map(ask));
    this.#hinted = new Set([...this.#missed.values()].flatMap(({ groups }) => groups));
    return summaries;
  }

  async #refillAll(groups: readonly number[], { control }: Transfer, jobs: JobBoard): Promise<void> {
    const { store, membership } = this.#node;
    const isArriving = groups.every((group) => this.#refill.isArriving(group));
    const hasOnlyMoved = !isArriving && !groups.some((group) => membership.mayHaveLost(group));
    const lackingBytesOf = (group: number): number =>
      Math.max(0, this.bytesOf(group) - (this.summaries[membership.self]?.get(group)?.bytes ?? 0));
    const totalBytes = groups.reduce((sum, group) => sum + lackingBytesOf(group), 0);
    const bytes = await jobs.run(
      { kind: "refill", subject: `${groups.length} groups`, totalBytes },
      control,
      async (own) => {
        const transfer = startTransfer(store.clock, own);
        if (!isArriving) await this.#refill.begin();
        await mapBounded(groups, this.#groupsAtOnce, (group) =>
          this.#attempt(group, transfer, async () => {
            await this.#refill.run(group, transfer);
            this.#noteCompared(group, "");
          }),
        );
        return transfer.fetchedBytes;
      },
    );
    const filled = groups.filter((group) => membership.isFilled(group)).length;
    if (filled > 0)
      store.log.info({ groups: filled, bytes }, hasOnlyMoved ? "Caught up at the new address." : "Refilled.");
  }

  /** The size of the group's largest copy, as of the last round. It is 0 if only hosts of protocol 1 hold it. */
  bytesOf(group: number): number {
    return Math.max(0, ...this.summaries.map((own) => own?.get(group)?.bytes ?? 0));
  }

  #heard(group: number): Heard[] {
    return otherReplicas(this.#node, group).flatMap((member) => {
      const summary = this.summaries[member]?.get(group);
      return summary && !isStalled(this.#node, member) ? [{ peer: peerOf(this.#node.members[member]), summary }] : [];
    });
  }

  /** Whether enough replicas have answered. An acknowledged write that this host lacks is on two others, so one may be silent. */
  #isEnough(group: number, heard: readonly Heard[]): boolean {
    return heard.filter(({ summary }) => summary.isFilled).length >= otherReplicas(this.#node, group).length - 1;
  }

  #digestsOf(group: number): string[] {
    return this.#node.membership.replicas[group].map((member) => this.summaries[member]?.get(group)?.hotDigest ?? "");
  }

  #isLagging(group: number): boolean {
    const { store, membership } = this.#node;
    const heard = this.#heard(group);
    if (heard.length === 0) return false;
    const newest = versionAmong(heard);
    if ((newest && isWorthAdopting(store, newest)) || this.#hinted.has(group)) return true;

    const own = this.summaries[membership.self]?.get(group);
    const digests = this.#digestsOf(group).join();
    if (heard.every(({ summary }) => summary.hotNeedles === 0 || summary.hotDigest === own?.hotDigest)) {
      if (this.#isEnough(group, heard)) this.#noteCompared(group, digests);
      return false;
    }
    const last = this.#comparisons.get(group);
    if (!last) return true;
    const isAtRest = last.seen === digests && last.compared !== digests;
    last.seen = digests;
    return isAtRest || store.clock.monotonicMs() - last.atMs >= COMPARE_EVERY_MS;
  }

  #noteCompared(group: number, digests: string): void {
    this.#comparisons.set(group, {
      atMs: this.#node.store.clock.monotonicMs(),
      seen: digests,
      compared: digests,
    });
  }

  async #catchUp(group: number, transfer: Transfer): Promise<void> {
    const digests = this.#digestsOf(group).join();
    const heard = this.#heard(group);
    // Later rounds may begin meanwhile. What they hear of, this catch-up may have come too early for.
    const [restarts, missed] = [this.#restarts, [...this.#missed]];
    await catchUp(
      this.#node.store,
      group,
      heard.map(({ peer }) => peer),
      transfer,
    );
    if (!this.#isEnough(group, heard)) throw new BusyError(`Too few replicas of group ${group} can be asked.`);
    if (restarts === this.#restarts) this.#noteCompared(group, digests);
    for (const [member, { life, atMs, groups }] of missed) {
      const settled = this.#settled.get(member);
      if (!groups.includes(group) || settled?.life !== life) continue;
      settled.groups.push(group);
      settled.atMs = Math.min(settled.atMs, atMs);
    }
  }

  async #attempt(group: number, transfer: Transfer, action: () => Promise<void>): Promise<void> {
    const run = (): Promise<void> =>
      action().catch(async (error) => {
        // If a new version's keys were lost before any follower had them, the followers still have the full blobs. They then
        // merge again without that version.
        const leadsHere = error instanceof LostKeysError && this.#node.membership.isFilled(group);
        if (!leadsHere && !(error instanceof BetterCopyError)) throw error;
        await mergeAnywhere(this.#node, group, { ...transfer.control, isForced: true }, leadsHere);
      });
    const outcome = await this.#retries.attempt(choreOf(group), run).catch(keepFailure);
    if (outcome instanceof StoreError && !(outcome instanceof BusyError)) {
      this.#node.store.log.error({ group, cause: outcome.message }, "Could not catch up. It will be tried again.");
    }
  }
}

function choreOf(group: number): string {
  return `catch up on group ${group}`;
}
