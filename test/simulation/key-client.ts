/** A client that creates and deletes access keys through random hosts, and checks which of them each host goes by. */
import { ACCESS_RULES } from "../../engine/needle/address.ts";

/** A host that can read the rules goes by a change after this long. */
const CHANGE_MS = 2000;
/** A host whose read of the rules takes longer counts as one that cannot read them. */
const SLOW_MS = 400;

export class KeyClient {
  /** Each name is used once. A key has the times at which its creation and its deletion were acknowledged. */
  #keys = [];
  /** By host, its reads of the rules that are under way, and when the last one that failed or was slow ended. */
  #reads = new WeakMap();

  constructor(simulation) {
    const { cluster, random, counts } = simulation;
    Object.assign(this, { simulation, cluster, random, counts, time: cluster.time });
  }

  watch(host) {
    const { time } = this;
    const reads = { open: new Set(), troubledMs: Number.NEGATIVE_INFINITY };
    this.#reads.set(host, reads);
    const [read, { id }] = [host.blobs.read.bind(host.blobs), host.blobs.addressOf(ACCESS_RULES)];
    const readRules = async (...words) => {
      const own = { beganMs: time.nowMs, hasFailed: true };
      reads.open.add(own);
      try {
        const found = await read(...words);
        own.hasFailed = false;
        return found;
      } finally {
        reads.open.delete(own);
        if (own.hasFailed || time.nowMs - own.beganMs > SLOW_MS) reads.troubledMs = time.nowMs;
      }
    };
    host.blobs.read = (address, ...rest) => (address.id === id ? readRules : read)(address, ...rest);
  }

  async run() {
    const { random, simulation } = this;
    const actions = [this.#create, this.#delete, this.#ask, this.#ask];
    const act = () => simulation.through((host, isAlive) => random.pick(actions).call(this, host, isAlive));
    while (simulation.isStormy) {
      await Promise.all([act(), act()]);
      await this.time.sleep(random.pick([100, 1000, 2000]));
    }
  }

  /** Once the cluster has healed, every host can read the rules. */
  async finish() {
    for (const host of this.cluster.hosts) {
      await host.book.whenCurrent();
      this.#check(host, this.time.nowMs - CHANGE_MS);
    }
  }

  async #create(host, isAlive) {
    const key = { name: `key-${this.#keys.length}` };
    this.#keys.push(key);
    const { name } = key;
    const stored = { name, accessKey: name, secretKey: "secret", isAdmin: true, read: [], write: [], createdMs: 0 };
    await host.book.change({ kind: "add key", key: stored });
    if (!isAlive()) return;
    key.createdMs = this.time.nowMs;
    this.counts.keys++;
  }

  async #delete(host, isAlive) {
    const key = this.random.pick(
      this.#keys.filter(({ createdMs, deletedMs }, at) => createdMs && !deletedMs && at % 2),
    );
    if (!key) return;
    key.mayBeGone = true;
    await host.book.change({ kind: "delete key", name: key.name });
    if (isAlive()) key.deletedMs ??= this.time.nowMs;
  }

  /** As a request does. */
  async #ask(host, isAlive) {
    const dueMs = this.time.nowMs - CHANGE_MS;
    await host.book.whenCurrent();
    const reads = this.#reads.get(host);
    // A store from before the upgrade cannot know that there are rules until it has heard from another member.
    if (host.store.format === 1 && !reads.hasHeard) {
      reads.troubledMs = this.time.nowMs;
      reads.hasHeard = host.topology.formatReached > 1;
    }
    const canRead =
      reads.troubledMs < dueMs && [...reads.open].every(({ beganMs }) => this.time.nowMs - beganMs <= SLOW_MS);
    if (isAlive() && canRead) this.#check(host, dueMs);
  }

  #check(host, dueMs) {
    const index = this.cluster.hosts.indexOf(host);
    for (const { name, createdMs, deletedMs, mayBeGone } of this.#keys) {
      const isKnown = host.book.rules.callerByAccessKey(name) !== undefined;
      if (isKnown && deletedMs < dueMs) throw new Error(`Host ${index} still goes by the deleted ${name}.`);
      if (!isKnown && createdMs < dueMs && !mayBeGone) throw new Error(`Host ${index} does not know ${name}.`);
    }
  }
}
