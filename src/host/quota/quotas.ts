/** Finds the buckets' quotas in the access rules. */

import type { Edition, Quota } from "../../access/rules/stored-rules.ts";

/** The buckets that have a quota. */
export type Quotas = ReadonlyMap<string, Quota>;

const found = new WeakMap<Edition, Quotas>();

function collect({ rules }: Edition): Quotas {
  return new Map(rules.buckets.flatMap(([name, { quota }]) => (quota ? [[name, quota]] : [])));
}

/** Every write asks, so the answer is kept for as long as the edition. */
export function quotasIn(edition: Edition): Quotas {
  return found.getOrInsertComputed(edition, collect);
}
