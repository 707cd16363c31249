/** What a load balancer does for its clients: it sends each request to a host in rotation, and can drain a host before a stop. */
import { eventually } from "../support/processes.ts";

export class Rotation {
  #hosts;
  #underWay;

  constructor(hosts) {
    this.#hosts = new Set(hosts);
    this.#underWay = new Map(hosts.map((host) => [host, 0]));
  }

  /** Calls `request` with a host. Nothing is retried. */
  async send(random, request) {
    const host = random.pick([...this.#hosts]);
    this.#count(host, 1);
    try {
      return await request(host);
    } finally {
      this.#count(host, -1);
    }
  }

  /** Returns once the host has answered every request that it was sent. */
  async drain(host) {
    this.#hosts.delete(host);
    await eventually(() => this.#underWay.get(host) === 0, "the requests under way");
  }

  add(host) {
    this.#hosts.add(host);
  }

  #count(host, change) {
    this.#underWay.set(host, this.#underWay.get(host) + change);
  }
}
