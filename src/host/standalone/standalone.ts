/**
 * The topology of a standalone host. It reads and writes its own store, and acts as the leader of every group. It has no
 * replicas, but can recover from a copy of itself that another host serves, such as a backup.
 */

import type { JobControl } from "../../../engine/concurrency/pace.ts";
import { RefusedError } from "../../../engine/errors.ts";
import { storeTagOf } from "../../../engine/identity.ts";
import { mergeGroup, withMergeClaim } from "../../../engine/merge/merge.ts";
import { hasAnythingToMerge, lacksUsage } from "../../../engine/merge/policy.ts";
import type { Store } from "../../../engine/store.ts";
import type { UsageQuery, UsageReport } from "../../../engine/usage/bucket-usage.ts";
import { planCooling } from "../../../engine/warm/cooling/policy.ts";
import { type MergedGroup, type MergeOrder, mergedGroupOf } from "../../../recovery/peers/merged-group.ts";
import type { Replicas } from "../../../recovery/peers/peer.ts";
import { summaryOf } from "../../../recovery/peers/source.ts";
import type { RepairOutcome } from "../../../recovery/recover.ts";
import { repairShards, type ShardOrder } from "../../../recovery/warm/repair-shards.ts";
import type { Loops } from "../../background/loops.ts";
import type { BlobSource } from "../../blobs/service/blob-source.ts";
import { localBlobs } from "../../blobs/service/local-blobs.ts";
import { helloOf } from "../../cluster/membership/hello.ts";
import type { Topology } from "../../cluster/topology.ts";
import type { UpgradedHost } from "../../cluster/upgrade.ts";
import { answerMessage } from "../../cluster/wire/answer.ts";
import type { Link } from "../../cluster/wire/link.ts";
import { GUEST, Remote } from "../../cluster/wire/remote.ts";
import { peerOf, sourceHandlers } from "../../cluster/wire/source-calls.ts";
import { withAbsentGroups } from "./read-only.ts";

const CLOCK_EVERY_MS = 5000;

/** Whether a failed cooling has left keys or shards behind. They are removed only once a cut has passed them. */
function hasUncommittedCooling(store: Store, group: number): boolean {
  const { warm } = store;
  const names = [...warm.keys.of(group).map(({ name }) => name), ...warm.shards.all];
  return names.some((name) => name.group === group && name.id > store.stateOf(group).cut);
}

export function hasWorkToMerge(store: Store, group: number, { isForced, cooling }: MergeOrder): boolean {
  const { state } = store.groups[group];
  if (store.isDown(group) || state.damage || (cooling && planCooling(store, group, cooling))) return true;
  if (isForced && (state.version || hasUncommittedCooling(store, group))) return true;
  if (lacksUsage(state.version, store.format)) return true;
  return hasAnythingToMerge(store.tallyOf(group), state.version, store.time.reachedMs());
}

export class Standalone implements Topology {
  readonly blobs: BlobSource;
  readonly hasReplicas = false;
  readonly suspects = new Set<number>();
  readonly absentGroups?: ReadonlySet<number>;
  readonly #store: Store;
  readonly #link: Link;

  constructor(store: Store, link: Link, absentGroups?: ReadonlySet<number>) {
    this.#store = store;
    this.#link = link;
    this.absentGroups = absentGroups;
    this.blobs = withAbsentGroups(localBlobs(store), absentGroups ?? new Set());
  }

  async start(loops: Loops): Promise<void> {
    loops.repeat(CLOCK_EVERY_MS, "save the clock file", () => this.#store.ownTime.keep());
  }

  get format(): number {
    return this.#store.format;
  }

  async upgrade(isDry: boolean): Promise<UpgradedHost[]> {
    const { format } = this.#store;
    if (!isDry) await this.#store.upgrade();
    return [{ url: null, format_before: format }];
  }

  whyNotServing(): undefined {}

  holdersOf(): undefined {}

  leads(): boolean {
    return true;
  }

  merge(group: number, order: MergeOrder, control: JobControl): Promise<MergedGroup | undefined> {
    const store = this.#store;
    return withMergeClaim(store, group, order, async () => {
      if (!hasWorkToMerge(store, group, order)) return undefined;
      const hotNeedles = store.tallyOf(group).entries;
      const { cooling, keepsRuns, mostRewrittenBytes } = order;
      // One cut should not name two sets of files, or a backup of the version would seem to fit when it does not.
      const { version } = store.stateOf(group);
      const isReshaped = hotNeedles === 0 && (version?.facts.runs !== undefined || lacksUsage(version, store.format));
      const isCutNew = isReshaped || hasUncommittedCooling(store, group);
      return mergedGroupOf(
        await mergeGroup(store, group, {
          ...control,
          onLoss: "refuse",
          cooling,
          keepsRuns,
          mostRewrittenBytes,
          isCutNew,
        }),
        hotNeedles,
      );
    });
  }

  repairShards(group: number, order: ShardOrder, control: JobControl): Promise<RepairOutcome[]> {
    return repairShards(this.#store, group, order, control);
  }

  async replicas(from?: string): Promise<Replicas> {
    if (from === undefined) return { peersOf: () => [] };
    const copy = new Remote(from, this.#link, this.#store.clock, GUEST);
    if ((await copy.call("hello", {})).storeTag !== storeTagOf(this.#store.identity)) {
      throw new RefusedError(`${from} holds a foreign store. A standalone store recovers only from a copy of itself.`);
    }
    return { peersOf: () => [peerOf(copy)] };
  }

  async usage(query: UsageQuery): Promise<UsageReport> {
    const report = await this.#store.usage.count([...this.#store.groups.keys()], query);
    return { ...report, isComplete: report.isComplete && !this.absentGroups?.size };
  }

  async status(): Promise<undefined> {}

  answer(message: Buffer): Promise<Buffer> {
    const store = this.#store;
    const handlers = sourceHandlers(store, {
      hello: () => helloOf(store, { url: "", peers: [], zone: "" }, null),
      summaryOf: (group) => summaryOf(store, group),
      suspect: () => {},
    });
    return answerMessage(message, (greeting) => {
      if (greeting) throw new RefusedError("That host is not a member: it was started without --peers.");
      return { handlers, greet: () => null };
    });
  }

  cancel(): void {}

  async close(): Promise<void> {}
}
