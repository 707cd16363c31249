/** Clients that write, delete and read through some hosts of a real cluster, and check each read. */
import { History } from "./history.ts";
import { eventually } from "./processes.ts";
import { Random } from "./random.ts";

export class SteadyLoad {
  counts = { done: 0, refused: 0 };
  #history = new History();
  #isRunning = true;
  #failure;

  constructor(cluster, hosts) {
    this.cluster = cluster;
    this.clients = [0, 1, 2].map((seed) =>
      this.#client(new Random(seed), hosts).catch((error) => {
        this.#failure = error;
      }),
    );
  }

  /** Returns once some more requests have succeeded. */
  async progress() {
    const goal = this.counts.done + 200;
    await eventually(() => this.#failure || this.counts.done >= goal, "requests to succeed");
    if (this.#failure) throw this.#failure;
  }

  async stop() {
    this.#isRunning = false;
    await Promise.all(this.clients);
    if (this.#failure) throw this.#failure;
  }

  async checkAll(host) {
    for (const name of this.#history.names)
      if (!(await this.#read(host, name))) throw new Error(`${name} cannot be read.`);
  }

  async #client(random, hosts) {
    while (this.#isRunning) {
      const [host, name] = [random.pick(hosts), `load-${random.below(600)}`];
      const isDone = await (random.chance(0.5) ? this.#read(host, name) : this.#write(host, name, random.chance(0.25)));
      this.counts[isDone ? "done" : "refused"]++;
      await Bun.sleep(5);
    }
  }

  async #read(host, name) {
    const began = this.#history.now();
    const found = await this.cluster.get(host, name);
    if (found === 503) return false;
    this.#history.check(name, found === 404 ? undefined : String(found), began, "A read");
    return true;
  }

  async #write(host, name, deletes) {
    const body = deletes ? undefined : `<${this.#history.now()}>`.padEnd(2000, ".");
    const write = this.#history.begin(name, body);
    const response = await this.cluster.fetch(host, `/blobs/test/${name}`, {
      method: deletes ? "DELETE" : "PUT",
      body,
    });
    await response.text();
    if (response.ok) write.acknowledged();
    return response.ok;
  }
}
