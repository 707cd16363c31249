/** The types for one step in the plan of a repair, and for the options that shape the plan. `recover.ts` runs the repair. */

import type { Replicas, Transfer } from "./peers/peer.ts";

/** The cases of repair, cheapest first: another replica has the same version (1), a newer version (2), or neither (3). */
export type RecoveryCase = 1 | 2 | 3;

export interface RepairStep {
  description: string;
  group?: number;
  case?: RecoveryCase;
}

export interface Repair extends RepairStep {
  /** Carries out the repair, and takes the locks that it needs by itself. */
  run(transfer: Transfer): Promise<unknown>;
}

export interface RepairOptions {
  replicas: Replicas;
  /** Limits the repair of chunks to the chunk with this number. */
  chunk?: number;
  /** Drops the blobs that cannot be saved, so that they answer 404. */
  acceptLoss?: boolean;
  /** True for a background repair, which fails rather than record a gap. */
  isUnattended?: boolean;
}
