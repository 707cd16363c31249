/** One seeded life of a cluster under clients and faults. It throws if a promise is broken. */

import { StoreError } from "../../engine/errors.ts";
import { duplicateOf, withStandIns } from "../simulation/stand-ins.ts";
import { History } from "./history.ts";
import { BUCKET, blobName, contentOf } from "./memory-host.ts";
import { Random } from "./random.ts";
import { SimulatedCluster } from "./simulated-cluster.ts";
import { keyFilesOn, secretsOf } from "./warm.ts";

const STORM_MS = 25_000;
const PATIENCE_MS = 1500;
const NAMES = Array.from({ length: 24 }, (_, at) => `blob-${at}`);

class AlreadyThere extends StoreError {}

/** With `changes`, the cluster has a directory, and hosts come, go, and are marked. With `cools`, blobs turn warm within seconds. */
export function simulate(seed, { changes = false, cools = false, encodesMessages = false } = {}) {
  const random = new Random(`plan ${seed}`);
  const options = {
    size: random.pick([3, 3, 3, 4, 5]),
    groups: random.pick([1, 2, 3]),
    policy: { ageMs: random.pick([3000, 1e12]), needles: random.pick([4, 12, 1000]), scrubEveryMs: 6000, scrubRate: 0 },
  };
  if (changes)
    Object.assign(options, {
      size: random.pick([4, 5, 6]),
      groups: random.pick([2, 4]),
      founders: 3,
      evacuateAfterMs: random.pick([0, 2000, 1e12]),
    });
  if (cools) {
    options.warm = {
      afterMs: random.pick([1, 1500]),
      code: random.pick([
        { data: 2, parity: 1 },
        { data: 4, parity: 2 },
      ]),
    };
    options.evacuateAfterMs ??= random.pick([0, 2000, 1e12]);
  }
  const run = (cluster) => new Simulation(Object.assign(cluster, { duplicateOf }), random).run();
  return withStandIns(seed, { encodesMessages }, () => SimulatedCluster.run(seed, options, run));
}

class Simulation {
  history = new History();
  counts = { writes: 0, reads: 0, faults: 0 };
  created = new Set();
  bodies = new Map();
  isStormy = true;
  /** A check has failed, or a bug has been thrown, in work that nobody waits for. */
  failure;

  constructor(cluster, random) {
    Object.assign(this, { cluster, random, time: cluster.time });
    // Losing data on two hosts is outside the promise, so one host has all such faults.
    this.victim = random.below(cluster.slots.length);
    this.calm = cluster.directory && random.pick([0, 10, 40]);
  }

  async run() {
    const { cluster, random, time } = this;
    const loops = [this.#faults(), ...[0, 1, 2].map(() => this.#client())];
    if (cluster.warm) loops.push(this.#watchShards());
    cluster.weather = {
      loss: random.pick([0, 0.002, 0.02]),
      lateness: random.pick([0, 0.002, 0.02]),
      repeats: random.pick([0, 0.05]),
    };
    await time.sleep(STORM_MS);
    this.isStormy = false;
    await Promise.all(loops);
    await this.#heal();
    if (this.failure) throw this.failure;
    return this.counts;
  }

  /** The victim may lose its disk at any moment, so the others must always have enough shards of each warm version in use. */
  async #watchShards() {
    const { slots, shape } = this.cluster;
    for (; this.isStormy; await this.time.sleep(250)) {
      const paths = slots.flatMap(({ disk, index }) => (index === this.victim ? [] : disk.paths("/data/warm")));
      const stores = slots.flatMap(({ host }) => host?.store ?? []);
      for (let group = 0; group < shape.groups; group++) {
        const cuts = stores.map((store) => store.groups[group].state.cut);
        const newest = stores.filter((_, at) => cuts.every((cut) => cut <= cuts[at]));
        for (const { id, data } of newest.length > 1 ? newest[0].warm.versionsOf(group) : []) {
          const left = new Set(paths.filter((path) => path.includes(`/${group}/${id}.`) && path.endsWith(".shard")));
          if (left.size < data) this.failure ??= new Error(`Warm version ${id} would not survive the victim's loss.`);
        }
      }
    }
  }

  /** Gives a host some time for the action. What it does after it has crashed is not an answer. */
  async #through(action) {
    const slot = this.random.pick(this.cluster.slots);
    const { host, life } = slot;
    if (!host) return;
    const acting = action(host, () => slot.life === life).catch((error) => {
      if (!(error instanceof StoreError)) this.failure ??= error;
    });
    await Promise.race([acting, this.time.sleep(PATIENCE_MS)]);
  }

  async #client() {
    const { random } = this;
    const actions = [
      this.#write,
      this.#write,
      this.#write,
      this.#read,
      this.#read,
      this.#read,
      this.#read,
      this.#list,
      this.#create,
    ];
    while (this.isStormy) {
      await this.#through((host, isAlive) => random.pick(actions).call(this, host, isAlive));
      await this.time.sleep(random.pick([1, 20, 250]));
    }
  }

  #body() {
    const content = contentOf(`<${this.history.now()}>`.padEnd(this.random.below(600), "."));
    this.bodies.set(`"${content.md5}"`, content.body.toString());
    return content;
  }

  async #write(host, isAlive) {
    const names = new Set(Array.from({ length: this.random.pick([1, 1, 3]) }, () => this.random.pick(NAMES)));
    // Half of the names are never deleted, so that no delete of unknown outcome can excuse their absence.
    const isDelete = (name) => NAMES.indexOf(name) % 2 === 0 && this.random.chance(0.4);
    const writes = [...names].map((name) => ({
      name: blobName(name),
      content: isDelete(name) ? undefined : this.#body(),
    }));
    const begun = writes.map(({ name, content }) => this.history.begin(name.name, content?.body.toString()));
    await host.write(writes);
    if (!isAlive()) return;
    for (const write of begun) write.acknowledged();
    this.counts.writes++;
  }

  async #create(host, isAlive) {
    const name = `once-${Math.floor((this.time.nowMs % STORM_MS) / 3000)}`;
    const content = this.#body();
    const write = this.history.begin(name, content.body.toString());
    await host.write([{ name: blobName(name), content }], (current) => {
      if (!current) return;
      write.refused();
      throw new AlreadyThere();
    });
    if (!isAlive()) return;
    write.acknowledged();
    if (this.created.has(name)) throw new Error(`${name} was created twice.`);
    this.created.add(name);
  }

  async #read(host, isAlive, name = this.random.pick(NAMES)) {
    const began = this.history.now();
    const found = await host.read(blobName(name), "all");
    if (isAlive()) this.history.check(name, found?.body.toString(), began, "A read");
    this.counts.reads++;
  }

  async #list(host, isAlive) {
    const began = this.history.now();
    const listed = new Map();
    for (let after = ""; after !== null; ) {
      const page = await host.blobs.list(BUCKET, { prefix: "", after, limit: this.random.pick([5, 100]) });
      for (const { name, etag } of page.blobs) listed.set(name, this.bodies.get(etag) ?? "an unknown body");
      after = page.next;
    }
    if (isAlive())
      for (const name of this.history.names) this.history.check(name, listed.get(name), began, "A listing");
  }

  async #faults() {
    const { cluster, random } = this;
    const anyHost = () => random.below(cluster.slots.length);
    const faults = [
      () => cluster.crash(anyHost(), { cutsPower: random.chance(0.7) }),
      () => cluster.blocked.add(`${anyHost()} ${anyHost()}`),
      () => cluster.isolate(anyHost()),
      () => Object.assign(random.pick(cluster.slots), { skewMs: random.pick([-3_600_000, -500, 500, 3_600_000]) }),
      () => void this.#through((host) => host.merge({ force: random.chance(0.3) })),
      () => void Promise.all([0, 1].map(() => this.#through((host) => host.merge()))),
      () => void this.#through((host) => host.recover()),
      () => this.#rot(),
      () => this.#rot(),
      () => this.#loseFiles(anyHost()),
      () => random.chance(0.2) && [...cluster.slots.keys()].map((index) => cluster.crash(index)),
    ];
    const { directory } = cluster;
    if (directory) {
      const change = () =>
        this.#changeRole(anyHost(), random.pick(["draining", "draining", "leaving", "read-only", "active", "active"]));
      faults.push(change, change, change, change, () =>
        Object.assign(directory, { isDown: !directory.isDown && random.chance(0.5) }),
      );
      // A move takes a calm spell, and is to be cut short at every step.
      for (let calm = 0; calm < this.calm; calm++) faults.push(() => cluster.blocked.clear());
    }
    while (this.isStormy) {
      await random.pick(faults)();
      this.counts.faults++;
      await this.time.sleep(random.pick([5, 100, 700]));
      if (random.chance(0.4)) cluster.blocked.clear();
      for (const slot of cluster.slots) if (!slot.life && random.chance(0.5)) this.#restart(slot.index);
    }
  }

  /** Nobody looks after what a removed host still has. */
  get #members() {
    return this.cluster.slots.filter(({ url }) => this.cluster.roleOf(url) !== "removed");
  }

  #changeRole(index, role) {
    try {
      this.cluster.setRole(index, role);
    } catch (error) {
      if (!(error instanceof StoreError)) throw error;
    }
  }

  #restart(index) {
    this.cluster.start(index).catch((error) => {
      // It may crash again while it starts.
      if (error.code !== "ENODEV") this.failure ??= error;
    });
  }

  async #rot() {
    const { disk, host, life } = this.cluster.slots[this.victim];
    if (!host || host.store.needsIndexRebuild) return;
    // Rot in a batch that nothing vouches for yet looks like a torn write, which is outside the promise.
    const sizes = new Map(
      host.store
        .hotOf(0)
        .volumes.all()
        .map(({ path, state }) => [path, state.indexedBytes]),
    );
    await Promise.race([
      host.store
        .hotOf(0)
        .checkpoint()
        .catch(() => {}),
      this.time.sleep(200),
    ]);
    const path = this.random.pick(
      disk.paths("/data").filter((each) => /groups\/\d+\/[0-9a-f]{8}\/|\.(shard|keys)$/.test(each) || sizes.has(each)),
    );
    if (!path || this.cluster.slots[this.victim].life !== life) return;
    if (!sizes.has(path) && this.random.chance(0.2)) disk.erase(path);
    else disk.flip(path, this.random.below(sizes.get(path) ?? disk.contents(path).length));
  }

  #loseFiles(index) {
    const { cluster, random } = this;
    const slot = cluster.slots[index];
    cluster.crash(index);
    if (index !== this.victim) return slot.disk.erase("/data/hash/index");
    if (this.backup && random.chance(0.5)) {
      slot.disk = this.backup.clone(random.below(1e9));
      slot.disk.erase("/data/cluster");
    } else {
      this.backup = slot.disk.clone();
      cluster.wipe(index);
    }
  }

  /** With no command but a last merge, the replicas must end up sound and identical. */
  async #heal() {
    const { cluster } = this;
    cluster.weather = { loss: 0, lateness: 0, repeats: 0 };
    cluster.blocked.clear();
    const { directory } = cluster;
    if (directory) directory.isDown = false;
    for (const slot of cluster.slots) if (!slot.life) this.#restart(slot.index);
    await this.time.sleep(10_000);
    const isShort = directory?.map.members.filter(({ role }) => role === "active").length < 3;
    for (const { index, url } of directory ? cluster.slots : [])
      if (isShort || cluster.roleOf(url) === "read-only") cluster.setRole(index, "active");
    if (this.failure) throw this.failure;
    await cluster.settle();
    const areSound = async () =>
      (await Promise.all(this.#members.map(({ host }) => host.verify()))).every(({ ok }) => ok);
    await cluster.until(areSound, "the damage to heal");
    await this.#checkEverything();

    await cluster.until(async () => (await cluster.hosts[0].merge()).ok, "a merge");
    await cluster.settle();
    this.counts.moves = directory?.map.seats.flat().filter(Boolean).length;
    for (let group = 0; group < cluster.shape.groups; group++) {
      await cluster.until(() => cluster.versionsOf(group).length <= 3, "the old copies to go");
      const dirs = () => new Set(cluster.hosts.flatMap((host) => host.store.groups[group].versionDir ?? []));
      await cluster.until(() => dirs().size <= 1, "a merge in the background to reach every replica");
      const [first, ...others] = cluster.versionsOf(group);
      if (first && !Bun.deepEquals(others, [first, first])) throw new Error(`The replicas of group ${group} differ.`);
    }
    if (cluster.warm) await this.#checkWarm();
    await this.#checkEverything();
  }

  /** In the end each warm version has all its shards, each live blob its key on three hosts, and nothing else is left. */
  async #checkWarm() {
    const { cluster, history } = this;
    const isInOrder = async () => {
      // A write that was never answered may still land.
      const live = new Set(await cluster.hosts[0].names());
      const versions = new Map(
        (await Promise.all(cluster.hosts.map((host) => host.status())))
          .flatMap((status) => status.warm_versions)
          .map((version) => [`${version.group} ${version.id}`, version]),
      );
      const keys = cluster.slots.flatMap(({ disk }) => keyFilesOn(disk));

      const shards = this.#members.flatMap(({ disk }) => disk.paths().filter((path) => path.endsWith(".shard")));
      const { data, parity } = cluster.warm.code;
      this.counts.warm = history.names.filter((name) => secretsOf(keys, name).length > 0).length;
      return (
        [...versions.values()].every((version) => version.spare_shards === parity && version.spare_failures > 0) &&
        shards.length === versions.size * (data + parity) &&
        history.names.every((name) => [0, live.has(name) ? 3 : 0].includes(secretsOf(keys, name).length))
      );
    };
    await cluster.until(isInOrder, "the warm tier to be in order");
  }

  async #checkEverything() {
    for (const host of this.cluster.hosts) {
      for (const name of this.history.names) await this.#read(host, () => true, name);
      await this.#list(host, () => true);
    }
  }
}
