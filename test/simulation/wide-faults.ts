/** The faults that only a wide storm has, and the operator who replaces disks and takes removed hosts away. */
import { decodeMessage } from "../../src/cluster/wire/message.ts";
import { diskError } from "../support/crashable-disk.ts";
import { SiteFaults } from "./site-faults.ts";

const YEAR_MS = 365 * 24 * 3600_000;
const MOST_DISKS = 3;

export class WideFaults {
  /** By host, how to end what ails its disk. */
  #cures = new Map();
  /** The host that is being told to forget a disk. */
  #forgetting;
  #snapshot;
  #addresses = 0;

  constructor(faults) {
    const { simulation, cluster, random, plan, time } = faults;
    Object.assign(this, { faults, simulation, cluster, random, plan, time });
    // A majority of wrong clocks is the cluster's time, so one host has all the leaps.
    this.dreamer = random.pick(cluster.slots);
    this.sites = plan.sites && new SiteFaults(this);
  }

  get hasChores() {
    return this.#lostDisk !== undefined;
  }

  get #lostDisk() {
    const drives = this.cluster.hosts[this.simulation.victim]?.store.drives.all;
    return drives?.find(({ failure }) => failure?.startsWith("is missing"));
  }

  list() {
    const { directory, warm } = this.cluster;
    const { has } = this.plan;
    const slot = () => this.cluster.slots[this.faults.anyHost()];
    return [
      has.clocks && (() => this.#turnClock()),
      has.sickness && (() => this.#sicken(slot(), this.random.pick(["full", "hung", "out of inodes"]))),
      has.disks && (() => this.#sicken(slot(), "dead")),
      has.disks && (() => (this.random.chance(0.5) ? this.#addDisk(slot()) : this.#loseDisk())),
      has.zones && (() => this.#crashZone(slot().zone)),
      has.zones &&
        warm &&
        (() =>
          void this.simulation.through((host) => host.merge({ warm_after_ms: 1, warm_code: "10+4", force: true }))),
      has.cancels && (() => void this.simulation.through((host) => this.#cancelJob(host))),
      has.removals && directory && (() => this.#removeDuringCooling()),
      has.amnesia && directory && (() => this.#loseDirectory()),
      has.addresses && (() => this.#readdress()),
      ...(this.sites?.list() ?? []),
    ].filter(Boolean);
  }

  /** A host that the cluster has called removed is emptied within seconds, and a lost disk is forgotten as soon as its host runs. */
  operate() {
    const { cluster, simulation } = this;
    this.sites?.operate();
    for (const slot of this.plan.has.removals ? cluster.slots : []) {
      const isRemoved = cluster.roleOf(slot.url) === "removed";
      const wipe = () => simulation.isStormy && cluster.isGivenUp(slot.url) && cluster.wipe(slot.index);
      if (isRemoved && !slot.wasRemoved) this.time.after(this.random.pick([0, 3000]), wipe);
      slot.wasRemoved = isRemoved;
    }
    const host = cluster.hosts[simulation.victim];
    const lost = this.#lostDisk;
    if (!lost || this.#forgetting === host) return;
    // Nobody can say what was on a disk that is lost before its store has joined, so only an empty store may join then.
    if (!host.topology.holdersOf(0)) return cluster.wipe(simulation.victim);
    this.#forgetting = host;
    void simulation.attempt(host.recover({ forget_disk: lost.path })).then(() => {
      if (this.#forgetting === host) this.#forgetting = undefined;
    });
  }

  stop() {
    this.sites?.stop();
    for (const cure of this.#cures.values()) cure();
    for (const slot of this.cluster.slots) slot.isHeldDown = false;
  }

  #turnClock() {
    const years = this.random.pick([-10, -2, 0, 0, 2, 10]);
    this.cluster.note(this.dreamer.index, `is ${years} years ahead`);
    Object.assign(this.dreamer, { skewMs: years * YEAR_MS, turnedAtMs: this.time.nowMs });
  }

  #sicken(slot, kind) {
    const { cluster, random } = this;
    if (this.#cures.has(slot) || this.#cures.size >= 2) return;
    const { disk } = slot;
    const dir = `${random.pick(slot.dataDirs)}/`;
    const ending = Promise.withResolvers();
    const fail = (code) => Promise.reject(diskError(code));
    const ailments = {
      hung: (name, path) => name.startsWith("sync") && `${path}/`.startsWith(dir) && ending.promise,
      dead: (_, path) => `${path}/`.startsWith(dir) && fail("EIO"),
      "out of inodes": (name, _, mode) => (name === "makeDirectory" || mode === "create") && fail("ENOSPC"),
    };
    if (kind === "full") disk.capacityBytes = disk.usedBytes() + random.pick([0, 3000]);
    slot.ailment = { intercept: ailments[kind], disk, kind, sinceMs: this.time.nowMs, dir };
    cluster.note(slot.index, `has a disk that is ${kind}: ${dir}`);
    const cure = () => {
      cluster.note(slot.index, "has its disk cured");
      cancel();
      this.#cures.delete(slot);
      slot.ailment = undefined;
      disk.capacityBytes = Number.POSITIVE_INFINITY;
      ending.resolve();
      // A disk that has failed stays out of use until the next start.
      if (kind === "dead") cluster.crash(slot.index, { cutsPower: random.chance(0.5) });
    };
    const cancel = this.time.after(random.pick([500, 4000, 15_000]), cure);
    this.#cures.set(slot, cure);
  }

  #addDisk(slot) {
    if (slot.dataDirs.length === MOST_DISKS) return;
    this.cluster.crash(slot.index);
    slot.dataDirs.push(`/data${slot.dataDirs.length + 1}`);
  }

  #loseDisk() {
    const slot = this.cluster.slots[this.simulation.victim];
    const dir = this.random.pick(slot.dataDirs);
    this.cluster.crash(slot.index);
    this.cluster.harm(slot.index, `loses ${dir}`);
    slot.disk.erase(dir);
  }

  #crashZone(zone) {
    for (const slot of this.cluster.slots) if (slot.zone === zone) this.holdDown(slot, this.random.pick([0, 3000]));
  }

  holdDown(slot, durationMs, how) {
    this.cluster.crash(slot.index, how);
    slot.isHeldDown = true;
    this.time.after(durationMs, () => Object.assign(slot, { isHeldDown: false }));
  }

  #cancelJob(host) {
    const stopping = new AbortController();
    this.time.after(this.random.pick([5, 30, 100, 1000]), () => stopping.abort());
    const kind = this.random.pick(["merge", "merge", "merge", "recover", "verify"]);
    const request = { rate: this.random.pick([undefined, 5000]), force: kind === "merge" && this.random.chance(0.5) };
    return host.operations[kind](request, { signal: stopping.signal });
  }

  /** Shards here are tiny, so their messages are held up to give them the time that real ones take. It returns when they are under way. */
  async #startSlowCooling() {
    const { cluster, random, time } = this;
    const underWay = Promise.withResolvers();
    const [call, delayMs] = [random.pick(["writeShard", "commitShard"]), random.pick([300, 1500, 3000])];
    cluster.tap = (_from, _to, sent) => {
      if (decodeMessage(sent).items[0].method !== call) return undefined;
      underWay.resolve();
      return time.sleep(delayMs);
    };
    void this.simulation.through((host) => host.merge({ warm_after_ms: 1, force: true }));
    await Promise.race([underWay.promise, time.sleep(2000)]);
    time.after(random.pick([0, 100]), () => Object.assign(cluster, { tap: undefined }));
  }

  async #removeDuringCooling() {
    const { cluster, random } = this;
    if (cluster.warm) await this.#startSlowCooling();
    const holders = new Set(
      cluster.directory.map?.replicas.flat().map((member) => cluster.directory.map.members[member].url),
    );
    for (const { index, url } of cluster.slots)
      if (random.chance(holders.has(url) ? 0.1 : 0.6))
        this.faults.changeRole(index, cluster.roleOf(url) === "active" ? "leaving" : "active");
  }

  /** etcd is emptied, or restored from a snapshot. Sometimes every host stops too, and one comes back first with another size. */
  async #loseDirectory() {
    const { cluster, random } = this;
    const { directory } = cluster;
    if (random.chance(0.3)) {
      this.#snapshot = directory.map;
      return;
    }
    const first = random.pick(cluster.slots);
    if (random.chance(0.4)) {
      // The map moves on while the one that will be first is away.
      cluster.crash(first.index);
      this.faults.changeRole(this.faults.anyHost(), random.pick(["read-only", "draining"]));
      await this.time.sleep(random.pick([100, 1500]));
      for (const slot of cluster.slots) this.holdDown(slot, slot === first ? 0 : 3000);
      first.capacityBytes *= 2;
    }
    cluster.note(first.index, "sees etcd lose its data");
    directory.forget(random.chance(0.5) ? this.#snapshot : undefined);
  }

  /** A store that is lost cannot say which member it was, so the victim, and a host that may be emptied, keep their addresses. */
  #readdress() {
    const { cluster, random } = this;
    const mayMove = ({ index, host, url }) =>
      !this.simulation.mayLose(cluster.slots[index], { isPromised: this.sites !== undefined }) &&
      host?.topology.holdersOf(0) &&
      (cluster.roleOf(url) ?? "active") === "active";
    for (const slot of cluster.slots.filter((each) => mayMove(each) && random.chance(0.4))) {
      cluster.crash(slot.index);
      slot.formerUrls = [...(slot.formerUrls ?? []), slot.url];
      slot.url = `http://moved-${++this.#addresses}`;
      cluster.note(slot.index, `moves to ${slot.url}`);
    }
    // A host that has not joined yet has only its --peers to go by, so it is started again with the new list.
    for (const { index, host } of cluster.directory ? [] : cluster.slots)
      if (!host?.topology.holdersOf(0)) cluster.crash(index);
  }
}
