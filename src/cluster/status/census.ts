/** Asks every member for its groups and its own troubles. The verdict is made from these answers alone. */

import { keepFailure, StoreError } from "../../../engine/errors.ts";
import type { Summaries } from "../catch-up/anti-entropy.ts";
import type { MemberReport } from "../wire/calls.ts";
import type { Observed } from "./observed.ts";

/** The members' answers, by their places in the map. */
export interface Census {
  summaries: Summaries;
  reports: (MemberReport | undefined)[];
  failures: (StoreError | undefined)[];
}

/** Asks again if a member may not have the newest map yet, because its answer would look like a fault. */
export async function takeCensus({ store, membership, members, remotes, time }: Observed): Promise<Census> {
  for (let attempt = 1; ; attempt++) {
    const { map, inUse, replicas } = membership;
    const census: Census = { summaries: [], reports: [], failures: [] };
    await Promise.all(
      inUse.map(async (at) => {
        const answer = await members[at].call("summaries", { asker: null, wantsReport: true }).catch(keepFailure);
        if (answer instanceof StoreError) census.failures[at] = answer;
        else {
          census.summaries[at] = new Map(answer.groups.map((summary) => [summary.group, summary]));
          census.reports[at] = answer.report;
          // A member that has just come back has not had its clock read yet.
          if (time.offsetMsOf(at) === undefined) await remotes[at]?.ping();
        }
      }),
    );
    const isUnsettled =
      membership.map !== map ||
      replicas.some((voters, group) => voters.some((at) => !census.summaries[at]?.has(group) && !remotes[at]?.problem));
    if (!isUnsettled || attempt === ATTEMPTS) return census;
    await store.clock.sleep(PAUSE_MS);
  }
}

const ATTEMPTS = 3;

const PAUSE_MS = 100;
