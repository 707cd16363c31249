/** The faults of every storm: crashes, partitions, rot, lost files, jobs that race, and changes of the members. */
import { StoreError } from "../../engine/errors.ts";
import { WideFaults } from "./wide-faults.ts";

/** A host that starts without one of its disks cannot show its latest writes, and must assume that it has lost them. */
function isTakenForRestored({ logged }) {
  const last = logged.findLast(({ message }) => message === "Refilled." || message.includes("less than it had"));
  return last !== undefined && last.message !== "Refilled.";
}

export class Faults {
  #backup;

  constructor(simulation) {
    const { cluster, random, plan } = simulation;
    Object.assign(this, { simulation, cluster, random, plan, time: cluster.time });
    this.calm = cluster.directory && random.pick([0, 10, 40]);
    this.wide = plan.isWide ? new WideFaults(this) : undefined;
  }

  anyHost() {
    return this.random.below(this.cluster.slots.length);
  }

  async run() {
    const { cluster, random, simulation } = this;
    const faults = this.#list();
    const wideFaults = this.wide?.list() ?? [];
    // Some faults show only in a cluster that is otherwise left in peace.
    const share = this.wide && random.pick([0.05, 0.3, 0.6]);
    while (simulation.isStormy) {
      if (!this.wide || random.chance(share)) await random.pick(faults)();
      else if (wideFaults.length > 0 && random.chance(0.3)) await random.pick(wideFaults)();
      simulation.counts.faults++;
      await this.time.sleep(random.pick([5, 100, 700]));
      if (random.chance(0.4)) cluster.blocked.clear();
      await this.wide?.operate();
      for (const slot of cluster.slots)
        if (!slot.life && !slot.isHeldDown && random.chance(0.5)) this.restart(slot.index);
    }
  }

  /** Takes away every cause of trouble, and repairs nothing. */
  async stop() {
    const { cluster, time } = this;
    const { directory, slots } = cluster;
    cluster.weather = { loss: 0, lateness: 0, repeats: 0 };
    cluster.blocked.clear();
    if (directory) directory.isDown = false;
    for (const slot of slots) slot.skewMs = 0;
    this.wide?.stop();
    // A host may still exit after it has begun to serve, if it cannot join.
    do {
      await cluster.until(async () => {
        await this.wide?.operate();
        for (const slot of slots) if (!slot.life) this.restart(slot.index);
        return slots.every(({ host }) => host) && !this.wide?.hasChores;
      }, "every host to run");
      await time.sleep(10_000);
    } while (!slots.every(({ host }) => host));
    if (!directory) return;
    await cluster.until(() => slots.every(({ url }) => cluster.roleOf(url)), "etcd to know every host");
    const active = directory.map.members.filter(({ role }) => role === "active");
    const isShort = new Set(active.map(({ zone }) => zone)).size < 3 || this.wide?.sites?.areTooFew;
    for (const { index, url } of slots)
      if (isShort || cluster.roleOf(url) === "read-only") cluster.setRole(index, "active");
  }

  changeRole(index, role) {
    const { cluster, wide } = this;
    if (!cluster.directory.map || wide?.sites?.allows(cluster.slots[index], role) === false) return;
    try {
      cluster.setRole(index, role);
    } catch (error) {
      if (!(error instanceof StoreError)) throw error;
    }
  }

  restart(index) {
    const { cluster } = this;
    const slot = cluster.slots[index];
    const starting = cluster.start(index);
    const { life } = slot;
    starting.catch((error) => {
      // It may crash again while it starts.
      if (error.code === "ENODEV" && slot.life !== life) return;
      if (!this.wide || !(error instanceof StoreError)) return this.simulation.fail(error);
      // It exits, and its service manager starts it again.
      cluster.note(index, `exits: ${error.message}`);
      if (slot.life !== life) return;
      // The victim has lost a disk before it had joined, and the operator does as the message says.
      if (index === this.simulation.victim && error.message.includes("Only an empty data directory"))
        cluster.wipe(index);
      else cluster.crash(index, { cutsPower: false });
    });
  }

  #list() {
    const { cluster, random, simulation } = this;
    const anyHost = () => this.anyHost();
    // No TTL could be kept if most clocks were an hour off, so a wide storm turns only one clock that far.
    const skews = this.wide ? [-500, 500] : [-3_600_000, -500, 500, 3_600_000];
    const faults = [
      () => cluster.crash(anyHost(), { cutsPower: random.chance(0.7) }),
      () => cluster.blocked.add(`${anyHost()} ${anyHost()}`),
      () => cluster.isolate(anyHost()),
      () => Object.assign(random.pick(cluster.slots), { skewMs: random.pick(skews) }),
      () => void simulation.through((host) => host.merge({ force: random.chance(0.3) })),
      () => void Promise.all([0, 1].map(() => simulation.through((host) => host.merge()))),
      () => void simulation.through((host) => host.recover()),
      ...(cluster.shape.format === 1 ? [() => void simulation.through((host) => host.operations.upgrade({}))] : []),
      () => this.#rot(),
      () => this.#rot(),
      () => this.#loseFiles(anyHost()),
      () => random.chance(0.2) && [...cluster.slots.keys()].map((index) => cluster.crash(index)),
    ];
    const { directory } = cluster;
    if (!directory) return faults;
    const change = () =>
      this.changeRole(anyHost(), random.pick(["draining", "draining", "leaving", "read-only", "active", "active"]));
    const outage = () => Object.assign(directory, { isDown: !directory.isDown && random.chance(0.5) });
    // A move takes a calm spell, and is to be cut short at every step.
    return [
      ...faults,
      change,
      change,
      change,
      change,
      outage,
      ...Array(this.wide ? 0 : this.calm).fill(() => cluster.blocked.clear()),
    ];
  }

  async #rot() {
    const slot = this.cluster.slots[this.simulation.victim];
    const { disk, host, life } = slot;
    if (!host || host.store.needsIndexRebuild) return;
    // Beside a second replica that may have lost data, nobody can tell whether a rotten needle had been acknowledged.
    if (this.cluster.slots.some((other) => other !== slot && isTakenForRestored(other))) return;
    // Rot in a batch that nothing vouches for yet looks like a torn write, which is outside the promise.
    const tiers = host.store.drives.live.map(({ hot }) => hot);
    const sizes = new Map(
      tiers.flatMap((hot) => hot.volumes.all()).map(({ path, state }) => [path, state.indexedBytes]),
    );
    await Promise.race([Promise.allSettled(tiers.map((hot) => hot.checkpoint())), this.time.sleep(200)]);
    const path = this.random.pick(
      disk.paths().filter((each) => /groups\/\d+\/[0-9a-f]{8}\/|\.(shard|keys)$/.test(each) || sizes.has(each)),
    );
    if (!path || slot.life !== life) return;
    this.cluster.harm(slot.index, `rots in ${path}`);
    if (!sizes.has(path) && this.random.chance(0.2)) disk.erase(path);
    else disk.flip(path, this.random.below(sizes.get(path) ?? disk.contents(path).length));
  }

  /** Rot in a journal's last batch passes for a torn write, and takes the index back by one checkpoint. */
  #rotJournals(disk) {
    for (const path of disk.paths().filter((each) => each.endsWith("/journal"))) {
      const { length } = disk.contents(path);
      if (length > 0) disk.flip(path, this.random.chance(0.5) ? length - 1 : this.random.below(length));
    }
  }

  #loseFiles(index) {
    const { cluster, random } = this;
    const slot = cluster.slots[index];
    const erase = (name) => slot.dataDirs.map((dir) => slot.disk.erase(`${dir}/${name}`));
    cluster.crash(index);
    cluster[index === this.simulation.victim ? "harm" : "note"](index, "loses files");
    if (index !== this.simulation.victim)
      return random.chance(0.5) ? erase("hash/index") : this.#rotJournals(slot.disk);
    if (this.#backup && random.chance(0.5)) {
      slot.disk = this.#backup.clone(random.below(1e9));
      erase("cluster");
    } else {
      this.#backup = slot.disk.clone();
      cluster.wipe(index);
    }
  }
}
