/** The faults that strike a whole site or the links between sites, and the operator who names, drains and replaces sites. */
import { StoreError } from "../../engine/errors.ts";
import { withSiteRole } from "../../src/cluster/directory/roles.ts";
import { areEnough, partOf, shardsOfVersion, shardsOn } from "./shard-files.ts";

const USUAL_FAR_MS = 20;

export class SiteFaults {
  /** The hosts that are cut off from the other sites. */
  #cutOff = [];

  constructor(wide) {
    const { simulation, cluster, random, time } = wide;
    Object.assign(this, { wide, simulation, cluster, random, time, sites: simulation.sites });
    this.victimSite = this.sites.siteOf(cluster.slots[simulation.victim]);
    /** The one host outside the victim's site that may lose shards. */
    this.bystander = random.chance(0.6)
      ? random.pick(cluster.slots.filter((slot) => this.sites.siteOf(slot) !== this.victimSite))
      : undefined;
    cluster.farMs = random.pick([0, USUAL_FAR_MS]);
    if (this.sites.areGained) this.#gainSites();
  }

  list() {
    const { cluster, random, sites } = this;
    const anySite = () => random.pick(sites.names);
    return [
      () => this.#stop(anySite()),
      () => this.#cut(anySite()),
      () => this.#empty(),
      () => Object.assign(cluster, { farMs: random.pick([0, USUAL_FAR_MS, 150]) }),
      sites.names.length > 3 && (() => this.#giveUp(anySite())),
      sites.areGained && (() => void this.simulation.through((host) => host.merge({ force: true }))),
    ].filter(Boolean);
  }

  /** Other partitions end at random, and this puts that of a site back. */
  operate() {
    const { slots, blocked } = this.cluster;
    for (const { index } of this.#cutOff) {
      blocked.add(`${index} ${index}`);
      for (const other of slots.filter((slot) => !this.#cutOff.includes(slot)))
        blocked.add(`${index} ${other.index}`).add(`${other.index} ${index}`);
    }
  }

  stop() {
    this.#cutOff = [];
    this.cluster.farMs = Math.min(this.cluster.farMs, USUAL_FAR_MS);
  }

  /** The operator keeps three sites, and takes no host from the site that has to make up for the bystander. */
  allows({ url, index }, role) {
    const { sites, bystander } = this;
    if (role === "active" || role === "read-only") return true;
    if (bystander && sites.siteOf(bystander) === sites.siteOf({ index })) return false;
    return new Set(sites.staying(this.cluster.directory.map.members.filter((entry) => entry.url !== url))).size >= 3;
  }

  /** Whether the hosts that are left are too few for the code, so that the operator has to bring the others back. */
  get areTooFew() {
    const counts = Object.values(Object.groupBy(this.sites.staying(), String)).map(({ length }) => length);
    const { data = 1, parity = 1 } = this.cluster.warm?.code ?? {};
    return counts.length < 3 || counts.some((count) => count > 1 && count * parity < data + parity);
  }

  /** The hosts are restarted with their sites, one by one. */
  #gainSites() {
    const { cluster, random } = this;
    const startMs = random.pick([2000, 8000]);
    for (const slot of cluster.slots)
      this.time.after(startMs + random.below(6000), () => {
        slot.site = this.sites.siteOf(slot);
        cluster.crash(slot.index, { cutsPower: false });
        cluster.note(slot.index, `is in the site ${slot.site}`);
      });
  }

  #stop(site) {
    const [durationMs, cutsPower] = [this.random.pick([0, 3000, 12_000]), this.random.chance(0.5)];
    if (this.cluster.slots.some(({ isHeldDown }) => isHeldDown)) return;
    for (const slot of this.sites.hostsOf(site)) this.wide.holdDown(slot, durationMs, { cutsPower });
    this.#eraseShards();
  }

  #cut(site) {
    if (this.#cutOff.length > 0) return;
    this.#cutOff = this.sites.hostsOf(site);
    for (const { index } of this.#cutOff) this.cluster.note(index, "is cut off with its site");
    this.operate();
    this.time.after(this.random.pick([500, 3000, 12_000]), () => {
      this.#cutOff = [];
      this.cluster.blocked.clear();
    });
    this.#eraseShards();
  }

  #empty() {
    if (!this.sites.isPromised) return;
    const durationMs = this.random.pick([0, 0, 3000]);
    for (const slot of this.sites.hostsOf(this.victimSite)) {
      this.cluster.wipe(slot.index);
      this.wide.holdDown(slot, durationMs);
    }
    this.#eraseShards();
  }

  /** A site's only host is that site, so the bystander is spared until its site has another, which has had time to take its share. */
  #eraseShards() {
    const { bystander, sites, cluster } = this;
    if (!bystander || !sites.isPromised || this.random.chance(0.5)) return;
    const neighbours = sites.hostsOf(sites.siteOf(bystander)).filter((slot) => slot !== bystander);
    if (neighbours.length === 0 || (cluster.directory && !this.#hasFairShare(neighbours))) return;
    cluster.harm(bystander.index, "loses its shards");
    for (const { path } of shardsOn(bystander)) bystander.disk.erase(path);
  }

  #hasFairShare(neighbours) {
    const [own, theirs] = [shardsOn(this.bystander), neighbours.flatMap(shardsOn)];
    const { code } = this.cluster.warm ?? {};
    const ofSamePart = (shard) =>
      shardsOfVersion(theirs, shard).filter((other) => partOf(code, other) === partOf(code, shard));
    return own.every((shard) => areEnough(code, ofSamePart(shard)));
  }

  /** A fourth site takes the place of this one, which may be down. */
  #giveUp(site) {
    const { cluster, sites, bystander } = this;
    const { directory } = cluster;
    const others = new Set(sites.staying().filter((other) => other !== site));
    if (!directory.map || others.size < 3 || (bystander && sites.siteOf(bystander) === site)) return;
    const role = this.random.pick(["draining", "leaving"]);
    try {
      const next = withSiteRole(directory.map, site, role, directory.present());
      if (!next) return;
      for (const { index } of sites.hostsOf(site)) cluster.note(index, `is made ${role} with its site`);
      directory.put(next);
    } catch (error) {
      if (!(error instanceof StoreError)) throw error;
    }
  }
}
