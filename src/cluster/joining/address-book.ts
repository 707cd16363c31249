/**
 * Keeps the other members' addresses up to date. A message is refused unless its sender and its receiver are the members that
 * the map has at those addresses, so no answer is ever counted for the wrong member. With etcd, a member that has a new
 * address changes the map itself. With `--peers`, each host finds the new address in its own `--peers` list or in that
 * member's greetings.
 */

import type { Clock } from "../../../engine/clock.ts";
import { keepFailure, StoreError, UnreachableError } from "../../../engine/errors.ts";
import type { Log } from "../../../engine/log.ts";
import { memberAt } from "../map/cluster-map.ts";
import type { Hello } from "../membership/hello.ts";
import type { Greeting, Membership } from "../membership/membership.ts";
import type { Link } from "../wire/link.ts";
import { GUEST, Remote } from "../wire/remote.ts";
import { type HelloAsker, isStillThere } from "./addresses.ts";

export interface AddressBookOptions {
  url: string;
  peers: readonly string[];
  link: Link;
  clock: Clock;
  log: Log;
  clusterId(): string | undefined;
}

export class AddressBook {
  readonly #options: AddressBookOptions;
  /** For each member that has greeted from another address than the map's, that address. */
  readonly #claims = new Map<number, string>();
  readonly #asking = new Set<Remote>();

  constructor(options: AddressBookOptions) {
    this.#options = options;
  }

  readonly ask: HelloAsker = async (urls) => {
    const others = [...new Set(urls)].filter((url) => url !== this.#options.url);
    return (await Promise.all(others.map((url) => this.#helloOf(url)))).filter((hello) => hello !== undefined);
  };

  /** Throws if the message must not be acted on. A sender with a later epoch may have an address that this host's map lacks. */
  check({ map, self, url }: Membership, { from, to = self, url: address, epoch }: Greeting): void {
    const known = map.members[from]?.url;
    if (address !== undefined && address !== known && epoch <= map.epoch) {
      if (known) this.#claims.set(from, address);
      throw new UnreachableError(`${url} does not know ${address} as that member's address yet.`);
    }
    if (to !== self) throw new UnreachableError(`Another member answers at ${url} now.`);
  }

  /** With `--peers`: records the new address of each member that answers there, and no longer answers at its old one. */
  async findMoved(membership: Membership, remotes: readonly (Remote | undefined)[]): Promise<void> {
    const { map } = membership;
    const urls = [...this.#claims.values(), ...this.#options.peers.filter((url) => memberAt(map, url) < 0)];
    this.#claims.clear();
    if (map.epoch > 0 || urls.length === 0 || !remotes.some((remote) => remote?.problem)) return;
    for (const { member = membership.self, url } of await this.ask(urls)) {
      const before = map.members[member]?.url ?? url;
      if (member === membership.self || before === url || (await isStillThere(map, member, this.ask))) continue;
      if (membership.map.epoch > 0) return;
      this.#options.log.info({ before, member: url }, "A member has a new address.");
      await membership.readdress(member, url);
    }
  }

  close(): void {
    for (const guest of this.#asking) guest.close();
  }

  async #helloOf(url: string): Promise<Hello | undefined> {
    const { link, clock, clusterId } = this.#options;
    const guest = new Remote(url, link, clock, GUEST);
    this.#asking.add(guest);
    const hello = await guest.call("hello", {}).catch(keepFailure);
    this.#asking.delete(guest);
    return hello instanceof StoreError || hello.map?.id !== clusterId() || hello.url !== url ? undefined : hello;
  }
}
