import type { Replicas, Transfer } from "./peers/peer.ts";

/** Cheapest first: a replica has the same version; one has a newer version; neither. */
export type RecoveryCase = 1 | 2 | 3;

export interface RepairStep {
  description: string;
  group?: number;
  case?: RecoveryCase;
}

export interface Repair extends RepairStep {
  /** It takes the locks that it needs. */
  run(transfer: Transfer): Promise<unknown>;
}

export interface RepairOptions {
  replicas: Replicas;
  /** Of the chunks, only this one is repaired. */
  chunk?: number;
  /** Gives up what cannot be saved, so that it answers 404. */
  acceptLoss?: boolean;
  /** Nobody has asked for it, so it gives up rather than record a gap. */
  isUnattended?: boolean;
}
