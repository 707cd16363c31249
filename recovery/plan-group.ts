/**
 * Chooses the cheapest repairs for one group, from the damage that `verify` has found and from what the other replicas hold.
 * For the version it prefers to adopt a newer one (case 2), then to fetch the damaged blocks (case 1), and last to merge it
 * again (case 3). Planning changes nothing, so a dry run can show the plan. Unreadable blobs are dropped only with
 * `acceptLoss`, and only if every peer has answered.
 */

import { basename } from "node:path";
import { createPace } from "../engine/concurrency/pace.ts";
import { DamageError, keepDamage, StoreError } from "../engine/errors.ts";
import { parseChunkName } from "../engine/file-names.ts";
import type { LossPolicy } from "../engine/merge/build-version.ts";
import { type MergeResult, mergeGroup } from "../engine/merge/merge.ts";
import { isStub } from "../engine/needle/summary.ts";
import type { Store } from "../engine/store.ts";
import { isVersionLost } from "../engine/version/group.ts";
import { isChosenFile, repairBlocks } from "./case-1-repair-blocks.ts";
import { adoptVersion, BetterCopyError, isWorthAdopting } from "./case-2-adopt-version.ts";
import { rebuildVersion } from "./case-3-rebuild-version.ts";
import { adoptNewest, catchUp, despiteMerges, type Heard, survey, versionAmong } from "./catch-up.ts";
import type { DamageReport } from "./check/report.ts";
import type { RemoteVersion } from "./fetch/fetch-blocks.ts";
import { findCopies } from "./fetch/fetch-needles.ts";
import type { Peer, Transfer } from "./peers/peer.ts";
import { summaryOf } from "./peers/source.ts";
import type { RecoveryCase, Repair, RepairOptions } from "./repair.ts";
import { rescueWarmBlobs } from "./warm/rescue.ts";

const DROP_ATTEMPTS = 3;

const namesOf = (peers: readonly Peer[]): string => peers.map((peer) => peer.name).join(" or ");

async function refuseLosses(_dir: string, { losses }: MergeResult): Promise<void> {
  if (losses.length > 0) throw new DamageError("Blobs are lost.");
}

export class GroupPlanner {
  /** The errors that may be temporary: from peers that did not answer, and from repairs that may succeed another time. */
  failures: StoreError[] = [];
  readonly #store: Store;
  readonly #group: number;
  readonly #options: RepairOptions;
  /** The version's damaged files that may be repaired. */
  readonly #files: string[];
  readonly #isLogDamaged: boolean;
  readonly #found: DamageReport;
  #heard: Heard[] = [];

  constructor(store: Store, group: number, found: DamageReport, options: RepairOptions) {
    this.#store = store;
    this.#group = group;
    this.#options = options;
    this.#found = found;
    const names = found.files.filter((damaged) => damaged.group === group).map(({ file }) => basename(file));

    this.#isLogDamaged = names.includes("global_version");
    this.#files = names.filter((name) => name !== "global_version" && isChosenFile(name, options.chunk));
  }

  async plan(): Promise<Repair[]> {
    const { heard, failures } = await survey(this.#options.replicas.peersOf(this.#group), this.#group);
    this.#heard = heard;
    this.failures = failures;
    return [
      this.#repairHot(),
      this.#repairVersion() ?? this.#reload(),
      this.#rescueWarm(),
      this.#catchUp(),
      this.#acceptLoss(),
    ].filter((repair) => repair !== undefined);
  }

  get #peers(): Peer[] {
    return this.#heard.map(({ peer }) => peer);
  }

  get #hasUpperRuns(): boolean {
    return (this.#store.stateOf(this.#group).onDisk?.runs.length ?? 0) > 1;
  }

  #repair(description: string, run: Repair["run"], kind?: RecoveryCase): Repair {
    const prefix = kind ? `Group ${this.#group}, case ${kind}` : `Group ${this.#group}`;
    const noteFailure = (error: unknown): never => {
      if (error instanceof StoreError && !(error instanceof DamageError)) this.failures.push(error);
      throw error;
    };
    return {
      description: `${prefix}: ${description}`,
      group: this.#group,
      case: kind,
      run: (transfer) => run(transfer).catch(noteFailure),
    };
  }

  #repairHot(): Repair | undefined {
    const store = this.#store;
    const lost = this.#found.lostHot.get(this.#group) ?? [];
    if (lost.length === 0 || this.#peers.length === 0) return undefined;
    return this.#repair(`fetch ${lost.length} damaged hot needles from ${namesOf(this.#peers)}.`, (transfer) =>
      // Without the lock, compaction could copy the damaged needle over the valid one.
      store.upkeep.run(async () => {
        const left = new Map(lost.map((needle) => [needle.id, needle]));
        for await (const found of findCopies(store, this.#peers, lost, transfer)) {
          const copies = found.filter(({ summary }) => !isStub(summary));
          await store.append(copies);
          for (const { address } of copies) left.delete(address.id);
        }
        if (left.size > 0) await this.#options.replicas.cluster?.withdraw(this.#group, [...left.values()]);
      }),
    );
  }

  #repairVersion(): Repair | undefined {
    const store = this.#store;
    const { cluster } = this.#options.replicas;
    const { state } = store.groups[this.#group];
    // A standalone store may hold writes that a copy of it never saw, so it takes no newer version.
    const newest = versionAmong(this.#heard, cluster ? undefined : state.cut);
    if (newest && isWorthAdopting(store, newest)) return this.#adopt(newest);

    const same = versionAmong(this.#heard, state.cut);
    if (this.#files.length > 0 && same) {
      const what = `fetch the damaged blocks of ${this.#files.join(", ")} from ${namesOf(same.holders)}.`;
      const run = async (transfer: Transfer): Promise<void> => {
        const isWhole = await store.upkeep.run(() => repairBlocks(store, same, this.#options.chunk, transfer));
        if (!isWhole) await this.#mergeAgain(transfer);
      };
      return this.#repair(what, run, 1);
    }
    return this.#rebuild();
  }

  #adopt(version: RemoteVersion): Repair {
    const { cluster } = this.#options.replicas;
    const isSame = version.cut === this.#store.stateOf(this.#group).cut;
    const what = `${isSame ? "fetch the missing" : "adopt the newer"} version from ${namesOf(version.holders)}.`;
    let attempts = 0;
    // A merge may have replaced the version since the plan was made.
    const attempt = async (transfer: Transfer): Promise<void> =>
      cluster && attempts++ > 0
        ? adoptNewest(this.#store, (await survey(this.#peers, this.#group)).heard, transfer)
        : adoptVersion(this.#store, version, transfer);
    const run = (transfer: Transfer): Promise<void> =>
      despiteMerges(this.#store.clock, () => attempt(transfer)).catch((error) => {
        if (!(cluster && error instanceof BetterCopyError)) throw error;
        return cluster.mergeAnew(this.#group, { mayLead: false, dropsLosses: false }, transfer);
      });
    return this.#repair(what, run, isSame ? 1 : 2);
  }

  #rebuild(): Repair | undefined {
    const { state } = this.#store.groups[this.#group];
    const hasPeers = this.#peers.length > 0;
    if (isVersionLost(state) && !(hasPeers && this.#options.replicas.cluster)) return undefined;
    // With no peer to copy from, a chunk that has lost blobs stays as it is, so that a backup of the file can still repair it.
    const isLossy = this.#found.lossyGroups.has(this.#group);
    // The rewrite that accepts the loss does all that this repair could.
    if (isLossy && !hasPeers && this.#hasUpperRuns && this.#options.acceptLoss) return undefined;
    const isRepairable = (name: string): boolean => parseChunkName(name) === undefined || !isLossy || hasPeers;
    // An earlier merge may have carried damaged needles into the version. In a cluster, the replica that has a valid copy of
    // such a needle asks for the merge itself.
    const mayRepairCarried =
      hasPeers && !this.#options.replicas.cluster && (state.version?.facts.damagedNeedles ?? 0) > 0;
    if (!this.#files.some(isRepairable) && !isVersionLost(state) && !mayRepairCarried) return undefined;
    const sources = hasPeers ? `its valid needles and those of ${namesOf(this.#peers)}` : "its chunks";
    return this.#repair(`merge the version again from ${sources}.`, (transfer) => this.#mergeAgain(transfer), 3);
  }

  async #mergeAgain(transfer: Transfer): Promise<void> {
    const store = this.#store;
    const { cluster } = this.#options.replicas;
    // Merging several runs moves their needles, so a backup of a missing chunk would no longer fit.
    const mayCarry = !this.#options.isUnattended && !this.#hasUpperRuns;
    if (!cluster) return this.#mergeStandalone(mayCarry ? "carry" : "refuse", transfer);
    const rebuilt = await store.upkeep
      .run(() => rebuildVersion(store, this.#group, this.#peers, transfer))
      .catch(keepDamage);
    if (rebuilt instanceof DamageError)
      await cluster.mergeAnew(this.#group, { mayLead: true, dropsLosses: false }, transfer);
  }

  async #mergeStandalone(onLoss: LossPolicy, transfer: Transfer): Promise<void> {
    const store = this.#store;
    await store.upkeep.run(() =>
      mergeGroup(store, this.#group, {
        ...transfer.control,
        // At the same cut the needles keep their places, so a chunk from a backup still fits afterwards.
        ...(onLoss !== "drop" && { nowMs: 0, fence: async () => store.stateOf(this.#group).cut }),
        onLoss,
        findCopies: (losses) => findCopies(store, this.#peers, losses, transfer, onLoss === "drop"),
      }),
    );
  }

  #rescueWarm(): Repair | undefined {
    const store = this.#store;
    const group = this.#group;
    if (
      this.#options.replicas.cluster ||
      !this.#found.lossyGroups.has(group) ||
      store.warm.versionsOf(group).length === 0
    )
      return undefined;
    return this.#repair("write the warm blobs whose stubs are lost back from their shards.", ({ control }) =>
      store.upkeep.run(async () => {
        const before = store.tallyOf(group).digest;
        await rescueWarmBlobs(store, group, store.drives.homeOf(group), createPace(store.clock, control));
        // If other blobs are lost as well, the merge is refused and the version's files stay as they are.
        if (store.tallyOf(group).digest !== before)
          await mergeGroup(store, group, { ...control, onLoss: "refuse", approve: refuseLosses }).catch(keepDamage);
      }),
    );
  }

  #reload(): Repair | undefined {
    const group = this.#store.groups[this.#group];
    const { damage, needsRewrite, missingFiles = [] } = group.state;
    // The files are valid now, so someone has put them back.
    const isRepaired = (damage || needsRewrite || missingFiles.length > 0) && !this.#found.lossyGroups.has(this.#group);
    if (!this.#isLogDamaged && !isRepaired) return undefined;
    return this.#repair("load it again, and repair its global_version.", () =>
      this.#store.upkeep.run(() => group.load()),
    );
  }

  #catchUp(): Repair | undefined {
    const store = this.#store;
    const { cluster } = this.#options.replicas;
    if (!cluster) return undefined;
    if (!cluster.isFilled(this.#group)) {
      return this.#repair("refill it from all its other replicas.", (transfer) =>
        cluster.refill(this.#group, transfer),
      );
    }
    const own = store.needsIndexRebuild ? undefined : summaryOf(store, this.#group);
    const ahead = this.#heard.filter(({ summary }) => summary.hotNeedles > 0 && summary.hotDigest !== own?.hotDigest);
    if (ahead.length === 0) return undefined;
    const peers = ahead.map(({ peer }) => peer);
    return this.#repair(`fetch any hot needles that only ${namesOf(peers)} has.`, (transfer) =>
      catchUp(store, this.#group, peers, transfer),
    );
  }

  #acceptLoss(): Repair | undefined {
    const { replicas, acceptLoss } = this.#options;
    if (!acceptLoss || !this.#found.lossyGroups.has(this.#group)) return undefined;
    return this.#repair("rewrite it without the blobs that cannot be read.", async (transfer) => {
      // A peer or a repair that has failed might still save the blobs that would be dropped.
      if (this.failures.length > 0) throw this.failures[0];
      if (!replicas.cluster) return this.#mergeStandalone("drop", transfer);
      for (let attempt = 0; attempt < DROP_ATTEMPTS; attempt++) {
        await replicas.cluster.mergeAnew(this.#group, { mayLead: true, dropsLosses: true }, transfer);
        // Another replica's own repair may have led a later merge meanwhile, which has carried the damaged needles over.
        await adoptNewest(this.#store, (await survey(replicas.peersOf(this.#group), this.#group)).heard, transfer);
        if (!this.#store.stateOf(this.#group).version?.facts.damagedNeedles) return;
      }
    });
  }
}
