/** One seeded life of a cluster under clients and faults. It throws if a promise is broken. See docs/internals/simulation.md. */
import { StoreError } from "../../engine/errors.ts";
import { Random } from "../support/random.ts";
import { SimulatedCluster } from "../support/simulated-cluster.ts";
import { Clients } from "./clients.ts";
import { Faults } from "./faults.ts";
import { Healing } from "./healing.ts";
import { KeyClient } from "./key-client.ts";
import { planOf, STORMS } from "./plan.ts";
import { VersionsInUse } from "./shard-files.ts";
import { SiteWatch } from "./site-watch.ts";
import { duplicateOf, withStandIns } from "./stand-ins.ts";
import { VerdictWatch, watchInstalls, watchShards } from "./watches.ts";

const STORM_MS = 25_000;
const PATIENCE_MS = 1500;

/** `storm` is a key of `STORMS`. `onStart` gets the simulation, for whoever wants to look into it. */
export function simulate(seed, storm, { encodesMessages = false, onStart } = {}) {
  const random = new Random(`plan ${seed}`);
  const plan = planOf(random, STORMS[storm]);
  const run = (cluster) => {
    const simulation = new Simulation(Object.assign(cluster, { duplicateOf }), seed, random, plan);
    onStart?.(simulation);
    return simulation.run();
  };
  return withStandIns(seed, { encodesMessages }, () =>
    SimulatedCluster.run(seed, { ...plan.options, readsQuickly: seed % 4 !== 0 }, run),
  );
}

class Simulation {
  counts = { writes: 0, reads: 0, uploads: 0, revisions: 0, keys: 0, faults: 0, healthy: 0, upperRuns: 0 };
  /** The ids of those that some host has installed. */
  warmVersions = new Set();
  isStormy = true;
  /** The causes of trouble are gone, and so are the messages that were still on their way. */
  isCalm = false;
  /** A check has failed, or a bug has been thrown, in work that nobody waits for. */
  failure;

  constructor(cluster, seed, random, plan) {
    Object.assign(this, { cluster, seed, random, plan, time: cluster.time });
    // Losing data on two hosts is outside the promise, so one host has all such faults.
    this.victim = random.below(cluster.slots.length);
    this.versions = new VersionsInUse(cluster);
    this.sites = plan.sites && new SiteWatch(this);
    this.clients = new Clients(this);
    this.keys = plan.has.keys ? new KeyClient(this) : undefined;
    this.faults = new Faults(this);
    this.verdicts = new VerdictWatch(this);
  }

  async run() {
    const { cluster, random, time } = this;
    cluster.onStart = (slot) => {
      watchInstalls(this, slot, slot.host);
      this.keys?.watch(slot.host);
    };
    for (const slot of cluster.slots) if (slot.host) cluster.onStart(slot);
    await this.clients.prepare();
    const loops = [this.faults.run(), ...[0, 1, 2].map(() => this.clients.run())];
    const watching = this.verdicts.run();
    if (this.keys) loops.push(this.keys.run());
    if (cluster.warm) loops.push(watchShards(this));
    const weather = (...shares) => (this.plan.isWide && random.chance(0.5) ? 0 : random.pick(shares));
    cluster.weather = { loss: weather(0, 0.002, 0.02), lateness: weather(0, 0.002, 0.02), repeats: weather(0, 0.05) };
    for (let leftMs = STORM_MS; leftMs > 0 && !this.failure; leftMs -= 500) await time.sleep(500);
    this.isStormy = false;
    await Promise.all(loops);
    if (!this.failure) await this.faults.stop();
    this.isCalm = true;
    await watching;
    if (!this.failure) await new Healing(this).run();
    if (this.failure) throw this.failure;
    return this.counts;
  }

  /** Whether the host may lose all its data: the victim may, and so may its whole site once that is promised. */
  mayLose(slot, { isPromised } = this.sites ?? {}) {
    const victim = this.cluster.slots[this.victim];
    return slot === victim || (isPromised === true && this.sites.siteOf(slot) === this.sites.siteOf(victim));
  }

  fail(error) {
    this.failure ??= error;
  }

  /** A refusal is an answer like any other. Any other error fails the run. */
  attempt(work) {
    return work.catch((error) => {
      if (!(error instanceof StoreError)) this.fail(error);
    });
  }

  /** Gives a host some time for the action. What it does after it has crashed is not an answer. */
  async through(action) {
    const slot = this.random.pick(this.cluster.slots);
    const { host, life } = slot;
    if (!host) return;
    await Promise.race([this.attempt(action(host, () => slot.life === life)), this.time.sleep(PATIENCE_MS)]);
  }
}
