/** The real cluster code over crashable disks, a fake network and virtual time. */

import { UnreachableError } from "../../engine/errors.ts";
import { Store } from "../../engine/store.ts";
import { withRole } from "../../src/cluster/directory/roles.ts";
import { emptyMap } from "../../src/cluster/map/cluster-map.ts";
import { decodeMessage } from "../../src/cluster/wire/message.ts";
import { assemble } from "../../src/host/assemble.ts";
import { CrashableDisk } from "./crashable-disk.ts";
import { MemoryDirectory } from "./memory-directory.ts";
import { MemoryHost, memoryStoreOptions, scratchOn } from "./memory-host.ts";
import { Random } from "./random.ts";
import { VirtualTime } from "./virtual-time.ts";

const NEVER_MS = 1e12;
export const QUIET_POLICY = { ageMs: NEVER_MS, needles: 1e9, scrubEveryMs: NEVER_MS, scrubRate: 0 };

/** A single deleted name makes a dead range, and a few writes cut it short. */
const TINY_DEAD_RANGES = { fewestNames: 1, mostRanges: 4, mostWrittenBytes: 400 };

export class SimulatedCluster {
  time = new VirtualTime();
  /** The shares of messages that are lost, come late, and come twice. */
  weather = { loss: 0, lateness: 0, repeats: 0 };
  /** "a b" stops all that goes from host a to host b, and "a a" cuts host a off from the directory. */
  blocked = new Set();
  /** Sees each request as (from, to, bytes) before it is delivered. It may wait. */
  tap;
  /** Sees each slot whose host is about to serve. */
  onStart;
  /** Sees each slot whose files are about to be damaged or destroyed. */
  onHarm;
  /** Sees each call to a disk that is about to be carried out, as (slot, name, path). */
  onDiskCall;
  /** How much longer a message takes from one site to another. */
  farMs = 0;
  /** Copies a message that is to come twice. */
  duplicateOf = (bytes) => Buffer.from(bytes);
  #lives = 0;

  /** With `founders`, the cluster has a directory, and only that many hosts start with it. */
  constructor(
    seed = 0,
    {
      size = 3,
      groups = 2,
      policy = QUIET_POLICY,
      zoneOf,
      siteOf,
      disksOf = () => 1,
      readQuorum,
      founders,
      evacuateAfterMs = NEVER_MS,
      warm,
      format,
      compresses = false,
      readsQuickly = true,
    } = {},
  ) {
    /** If false, the messages of quick reads fail at once, which leaves every read to the full protocol. */
    this.readsQuickly = readsQuickly;
    this.compresses = compresses;
    this.random = new Random(seed);
    this.founders = founders ?? size;
    this.evacuateAfterMs = evacuateAfterMs;
    if (founders) this.directory = new MemoryDirectory(this.time, this.random);
    this.directory?.put(emptyMap("simulated", groups, 3));
    this.shape = { groups, chunks: 3, lanes: 2, format };
    this.policy = { rebuildAfterMs: evacuateAfterMs, ...policy };
    this.warm = warm;
    this.readQuorum = readQuorum;
    this.slots = Array.from({ length: size }, (_, index) => {
      const url = `http://host-${index}`;
      return {
        index,
        url,
        site: siteOf?.(index),
        zone: zoneOf?.(index) ?? url,
        disk: new CrashableDisk(`${seed}:${index}`),
        dataDirs: ["/data", "/data2", "/data3"].slice(0, disksOf(index)),
        capacityBytes: 2 ** 40,
        skewMs: 0,
        logged: [],
      };
    });
  }

  /** Runs the test's steps in virtual time, on a cluster that has been founded. */
  static run(seed, options, steps) {
    const cluster = new SimulatedCluster(seed, options);
    const whole = async () => {
      await Promise.all(cluster.slots.slice(0, cluster.founders).map((_, index) => cluster.start(index)));
      await cluster.settle();
      return steps(cluster);
    };
    return cluster.time.run(whole(), 3_600_000);
  }

  /** Undefined for one that is down. */
  get hosts() {
    return this.slots.map((slot) => slot.host);
  }

  /** With `isServing: false`, it is a command on a stopped host. With `peers: null`, a standalone host. */
  async start(index, { isServing = true, peers = this.slots.map(({ url }) => url).sort(), ...options } = {}) {
    const slot = this.slots[index];
    const life = {};
    slot.life = life;
    const after = (durationMs, action) => this.time.after(durationMs, () => slot.life === life && action());
    // As after a reboot, the monotonic clock of one life says nothing about that of another.
    const originMs = this.time.nowMs - ((++this.#lives * 7_777_777) % 100_000_000);
    const clock = {
      nowMs: () => Math.floor(this.time.nowMs + slot.skewMs),
      monotonicMs: () => this.time.nowMs - originMs,
      trueMs: () => this.time.nowMs,
      after,
      sleep: (durationMs) =>
        durationMs > 0 ? new Promise((resolve) => after(durationMs, resolve)) : Promise.resolve(),
    };
    this.note(index, "starts");
    slot.disk.intercept = (name, path, detail) =>
      slot.ailment?.intercept?.(name, path, detail) ||
      void this.onDiskCall?.(slot, name, path) ||
      (name.startsWith("sync") ? clock.sleep(this.random.pick([0, 1, 1, 10])) : undefined);
    const shape = { ...this.shape, storeId: this.random.hex(32), ...options.shape };
    const store = await Store.open(
      await memoryStoreOptions(slot.disk, {
        dataDirs: [...slot.dataDirs],
        deadRangeLimits: TINY_DEAD_RANGES,
        ...options,
        clock,
        shape,
        logged: slot.logged,
      }),
    );
    const directory = this.directory && {
      directory: this.directory.clientOf(clock, () => this.blocked.has(`${index} ${index}`)),
      capacityBytes: slot.capacityBytes,
      evacuateAfterMs: this.evacuateAfterMs,
    };
    const assembly = await assemble(store, {
      link: (url, bytes, signal) => this.#send(slot, life, url, bytes, signal),
      random: () => this.random.below(2 ** 32),
      withScratch: scratchOn(store.disk),
      isServing,
      warm: this.warm,
      compresses: this.compresses,
      member:
        isServing && peers
          ? {
              url: slot.url,
              peers: directory ? [] : peers,
              site: slot.site,
              zone: slot.zone,
              readQuorum: this.readQuorum,
              directory,
            }
          : undefined,
    });
    const host = new MemoryHost(assembly);
    if (!isServing) return host;
    slot.host = host;
    this.onStart?.(slot);
    await assembly.serve(this.policy);
    return host;
  }

  /** Puts what is done to a host into its log. */
  note(index, what) {
    this.slots[index].logged.push({ message: `(${what})`, atMs: this.time.nowMs });
  }

  /** The same, for what is about to be done to its files. */
  harm(index, what) {
    this.note(index, what);
    this.onHarm?.(this.slots[index]);
  }

  async stop(index) {
    const { host } = this.slots[index];
    this.slots[index].host = undefined;
    await host.close();
  }

  crash(index, { cutsPower = true } = {}) {
    const slot = this.slots[index];
    this.note(index, cutsPower ? "loses its power" : "is killed");
    slot.host = undefined;
    if (slot.life) slot.stoppedMs = this.time.nowMs;
    slot.life = undefined;
    if (cutsPower) slot.disk.cutPower();
    else slot.disk.kill();
  }

  wipe(index) {
    this.crash(index);
    this.harm(index, "is emptied");
    this.slots[index].disk = new CrashableDisk(this.random.below(1e9));
  }

  isolate(index) {
    this.note(index, "is cut off");
    for (const other of this.slots.keys()) this.blocked.add(`${index} ${other}`).add(`${other} ${index}`);
  }

  async until(probe, what, limitMs = 300_000) {
    for (const endMs = this.time.nowMs + limitMs; !(await probe()); await this.time.sleep(200)) {
      if (this.time.nowMs > endMs) throw new Error(`Gave up waiting for ${what}.`);
    }
  }

  /** Waits until every group's replicas agree. */
  settle(witness) {
    const agrees = async () =>
      !this.directory?.map.isBalancing &&
      (await (witness ?? this.hosts.find(Boolean)).status().catch(() => undefined))?.groups.every(
        (group) => group.agree,
      );
    return this.until(agrees, "the replicas to agree");
  }

  roleOf(url) {
    return this.directory?.map?.members.find((entry) => entry.url === url)?.role;
  }

  /** Whether the operator may take the host away. */
  isGivenUp(url) {
    return this.roleOf(url) === "removed" && this.directory.seenRemoved.has(url);
  }

  /** Holds back the messages that have such a call, until the result is called. */
  holdBack(isChosen) {
    const { promise, resolve } = Promise.withResolvers();
    this.tap = (from, to, bytes) =>
      decodeMessage(Buffer.from(bytes)).items.some(({ method }) => isChosen(from, to, method)) && promise;
    return resolve;
  }

  /** As `hayloft cluster` does. */
  setRole(index, role) {
    const { directory } = this;
    const next = withRole(directory.map, this.slots[index].url, role, directory.present());
    if (!next) return;
    this.note(index, `is made ${role} in epoch ${next.epoch}`);
    directory.put(next);
  }

  /** For each host that holds the group, its version's files with their hashes. */
  versionsOf(group) {
    return this.slots.flatMap(({ disk, host }) => {
      const dir = host?.store.groups[group].versionDir;
      const hashOf = (path) => [path.slice(path.indexOf("/groups/")), Bun.SHA1.hash(disk.contents(path), "hex")];
      return dir ? [Object.fromEntries(disk.paths(dir).map(hashOf))] : [];
    });
  }

  #carry(from, to, deliver) {
    const { loss, lateness } = this.weather;
    if (this.blocked.has(`${from.index} ${to.index}`) || this.random.chance(loss)) return;
    const delayMs = this.random.chance(lateness) ? this.random.below(8000) : this.random.below(4);
    this.time.after(delayMs + (from.site === to.site ? 0 : this.farMs), deliver);
  }

  #send(from, life, url, bytes, signal) {
    const to = this.slots.find((slot) => slot.url === url);
    if (!to || (!this.readsQuickly && decodeMessage(bytes).items[0].method.startsWith("quick")))
      return Promise.reject(new UnreachableError(`${url} cannot be reached.`));
    const { promise, resolve, reject } = Promise.withResolvers();
    const fail = () => reject(new UnreachableError(`${url} cannot be reached.`));
    signal.addEventListener("abort", fail);
    const back = (action) => this.#carry(to, from, () => from.life === life && action());
    const deliver = async (sent, isHeard) => {
      await this.tap?.(from.index, to.index, bytes);
      const { host, life: answering } = to;
      const answer = await host?.topology.answer(sent);
      if (isHeard) back(() => (answer && to.life === answering ? resolve(answer) : fail()));
    };
    if (from.life !== life) return promise;
    this.#carry(from, to, () => void deliver(bytes, true));
    if (this.random.chance(this.weather.repeats)) {
      const again = this.duplicateOf(bytes);
      this.time.after(this.random.below(6000), () => void deliver(again, false));
    }
    return promise;
  }
}
