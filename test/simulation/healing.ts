/** What must hold once the faults have stopped. */

import { ALL_PARTS, claimsRange, manifestIn, openId, uploadOf } from "../../src/blobs/large/layout.ts";
import { startingWith } from "../../src/blobs/service/blob-service.ts";
import { keyFilesOn, secretsOf } from "../support/warm.ts";
import { DOOMED } from "./clients.ts";

export class Healing {
  constructor(simulation) {
    const { cluster, clients, verdicts, plan, counts } = simulation;
    Object.assign(this, { simulation, cluster, clients, verdicts, plan, counts });
  }

  /** With no command, the cluster must become healthy. After a last merge, its replicas must be identical. */
  async run() {
    const { cluster, plan } = this;
    if (plan.sites?.areGained && cluster.warm) await this.#until("merge --force", () => this.#recode());
    await this.#untilHealthy();
    await this.clients.finish();
    await this.simulation.keys?.finish();
    await this.#until("the damage to heal", async () => {
      const reports = await Promise.all(this.#members.map(({ host }) => host.verify()));
      return reports.find(({ ok }) => !ok);
    });
    await this.#checkEverything();
    if (plan.has.lifecycle)
      await this.#until("the lifecycle rule", async () => (await cluster.hosts[0].names({ prefix: DOOMED }))[0]);
    if (plan.has.large) await this.#until("the sweep", () => this.#findDeadPiece());

    await this.#until("a merge", async () => {
      const answer = await this.#members[0].host.merge();
      return !answer.ok && answer;
    });
    await cluster.settle(this.#members[0].host);
    this.counts.moves = cluster.directory?.map.seats.flat().filter(Boolean).length;
    for (let group = 0; group < cluster.shape.groups; group++) await this.#checkVersions(group);
    if (cluster.warm) await this.#until("the warm tier to be in order", () => this.#findWarmDisorder());
    await this.#checkEverything();
  }

  /** Nobody looks after what a removed host still has. */
  get #members() {
    return this.cluster.slots.filter(({ url }) => this.cluster.roleOf(url) !== "removed");
  }

  /** Waits until `find` finds nothing, and else fails with what it found last. */
  async #until(what, find) {
    const { time } = this.cluster;
    for (let [pauseMs, endMs] = [250, time.nowMs + 300_000]; ; pauseMs = Math.min(2 * pauseMs, 2000)) {
      const found = await find();
      if (this.simulation.failure) throw this.simulation.failure;
      if (!found) return;
      if (time.nowMs > endMs) throw new Error(`Gave up waiting for ${what}: ${JSON.stringify(found)}`);
      await time.sleep(pauseMs);
    }
  }

  /** A cluster that has gained sites needs this one command, once its groups have moved. */
  async #recode() {
    const { host } = this.#members[0];
    if (!this.simulation.sites.bindsHost(host)) return "the sites are not in effect";
    const answer = await this.simulation.attempt(host.merge({ force: true }));
    return answer?.ok ? this.simulation.versions.all().find(({ spansSites }) => !spansSites) : (answer ?? "a refusal");
  }

  #untilHealthy() {
    return this.#until("a healthy verdict", async () => {
      for (const slot of this.#members) {
        const { health, problems } = await this.verdicts.ask(slot);
        if (health !== "healthy") return problems;
      }
      return this.cluster.directory?.map.moves[0];
    });
  }

  async #checkEverything() {
    const { clients } = this;
    for (const host of this.cluster.hosts) {
      await Promise.all(clients.history.names.map((name) => clients.read(host, () => true, name)));
      await clients.list(host, () => true);
    }
  }

  /** A claim of a writer that has died protects its pieces for an hour. */
  async #findDeadPiece() {
    const { blobs } = this.#members[0].host;
    for (const { id } of (await blobs.first(startingWith(ALL_PARTS), 1000)).needles) {
      const upload = uploadOf(id);
      const isKept =
        manifestIn(await blobs.read(blobs.addressOf(upload.owner), "all"))?.upload === upload.id ||
        (await blobs.read(blobs.addressOf(openId(upload)), "none")) ||
        (await blobs.first(claimsRange(upload), 1)).needles.length > 0;
      if (!isKept) return id;
    }
  }

  async #checkVersions(group) {
    const { cluster } = this;
    const cuts = () =>
      cluster.hosts.flatMap(({ store }) => (store.groups[group].versionDir ? store.stateOf(group).cut : []));
    await this.#until("the old copies to go, and a merge in the background to reach every replica", () =>
      cuts().length > 3 ||
      new Set(cuts()).size > 1 ||
      cluster.hosts.some(({ store }) => store.groups[group].isInstalling)
        ? cuts()
        : undefined,
    );
    const [first, ...others] = cluster.versionsOf(group);
    if (first && !Bun.deepEquals(others, [first, first])) throw new Error(`The replicas of group ${group} differ.`);
    await this.#until("half-fetched versions to go", () =>
      this.#members.flatMap(({ disk }) => disk.paths()).find((path) => path.includes(`/${group}/incoming/`)),
    );
  }

  /** In the end each warm version has all its shards, each live blob its key on three hosts, and nothing else is left. */
  async #findWarmDisorder() {
    const { cluster } = this;
    const { names } = this.clients.history;
    // A write that was never answered may still land.
    const live = new Set(await cluster.hosts[0].names());
    const versions = new Map(
      (await Promise.all(this.#members.map(({ host }) => host.status())))
        .flatMap((status) => status.warm_versions)
        .map((version) => [`${version.group} ${version.id}`, version]),
    );
    const weak = [...versions.values()].find(
      (version) =>
        version.shards < shardCountOf(version) || version.spare_failures <= 0 || version.outlives_zone === false,
    );
    if (weak) return weak;
    const shards = this.#members.flatMap(({ disk }) => disk.paths().filter((path) => path.endsWith(".shard")));
    if (shards.length !== [...versions.values()].reduce((sum, version) => sum + shardCountOf(version), 0))
      return shards;
    const misplaced = this.simulation.sites?.findDisorder();
    if (misplaced) return misplaced;
    const keyFiles = cluster.slots.map(({ disk }) => keyFilesOn(disk));
    const keys = new Map(names.map((name) => [name, keyFiles.filter((own) => secretsOf(own, name).length > 0).length]));
    this.counts.warm = [...keys.values()].filter(Boolean).length;
    return [...keys].find(([name, count]) => count !== 0 && count !== (live.has(name) ? 3 : 0));
  }
}

function shardCountOf({ code, spans_sites: spansSites }) {
  return (spansSites ? 3 : 1) * code.split("+").reduce((sum, count) => sum + Number(count), 0);
}
