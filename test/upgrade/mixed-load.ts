/**
 * Clients that read, write, delete, list, merge and write conditionally through the hosts in rotation. Each answer is checked,
 * and no request is retried. The one failure that is counted rather than fatal is a 503 for a conditional write, which a
 * cluster with hosts of the previous release gives while the group's leader is stopped.
 */
import { History } from "../support/history.ts";
import { eventually } from "../support/processes.ts";
import { Random } from "../support/random.ts";

const BLOBS = 200;
const COUNTERS = 16;
const MOST_FAILURES = 20;

const etagOf = (body) => `"${Bun.MD5.hash(body, "hex")}"`;

export class MixedLoad {
  /** Requests that were answered as they should be. A conditional write that loses a race with 412 is among them. */
  done = { reads: 0, writes: 0, deletes: 0, conditional: 0, listings: 0, merges: 0 };
  /** Conditional writes that were answered with 503, how many of them were cut off while under way, and the last reason given. */
  refused = { count: 0, cutOff: 0, detail: "" };
  failures = [];
  #cluster;
  #rotation;
  #folder;
  #groups;
  #history = new History();
  /** By counter: the values that were acknowledged, and the bodies of all writes that were not refused with 412. */
  #counters = Array.from({ length: COUNTERS }, () => ({ highest: 0, acknowledged: new Set(), possible: new Set() }));
  #clients;
  #isRunning = true;

  constructor(cluster, rotation, folder, groups) {
    this.#cluster = cluster;
    this.#rotation = rotation;
    this.#folder = folder;
    this.#groups = groups;
    const clients = [
      [this.#readFile, 5],
      [this.#list, 50],
      [this.#merge, 200],
      [this.#useBlob, 5],
      [this.#useBlob, 5],
      [this.#increment, 10],
      [this.#increment, 10],
    ];
    this.#clients = clients.map(([request, restMs], seed) => this.#repeat(request, restMs, new Random(seed)));
  }

  /** Returns once `count` more reads have succeeded, and some requests of each other kind. */
  async progress(count, { mayRefuse = false } = {}) {
    const shares = {
      reads: 1,
      writes: 1 / 10,
      deletes: 1 / 50,
      // The host that is away may lead every group.
      conditional: mayRefuse ? 0 : 1 / 10,
      listings: 1 / 50,
      merges: 1 / 1000,
    };
    const goals = Object.entries(shares).map(([kind, share]) => [kind, this.done[kind] + count * share]);
    const isReached = () => goals.every(([kind, goal]) => this.done[kind] >= goal);
    await eventually(() => this.failures.length > 0 || isReached(), "requests of each kind").catch(() => {
      throw new Error(
        `Too few requests have succeeded: ${goals.flatMap(([kind, goal]) => (this.done[kind] < goal ? kind : []))}.`,
      );
    });
  }

  async stop() {
    this.#isRunning = false;
    await Promise.all(this.#clients);
  }

  /** Throws unless the host serves what the clients have written. */
  async compareAll(host) {
    for (const name of this.#history.names) await this.#readBlob(host, name);
    for (const number of this.#counters.keys()) await this.#readCounter(host, number);
  }

  async #repeat(request, restMs, random) {
    while (this.#isRunning && this.failures.length < MOST_FAILURES) {
      await this.#rotation.send(random, (host) =>
        request.call(this, host, random).catch((error) => this.failures.push(`Host ${host + 1}: ${error.message}`)),
      );
      await Bun.sleep(restMs);
    }
  }

  async #readFile(host, random) {
    await this.#folder.compare(this.#cluster.servers[host], random.pick(this.#folder.names));
    this.done.reads++;
  }

  async #list(host, random) {
    await this.#folder.compareListing(this.#cluster.servers[host], random.below(this.#folder.names.length), 50);
    this.done.listings++;
  }

  async #merge(host, random) {
    const response = await this.#cluster.fetch(host, `/admin/merge?group=${random.below(this.#groups)}`, {
      method: "POST",
    });
    const last = (await response.text()).trim().split("\n").at(-1);
    if (!JSON.parse(last).result?.ok) throw new Error(`A merge: ${last}`);
    this.done.merges++;
  }

  async #useBlob(host, random) {
    const name = `blob-${random.below(BLOBS)}`;
    if (random.chance(0.4)) return this.#readBlob(host, name);
    const body = random.chance(0.25) ? undefined : `<${this.#history.now()}>`.padEnd(2000, ".");
    const [method, kind] = body ? ["PUT", "writes"] : ["DELETE", "deletes"];
    const write = this.#history.begin(name, body);
    const response = await this.#cluster.fetch(host, `/blobs/test/${name}`, { method, body });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${name}: ${text}`);
    write.acknowledged();
    this.done[kind]++;
  }

  async #readBlob(host, name) {
    const began = this.#history.now();
    this.#history.check(name, await this.#get(host, name), began, "A read");
  }

  /** Adds one to a counter with `If-Match`. Two clients must never both succeed from the same value. */
  async #increment(host, random) {
    const number = random.below(COUNTERS);
    const counter = this.#counters[number];
    const found = await this.#readCounter(host, number);
    const value = Number.parseInt(found ?? "0", 10) + 1;
    const body = `${value} at ${this.#history.now()}`;
    counter.possible.add(body);
    const headers = found ? { "if-match": etagOf(found) } : { "if-none-match": "*" };
    const response = await this.#cluster.fetch(host, `/blobs/test/counter-${number}`, { method: "PUT", body, headers });
    const { detail } = await response.json();
    if (response.status === 503) {
      const { count, cutOff } = this.refused;
      this.refused = { count: count + 1, cutOff: cutOff + Number(detail.includes("cut off")), detail };
      return;
    }
    if (response.status === 412) counter.possible.delete(body);
    else if (response.status !== 201) throw new Error(`A conditional PUT: ${response.status} ${detail}`);
    else if (counter.acknowledged.has(value)) throw new Error(`Two writes have raised counter ${number} to ${value}.`);
    else {
      counter.acknowledged.add(value);
      counter.highest = Math.max(counter.highest, value);
    }
    this.done.conditional++;
  }

  async #readCounter(host, number) {
    const { highest, possible } = this.#counters[number];
    const found = await this.#get(host, `counter-${number}`);
    if (Number.parseInt(found ?? "0", 10) < highest)
      throw new Error(`Counter ${number} fell from ${highest} to ${found}.`);
    if (found && !possible.has(found))
      throw new Error(`Counter ${number} holds "${found}", which was refused with 412.`);
    return found;
  }

  async #get(host, name) {
    const response = await this.#cluster.fetch(host, `/blobs/test/${name}`);
    const text = await response.text();
    if (response.status !== 200 && response.status !== 404) throw new Error(`GET ${name}: ${text}`);
    return response.status === 200 ? text : undefined;
  }
}
