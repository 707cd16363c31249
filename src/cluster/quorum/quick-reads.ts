/**
 * The quorum read of a healthy cluster, which needs nothing that only the store's own thread has. It hears exactly two replicas: it
 * probes one and reads from the other, which is this host if it counts. The read stands if it is no older than the probe's stamp.
 * Two of three replicas are a majority, so it then covers every acknowledged write. Whatever is out of the ordinary makes it return
 * undefined, and is left to `MajorityRead`.
 *
 * With sites, the bytes come from the replica in this site unless it is behind, and the probe goes to the nearest other site.
 */
import type { Clock } from "../../../engine/clock.ts";
import { type Address, isInner, prefixOf } from "../../../engine/needle/address.ts";
import type { Reading, Span } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import { isPiece } from "../../blobs/large/layout.ts";
import { MAJORITY } from "../map/cluster-map.ts";
import type { Standing } from "../membership/standing.ts";
import type { QuickReplica } from "../replica/quick-replica.ts";
import type { Link } from "../wire/link.ts";
import type { MemberBytes } from "../wire/member-bytes.ts";
import { Deadlines, QuickPeer } from "./quick-peer.ts";
import { QuickShards } from "./quick-shards.ts";

/** Whether a blob that any one replica has may be served. A piece is written once and never changes, so it cannot be outdated. */
function isOneCopyEnough({ readQuorum, hasSites }: Standing, { id }: Address): boolean {
  return isInner(id) ? hasSites && isPiece(id) : readQuorum === 1;
}

export class QuickReads {
  readonly #replica: QuickReplica;
  readonly #link: Link;
  readonly #clock: Clock;
  readonly #bytes: MemberBytes;
  readonly #ownDisks: Deadlines;
  readonly #shards: QuickShards;
  readonly #peers: QuickPeer[] = [];

  constructor(replica: QuickReplica, link: Link, clock: Clock, bytes: MemberBytes) {
    this.#bytes = bytes;
    this.#replica = replica;
    this.#link = link;
    this.#clock = clock;
    this.#ownDisks = new Deadlines(clock);
    this.#shards = new QuickShards(link, clock, bytes);
  }

  get hasSites(): boolean {
    return this.#replica.standing()?.hasSites ?? false;
  }

  async read(address: Address, span: Span): Promise<Reading | undefined> {
    const standing = this.#replica.standing();
    const replicas = standing?.replicas[address.group];
    if (!replicas || standing.readQuorum > MAJORITY) return undefined;
    const peers = this.#promptPeers(standing, replicas);
    const isHere = standing.counts[address.group] && !this.#ownDisks.isLate;
    const reading = await (isHere
      ? this.#readHere(standing, peers, address, span)
      : this.#readThere(standing, peers, address, span));
    // A member that has lost data may have said so meanwhile, and its answer would then not count.
    return this.#replica.standing() === standing ? reading : undefined;
  }

  /** The nearest come first. Otherwise the order starts after this host, so that its probes gather in few messages, and different hosts prefer different members. */
  #promptPeers({ self, peers: known, hasSites }: Standing, replicas: readonly number[]): QuickPeer[] {
    const peers: QuickPeer[] = [];
    const first = Math.max(
      0,
      replicas.findIndex((member) => member > self),
    );
    for (let step = 0; step < replicas.length; step++) {
      const member = replicas[(first + step) % replicas.length];
      const peer = known[member];
      if (!peer) continue;
      if (this.#peers[member]?.accord !== peer.accord)
        this.#peers[member] = new QuickPeer(self, peer, this.#link, this.#clock, this.#bytes.meterOf(member));
      this.#peers[member].distanceMs = peer.distanceMs;
      if (this.#peers[member].isPrompt) peers.push(this.#peers[member]);
    }
    return hasSites ? peers.sort((a, b) => a.distanceMs - b.distanceMs) : peers;
  }

  async #readHere(standing: Standing, peers: QuickPeer[], address: Address, span: Span): Promise<Reading | undefined> {
    if (isOneCopyEnough(standing, address)) {
      const own = await this.#readOwn(address, span, this.#replica.knownUpTo(address));
      if (own?.found) return own;
    }
    if (span !== "none" && peers.length > 0 && this.#replica.isLikelyWarm(address)) {
      const { reading, needed } = await this.#shards.readAndProbe(standing, peers[0], address, (fetch) =>
        this.#ownDisks.within(this.#replica.read(address, span, fetch)),
      );
      if (!reading || (needed !== undefined && reading.asOf >= needed)) return reading;
    }
    for (const peer of peers) {
      const needed = await peer.probe(address);
      if (needed === undefined) continue;
      const known = this.#replica.knownUpTo(address);
      if (known === undefined) return undefined;
      const reading = await (known >= needed ? this.#readOwn(address, span, known) : peer.read(address, span));
      return reading && reading.asOf >= needed ? reading : undefined;
    }
    return undefined;
  }

  #readOwn(address: Address, span: Span, known: Stamp | undefined): Reading | Promise<Reading | undefined> {
    const found = known && this.#replica.readCached(address);
    if (!found) return this.#ownDisks.within(this.#replica.read(address, span));
    found.body = Buffer.from(found.body);
    return { asOf: known, found };
  }

  /** Without sites, the key spreads the reads among the replicas. */
  async #readThere(standing: Standing, peers: QuickPeer[], address: Address, span: Span): Promise<Reading | undefined> {
    if (standing.hasSites && peers.length > 0 && isOneCopyEnough(standing, address)) {
      const nearest = await peers[0].read(address, span);
      if (!nearest || nearest.found) return nearest;
    }
    if (peers.length < MAJORITY) return undefined;
    const first = standing.hasSites ? 0 : prefixOf(address.key) % peers.length;
    const [source, witness] = [peers[first], peers[(first + 1) % peers.length]];
    const [reading, needed] = await Promise.all([source.read(address, span), witness.probe(address)]);
    if (!reading || needed === undefined) return undefined;
    if (reading.asOf >= needed) return reading;
    const newer = await witness.read(address, span);
    return newer && newer.asOf >= needed ? newer : undefined;
  }
}
