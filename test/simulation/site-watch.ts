/** The checks of a cluster that has sites. They go by the files on the disks, and by where the hosts really are. */
import { areEnough, partOf, shardAt, shardsOfVersion, shardsOn } from "./shard-files.ts";

/** A step may have been decided this long before it is taken, since its message can be late and a disk can hang. */
const STEP_LAG_MS = 20_000;
/** A verdict may lag this far behind the loss of a shard's file. */
const VERDICT_LAG_MS = 8000;
/** After this time, a stopped host's lease in etcd has run out. */
const KNOWN_DOWN_MS = 8000;

const isStaying = ({ role = "active" }) => role === "active" || role === "read-only";

export class SiteWatch {
  /** The shards that a host had when a fault struck its disk, each with the time. */
  #struck = [];
  /** The sites that the operator has given up at some time. */
  #givenUp = new Set();
  #knownMoves = new Set();
  /** By site, when its first host joined. A host that has been away since before then cannot know what the site has. */
  #joinedMs = new Map();

  constructor(simulation) {
    const { cluster, plan, versions } = simulation;
    Object.assign(this, { simulation, cluster, versions, time: cluster.time, ...plan.sites });
    /** Whether the loss of a site is promised. In a cluster that gains sites, it is from the first `healthy` that counts them. */
    this.isPromised = !this.areGained;
    cluster.onHarm = (slot) => this.#struck.push(...shardsOn(slot).map((own) => ({ ...own, atMs: this.time.nowMs })));
    cluster.onDiskCall = (slot, name, path) => {
      if (name === "remove" && path.endsWith(".shard")) this.#checkDrop(shardAt(slot, path));
      else if (name === "rename" && path.includes(".shard")) this.#checkArrival(shardAt(slot, path));
    };
    for (const site of this.staying()) this.#joinedMs.set(site, Number.NEGATIVE_INFINITY);
    if (cluster.directory) cluster.directory.onPut = (map) => this.#checkMap(map);
  }

  siteOf({ index }) {
    return this.names[index % this.names.length];
  }

  siteAt(url) {
    const slot = this.cluster.slots.find((each) => each.url === url || each.formerUrls?.includes(url));
    return this.siteOf(slot);
  }

  hostsOf(site) {
    return this.cluster.slots.filter((slot) => this.siteOf(slot) === site);
  }

  /** The site of each member that is staying. */
  staying(members = this.cluster.directory?.map?.members ?? this.cluster.slots) {
    return members.filter(isStaying).map(({ url }) => this.siteAt(url));
  }

  /** Whether the host goes by sites. In a cluster that gains them, only it can tell whether it has heard of the last. */
  bindsHost(host) {
    return !this.areGained || host.store.warm.map.holders.site !== "";
  }

  /** Call it as a host is asked for its status. The result throws if that status, which is `healthy`, is false. */
  beforeVerdict(host, index) {
    if (!this.bindsHost(host)) return () => {};
    const [askedMs, before] = [this.time.nowMs, new Set(this.versions.all().map(({ id }) => id))];
    return ({ groups }) => {
      const fail = (what) => {
        throw new Error(`Host ${index} said "healthy", but ${what}.`);
      };
      for (const [group, { replicas }] of groups.entries())
        if (new Set(replicas.map(({ url }) => this.siteAt(url))).size < 3) fail(`group ${group} is not on three sites`);
      const [versions, shards] = [this.versions.all(), this.#shardsSince(askedMs - VERDICT_LAG_MS)];
      for (const version of versions.filter(({ id }) => before.has(id))) {
        const [site] = this.#fatalSites(version, shards);
        if (site) fail(`warm version ${version.id} would not survive the site ${site}`);
      }
      this.isPromised ||= versions.every(({ spansSites }) => spansSites) && this.cluster.hosts.every(Boolean);
    };
  }

  /** The copies that a cooling or a rewrite has just given up would have survived any site. */
  checkNew(version) {
    if (!this.isPromised && !version.spansSites) return;
    // A leader that has been overtaken installs a version that is out of use, and whose shards may have been dropped already.
    const inUse = this.versions.of(version.group);
    if (inUse.some(({ id }) => id > version.id) && !inUse.some(({ id }) => id === version.id)) return;
    const [site] = this.#fatalSites(version, this.#shardsSince(this.time.nowMs - STEP_LAG_MS));
    if (site) this.#fail(`The new warm version ${version.id} would not survive the site ${site}.`);
  }

  /** In the end each version has three sites, each with the whole of one part and nothing else. */
  findDisorder() {
    const shards = this.#shardsSince(Number.POSITIVE_INFINITY);
    for (const version of this.versions.all()) {
      const width = version.data + version.parity;
      const bySite = Object.groupBy(shardsOfVersion(shards, version), ({ slot }) => this.siteOf(slot));
      const found = Object.values(bySite).map((own) => own.map(({ number }) => number).sort((a, b) => a - b));
      const wanted = [0, 1, 2].map((part) => Array.from({ length: width }, (_, at) => part * width + at));
      found.sort((a, b) => a[0] - b[0]);
      if (!Bun.deepEquals(found, wanted)) return { version, found };
    }
  }

  #fail(message) {
    this.simulation.fail(new Error(message));
  }

  /** The shards on the members' disks, and those that a fault may have destroyed since then. */
  #shardsSince(sinceMs) {
    const { cluster } = this;
    return [
      ...cluster.slots.filter(({ url }) => !cluster.isGivenUp(url)).flatMap(shardsOn),
      ...this.#struck.filter(({ atMs }) => atMs >= sinceMs),
    ];
  }

  /** The sites whose loss would take the version with it. */
  #fatalSites(version, shards) {
    const own = shardsOfVersion(shards, version);
    const without = (site) => own.filter(({ slot }) => this.siteOf(slot) !== site);
    return this.names.filter((site) => !areEnough(version, without(site)));
  }

  #versionOf({ group, id }) {
    return this.versions.of(group).find((version) => version.id === id && version.spansSites);
  }

  #checkDrop(dropped) {
    const isOther = ({ slot, path }) => slot !== dropped.slot || path !== dropped.path;
    const version = this.#versionOf(dropped);
    const shards = version ? this.#shardsSince(this.time.nowMs - STEP_LAG_MS) : [];
    this.#struck = this.#struck.filter(isOther);
    if (!version) return;
    const copies = shardsOfVersion(shards, version).filter(({ number }) => number === dropped.number);
    if (copies.length > 0 && !copies.some(isOther))
      this.#fail(`Host ${dropped.slot.index} dropped ${dropped.path}, which was that shard's last copy.`);
    const before = this.#fatalSites(version, shards);
    const site = this.#fatalSites(version, shards.filter(isOther)).find((each) => !before.includes(each));
    if (site)
      this.#fail(`Host ${dropped.slot.index} dropped ${dropped.path}, without which the site ${site} cannot be lost.`);
  }

  /**
   * A part begins in a new site only if its own has been given up, or has lost it and a fourth site is free. A part that is leaving a
   * site may also begin twice: if one site has lost its part and another is down, no host can tell which of the two it has gone to.
   */
  #checkArrival(arrived) {
    const version = this.#versionOf(arrived);
    if (!version) return;
    const site = this.siteOf(arrived.slot);
    const holders = shardsOfVersion(this.#shardsSince(Number.POSITIVE_INFINITY), version)
      .filter((shard) => partOf(version, shard) === partOf(version, arrived))
      .map(({ slot }) => this.siteOf(slot));
    const mayHaveLost = (other) =>
      this.names.length > 3 && this.#struck.some(({ slot }) => this.siteOf(slot) === other);
    const isKnown = (other) => this.time.nowMs - this.#joinedMs.get(other) > STEP_LAG_MS;
    const home = holders.find((other) => isKnown(other) && !this.#givenUp.has(other) && !mayHaveLost(other));
    const isLeaving = holders.some((other) => this.#givenUp.has(other));
    if (home && !holders.includes(site) && !(isLeaving && mayHaveLost(site)))
      this.#fail(
        `${arrived.path} was copied to the site ${site}, though the site ${home} has its part and is staying.`,
      );
  }

  /** No group begins to leave a site that is only down. */
  #checkMap({ members, moves }) {
    const staying = this.staying(members);
    for (const site of staying) if (!this.#joinedMs.has(site)) this.#joinedMs.set(site, this.time.nowMs);
    for (const { url } of members) if (!staying.includes(this.siteAt(url))) this.#givenUp.add(this.siteAt(url));
    for (const { group, from, to } of moves) {
      const name = `${group} ${from} ${to}`;
      if (this.#knownMoves.has(name)) continue;
      this.#knownMoves.add(name);
      const [site, other] = [from, to].map((member) => this.siteAt(members[member].url));
      const isDown = this.hostsOf(site).every((slot) => !slot.life && this.time.nowMs - slot.stoppedMs > KNOWN_DOWN_MS);
      if (this.isPromised && site !== other && isDown && isStaying(members[from]))
        this.#fail(`Group ${group} is moved to the site ${other}, though the site ${site} is only down.`);
    }
  }
}
