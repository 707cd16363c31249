/** What etcd is to the simulation: one map and its leases, in virtual time. Calls take a while, fail, and have unknown outcomes. */
import { UnreachableError } from "../../engine/errors.ts";

const LEASE_MS = 5000;

export class MemoryDirectory {
  isDown = false;
  map;
  /** The members whose removal the operator has seen. An old map that is put back may call others removed that have since rejoined. */
  seenRemoved = new Set();
  /** Sees each map that is stored. */
  onPut;
  #revision = 0;
  #leases = new Map();
  #pitchfork;
  #watchers = [];

  constructor(time, random) {
    Object.assign(this, { time, random });
  }

  present() {
    return [...this.#leases].flatMap(([url, endMs]) => (endMs > this.time.nowMs ? [url] : []));
  }

  put(map) {
    for (const { url, role } of map?.members ?? []) {
      const before = this.map?.members.find((entry) => entry.url === url)?.role;
      if (role !== "removed") this.seenRemoved.delete(url);
      else if (before && before !== "removed") this.seenRemoved.add(url);
    }
    this.map = structuredClone(map);
    this.#revision++;
    if (map) this.onPut?.(this.map);
    for (const wake of this.#watchers.splice(0)) wake();
  }

  /** Loses all its data, or is restored with an older map. */
  forget(map) {
    this.#leases.clear();
    this.#pitchfork = undefined;
    this.map = undefined;
    this.put(map);
  }

  /** `clock` is that of one life of a host, and stops with it. */
  clientOf(clock, isCutOff) {
    const travel = async () => {
      await clock.sleep(this.random.chance(0.01) ? 1500 : 1 + this.random.below(4));
      if (this.isDown || isCutOff()) throw new UnreachableError("etcd cannot be reached.");
    };
    const call =
      (action) =>
      async (...words) => {
        await travel();
        const answer = action(...words);
        await travel();
        return answer;
      };
    return {
      read: call(() => ({ map: structuredClone(this.map), revision: this.#revision })),
      swap: call(({ revision }, map) => revision === this.#revision && (this.put(map) ?? true)),
      watch: ({ revision }, signal) =>
        new Promise((resolve) => {
          if (revision !== this.#revision) return resolve();
          const wake = () => clock.after(this.random.pick([1, 1, 50, 2000]), resolve);
          this.#watchers.push(wake);
          clock.after(5000, resolve);
          signal.addEventListener("abort", resolve);
        }),
      attend: call((_, url, mayLead) => {
        if (this.#pitchfork === url || !this.present().includes(this.#pitchfork))
          this.#pitchfork = mayLead ? url : undefined;
        this.#leases.set(url, this.time.nowMs + LEASE_MS);
        return this.#pitchfork;
      }),
      present: call(() => this.present()),
      leave: call(() => {}),
    };
  }
}
