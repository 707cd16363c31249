/** Checks that run beside the storm and the healing. */
import { StoreError } from "../../engine/errors.ts";
import { etagOf } from "../../src/blobs/service/blob-service.ts";
import { blobName } from "../support/memory-host.ts";
import { Random } from "../support/random.ts";
import { areEnough, shardsOfVersion, shardsOn } from "./shard-files.ts";

/** A write's third copy may be on its way for this long, and a verdict may lag this far behind a sick disk or a wrong clock. */
const THIRD_COPY_MS = 10_500;
const NOTICE_MS = 8000;

/** Whenever a host says "healthy", every acknowledged blob must read and be on all its replicas. */
export class VerdictWatch {
  /** The history's tick at each of the last looks. */
  #ticks = [];

  constructor(simulation) {
    const { cluster, clients } = simulation;
    Object.assign(this, { simulation, cluster, clients, time: cluster.time });
    this.random = new Random(`verdicts ${simulation.seed}`);
  }

  async run() {
    while (!this.simulation.isCalm) {
      // A false "healthy" is most likely while the cluster is recovering.
      await this.time.sleep(this.simulation.isStormy ? 2000 : 700);
      const slot = this.random.pick(this.cluster.slots);
      if (slot.host) await Promise.race([this.simulation.attempt(this.ask(slot)), this.time.sleep(1000)]);
    }
  }

  /** Gives the host's status, and throws if that is a false "healthy". */
  async ask({ host, life, index }) {
    const { cluster, time } = this;
    const { history } = this.clients;
    const askedMs = time.nowMs;
    this.#ticks.push([askedMs, history.now()]);
    const before = cluster.slots.map((slot) => ({ ...slot }));
    const checkSites = this.simulation.sites?.beforeVerdict(host, index);
    const status = await host.status();
    if (status.health !== "healthy" || cluster.slots[index].life !== life) return status;
    this.simulation.counts.healthy++;
    checkSites?.(status);

    const unchanged = before.filter((slot) => cluster.slots[slot.index].life === slot.life);
    for (const slot of unchanged.filter(({ url }) => status.members.some((member) => member.url === url))) {
      const fault = this.#faultOf(slot, askedMs);
      if (fault) throw new Error(`Host ${index} said "healthy", but host ${slot.index} ${fault}.`);
    }
    const began = this.#ticks.findLast(([atMs]) => atMs <= askedMs - THIRD_COPY_MS)?.[1] ?? 0;
    const holdersOf = (group) =>
      unchanged.filter(
        ({ url }) =>
          url !== status.groups[group].moving?.to &&
          status.groups[group].replicas.some((replica) => replica.url === url),
      );
    await Promise.all(history.names.map((name) => this.checkCopies(name, holdersOf, began)));
    return status;
  }

  /** Each holder's own copy must be as new as the writes that were acknowledged before the tick `began`. */
  async checkCopies(name, holdersOf, began) {
    const { history, bodies } = this.clients;
    const { group } = this.cluster.hosts.find(Boolean).blobs.locate(blobName(name));
    for (const { host, life, index, url } of holdersOf(group).filter((slot) => slot.host)) {
      const isReplica = () => this.cluster.slots[index].life === life && host.topology.holdersOf(group).includes(url);
      if (!isReplica()) continue;
      // Nobody can know of rot before a read or a scrub meets it, and in a storm a warm blob's shards may be out of reach.
      const found = await host.store.read(host.blobs.locate(blobName(name)), "none").catch((error) => {
        if (error instanceof StoreError && (!this.simulation.isCalm || !isReplica())) return error;
        throw new Error(`The copy of ${name} on host ${index} of a healthy cluster cannot be read: ${error.message}`);
      });
      if (found instanceof StoreError || !isReplica()) continue;
      history.check(
        name,
        found && bodies.get(etagOf(found.head.summary)),
        began,
        `In a healthy cluster, host ${index}'s copy`,
      );
    }
  }

  #faultOf({ index, life, ailment, skewMs, turnedAtMs = Number.POSITIVE_INFINITY, disk, host }, askedMs) {
    const now = this.cluster.slots[index];
    if (!life) return "was down";
    const isInUse = host?.store.drives.all.some(({ path }) => `${path}/` === ailment?.dir);
    if (isInUse && ailment === now.ailment && ailment.disk === disk && askedMs - ailment.sinceMs > NOTICE_MS)
      return `had a disk that was ${ailment.kind}`;
    if (Math.abs(skewMs) > 3_600_000 && skewMs === now.skewMs && askedMs - turnedAtMs > NOTICE_MS)
      return "had a wrong clock";
  }
}

/** The victim, or its site, may be emptied at any moment, and a removed host may be taken away, so the others must always have enough shards of each warm version in use. */
export async function watchShards(simulation) {
  const { cluster, versions } = simulation;
  for (; simulation.isStormy; await cluster.time.sleep(250)) {
    const left = cluster.slots
      .filter((slot) => !simulation.mayLose(slot) && !cluster.isGivenUp(slot.url))
      .flatMap(shardsOn);
    const weak = versions.all().find((version) => !areEnough(version, shardsOfVersion(left, version)));
    if (weak) simulation.fail(new Error(`Warm version ${weak.id} would not survive the victim's loss.`));
  }
}

/**
 * A replica answers for every stamp up to its version's cut, and a slow read may take its word at any moment. So from the moment that
 * it installs a version, it must have what earlier reads have found below that cut, or something newer.
 */
export function watchInstalls(simulation, { index }, host) {
  const { cluster, clients } = simulation;
  const { store } = host;
  const check = async ({ number, state }) => {
    for (const [name, { stamp, began }] of [...clients.seen]) {
      const address = host.blobs.locate(blobName(name));
      if (address.group !== number || stamp > state.cut) continue;
      const found = await store.read(address, "none", cluster.time.nowMs);
      const isCounted = async () => (await host.topology.replicas()).cluster.isFilled(number);
      if (found?.head.summary.stamp >= stamp || !(await isCounted()) || cluster.hosts[index] !== host) continue;
      const body = found && clients.bodies.get(etagOf(found.head.summary));
      clients.history.check(name, body, began, `Just after a new version, host ${index}'s copy`);
    }
  };
  for (const group of store.groups) {
    const install = group.install.bind(group);
    group.install = async (staging) => {
      await install(staging);
      if (group.state.version?.facts.runs) simulation.counts.upperRuns++;
      checkNewShards(simulation, store.warm.versionsOf(group.number));
      void simulation.attempt(check(group));
    };
  }
}

/** The replicated copies have just gone, so no shard of a new warm version may lie on a host that the operator may take away. */
function checkNewShards(simulation, versions) {
  const { cluster, warmVersions } = simulation;
  for (const version of versions.filter(({ id }) => !warmVersions.has(id))) {
    const { id } = version;
    warmVersions.add(id);
    simulation.sites?.checkNew(version);
    const hasShard = (slot) => shardsOfVersion(shardsOn(slot), version).length > 0;
    const gone = cluster.slots.find((slot) => cluster.roleOf(slot.url) === "removed" && hasShard(slot));
    if (gone) simulation.fail(new Error(`Warm version ${id} counts on host ${gone.index}, which has been removed.`));
  }
}
