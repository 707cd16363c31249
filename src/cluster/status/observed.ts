import type { AntiEntropy } from "../catch-up/anti-entropy.ts";
import type { Handover } from "../catch-up/handover.ts";
import type { ClusterTime } from "../membership/cluster-time.ts";
import type { Node } from "../node/node.ts";
import type { Remote } from "../wire/remote.ts";

/** The parts of a member that `status` looks at. */
export interface Observed extends Node {
  /** The connection to each member, by its place in the map. This host's own entry is undefined. */
  readonly remotes: readonly (Remote | undefined)[];
  readonly time: ClusterTime;
  readonly antiEntropy: Pick<AntiEntropy, "troubles" | "uncompared">;
  readonly handover: Pick<Handover, "troubles">;
}
