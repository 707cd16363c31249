/**
 * What a host tells a cache about access. A cache decides nothing itself: it repeats a host's decision for the same credential and
 * blob, for as long as the rules are of the same edition and the host has said that the decision lasts.
 */

import { ZERO_STAMP } from "../../engine/needle/stamp.ts";
import type { Permit } from "./permit.ts";

/** The route at which a host gives the stamp of the current rules. */
export const EDITION_PATH = "/access/edition";
/** The stamp of the rules by which a blob was served. A store that has no rules leaves it out. */
export const EDITION_HEADER = "x-hayloft-edition";
/** For how many milliseconds the decision holds. It is left out if there is no such limit. */
export const LASTS_HEADER = "x-hayloft-lasts";

export function accessNotesOf(permit: Permit, bucket: string): Record<string, string> {
  const [{ stamp }, lastsMs] = [permit.rules, permit.lastsMsIn(bucket)];
  return {
    ...(stamp !== ZERO_STAMP && { [EDITION_HEADER]: stamp }),
    ...(Number.isFinite(lastsMs) && { [LASTS_HEADER]: String(lastsMs) }),
  };
}
