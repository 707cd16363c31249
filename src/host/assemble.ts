/**
 * Joins an open store to everything that works on it: the topology, the blob service, background work and the operator's
 * commands. Nothing here knows whether the disk, the clock and the network are real, so the simulation uses the same wiring as
 * a real host.
 */

import { ignoreDiskError, RefusedError } from "../../engine/errors.ts";
import type { Store } from "../../engine/store.ts";
import type { WarmPolicy } from "../../engine/warm/cooling/policy.ts";
import type { VerifyOptions } from "../../recovery/check/verify.ts";
import { RuleBook } from "../access/rules/rule-book.ts";
import { RuleKeeper } from "../access/rules/rule-keeper.ts";
import type { JobBoard } from "../background/job-board.ts";
import { Loops } from "../background/loops.ts";
import type { BlobSource } from "../blobs/service/blob-source.ts";
import { type Storage, spoolsOn, storageOf } from "../blobs/storage.ts";
import { Cluster } from "../cluster/cluster.ts";
import type { DirectorySettings } from "../cluster/directory/directory-sync.ts";
import { MAJORITY, urlsOf } from "../cluster/map/cluster-map.ts";
import type { MemberSettings } from "../cluster/membership/hello.ts";
import { readRecord } from "../cluster/membership/member-record.ts";
import type { Topology } from "../cluster/topology.ts";
import type { Link } from "../cluster/wire/link.ts";
import { withFallbacks } from "../fallback/fallback-source.ts";
import { openMigrations, startMigrations } from "../fallback/fallbacks.ts";
import type { Tree } from "../fallback/tree.ts";
import { type HostReport, hostReportOf } from "../health/host-report.ts";
import { KnownDamage } from "../health/known-damage.ts";
import { Operations } from "./operations/operations.ts";
import { withQuotas } from "./quota/quota-source.ts";
import { type Quotas, quotasIn } from "./quota/quotas.ts";
import { absentGroupsOf } from "./standalone/read-only.ts";
import { Standalone } from "./standalone/standalone.ts";
import { Sweeper } from "./upkeep/sweeper.ts";
import { Upkeep, type UpkeepPolicy } from "./upkeep/upkeep.ts";
import { WarmUpkeep } from "./upkeep/warm-upkeep.ts";

const SAVE_DAMAGE_EVERY_MS = 1000;
const READ_RULES_EVERY_MS = 800;

export interface Surroundings {
  link: Link;
  /** Returns 32 random bits. */
  random(): number;
  withScratch: VerifyOptions["withScratch"];
  /** False when a command has opened the store of a stopped host. */
  isServing: boolean;
  /** The old trees of files (`--fallback-dir`), by bucket. */
  trees?: ReadonlyMap<string, Tree>;
  warm?: WarmPolicy;
  /** False with `--compress off`. */
  compresses?: boolean;
  member?: MemberSettings & { readQuorum?: number; directory?: DirectorySettings };
}

/** A store together with everything that works on it. */
export interface Assembly extends Storage {
  store: Store;
  topology: Topology;
  /** What `blobs` reads and writes through. */
  source: BlobSource;
  ruleKeeper: RuleKeeper;
  /** This thread's copy of the access rules. */
  book: RuleBook;
  operations: Operations;
  upkeep: Upkeep;
  sweeper: Sweeper;
  warm: WarmUpkeep;
  jobs: JobBoard;
  /** Starts the background work of a serving host. Throws if the other members refuse this host. */
  serve(policy: UpkeepPolicy): Promise<void>;
  close(): Promise<void>;
}

export async function assemble(store: Store, surroundings: Surroundings): Promise<Assembly> {
  const { withScratch, isServing } = surroundings;
  const topology = await topologyOf(store, surroundings);
  const loops = new Loops(store.clock, store.log);
  const upkeep = new Upkeep(store, topology, loops, withScratch);
  if (store.access !== "read") upkeep.startCheckpoints();
  const damage = new KnownDamage(store, topology.suspects);
  await damage.load();
  const spools = spoolsOn(store);
  const encoding = { formatOf: () => topology.format, compresses: surroundings.compresses ?? true };
  const migrations = await openMigrations(
    store,
    storageOf(store, topology.blobs, spools, encoding),
    surroundings.trees ?? new Map(),
  );
  // Every thread gets its rules from the keeper, so these are at least as new as those by which a request was let in.
  const quotas = (): Quotas => quotasIn(ruleKeeper.known);
  const source = withQuotas(withFallbacks(topology.blobs, migrations, store.identity.groups), {
    store,
    topology,
    quotas,
  });
  const storage = storageOf(store, source, spools, encoding);
  const ruleKeeper = new RuleKeeper(store, storage.blobs, topology);
  const book = new RuleBook(ruleKeeper, store.clock);
  await ruleKeeper.load();
  const { jobs } = loops;
  const sweeper = new Sweeper(storage);
  const warm = new WarmUpkeep(store, topology, loops, surroundings.warm ?? {});
  const report = (): Promise<HostReport> =>
    hostReportOf({
      store,
      loops,
      sweeper,
      ruleKeeper,
      policy: warm.policy,
      hasReplicas: topology.hasReplicas,
      isServing,
      absentGroups: topology.absentGroups,
    });
  return {
    store,
    topology,
    source,
    ...storage,
    ruleKeeper,
    book,
    operations: new Operations({
      store,
      topology,
      blobs: storage.blobs,
      book,
      quotas,
      sweeper,
      warm,
      jobs,
      migrations,
      withScratch,
      report,
    }),
    jobs,
    upkeep,
    sweeper,
    warm,
    async serve(policy) {
      if (store.isMountReadOnly) return;
      await topology.start(loops, policy.repairRate, report);
      upkeep.startChores(policy);
      loops.repeat(SAVE_DAMAGE_EVERY_MS, "save the damage file", () => damage.save());
      loops.repeat(READ_RULES_EVERY_MS, "keep the access rules", () => ruleKeeper.keep());
      warm.start(policy);
      sweeper.start(loops, topology, policy.abandonAfterMs);
      startMigrations(store, topology, loops, migrations, policy.fallbackRate);
    },
    async close() {
      const stopped = loops.stop();
      topology.cancel();
      await stopped;
      if (store.access !== "read") await damage.save().catch(ignoreDiskError);
      await topology.close();
      await store.close();
    },
  };
}

async function topologyOf(store: Store, { link, random, isServing, member }: Surroundings): Promise<Topology> {
  const record = await readRecord(store);
  if (member)
    return Cluster.open(store, record, {
      ...member,
      readQuorum: member.readQuorum ?? MAJORITY,
      link,
      random,
      isServing,
    });
  if (!record) return new Standalone(store, link);
  if (isServing && store.isMountReadOnly) return new Standalone(store, link, absentGroupsOf(record));

  const peers = urlsOf(record.map);
  if (isServing)
    throw new RefusedError(
      `The store in ${store.drives.live[0].path} is a member of a cluster. Start it with ${record.map.epoch > 0 ? "--etcd" : `--peers ${peers.join()}`}`,
    );
  if (record.url === "") {
    throw new RefusedError(
      "This member's cluster file is lost. Start the host with --peers, and it will refill itself.",
    );
  }
  return Cluster.open(store, record, {
    url: record.url,
    peers,
    zone: "",
    readQuorum: MAJORITY,
    link,
    random,
    isServing,
  });
}
