/**
 * Brings this host's replica of one group up to date. It adopts the newest version that the peers hold, and then pulls the hot
 * needles that it lacks. The order matters, because a peer's merge moves needles from its hot tier into its version. If a peer
 * merges in the meantime, the catch-up starts over.
 */

import type { Clock } from "../engine/clock.ts";
import { BusyError, keepFailure, StoreError, UnreachableError } from "../engine/errors.ts";
import type { Store } from "../engine/store.ts";
import { adoptVersion, isWorthAdopting } from "./case-2-adopt-version.ts";
import type { RemoteVersion } from "./fetch/fetch-blocks.ts";
import { type PullPurpose, pullHot } from "./fetch/fetch-needles.ts";
import type { GroupSummary, Peer, Transfer } from "./peers/peer.ts";

const ATTEMPTS = 8;
const PAUSE_MS = 25;

export interface Heard {
  peer: Peer;
  summary: GroupSummary;
}

/** Asks all the peers at once for their summaries of the group. */
export async function survey(
  peers: readonly Peer[],
  group: number,
): Promise<{ heard: Heard[]; failures: StoreError[] }> {
  const answers = await Promise.all(
    peers.map((peer) => peer.summary(group).then((summary) => ({ peer, summary }), keepFailure)),
  );
  return {
    heard: answers.filter((answer): answer is Heard => !(answer instanceof StoreError)),
    failures: answers.filter((answer) => answer instanceof StoreError),
  };
}

/** Picks the version with `cut`, or the newest if `cut` is omitted, among those that the peers can send. */
export function versionAmong(heard: readonly Heard[], cut?: string): RemoteVersion | undefined {
  const offers = heard.filter(({ summary }) => summary.version !== null);
  const wanted =
    cut ??
    offers
      .map(({ summary }) => summary.cut)
      .sort()
      .at(-1);
  const chosen = offers.filter(({ summary }) => summary.cut === wanted);
  return (
    chosen[0] && { group: chosen[0].summary.group, cut: chosen[0].summary.cut, holders: chosen.map(({ peer }) => peer) }
  );
}

export async function adoptNewest(
  store: Store,
  heard: readonly Heard[],
  transfer: Transfer,
  takesDamage = false,
): Promise<void> {
  const newest = versionAmong(heard);
  if (newest && isWorthAdopting(store, newest)) await adoptVersion(store, { ...newest, takesDamage }, transfer);
}

/** Starts `action` over if a peer's merge gets in its way. */
export async function despiteMerges<T>(clock: Clock, action: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await action();
    } catch (error) {
      if (!(error instanceof BusyError) || error instanceof UnreachableError || attempt === ATTEMPTS) throw error;
      await clock.sleep(attempt * PAUSE_MS);
    }
  }
}

/** Takes the newest version and all the hot needles that the peers hold. It fails unless every one of them answers. */
export function catchUp(
  store: Store,
  group: number,
  peers: readonly Peer[],
  transfer: Transfer,
  purpose: PullPurpose = "catch up",
): Promise<void> {
  return despiteMerges(store.clock, async () => {
    const { heard, failures } = await survey(peers, group);
    if (failures.length > 0) throw failures[0];
    await adoptNewest(store, heard, transfer, purpose === "refill");
    for (const peer of peers) await pullHot(store, group, peer, transfer, purpose);
  });
}
