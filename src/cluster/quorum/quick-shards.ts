/**
 * Fetches ranges of warm shards from other members, on behalf of quick reads. A member whose answer is overdue or has failed is passed
 * over for the time being, so that no read waits for it twice. A member that lacks protocol 3 is never asked.
 */
import type { Clock } from "../../../engine/clock.ts";
import { readBuffers } from "../../../engine/disk/read-buffers.ts";
import { keepFailure } from "../../../engine/errors.ts";
import type { Address } from "../../../engine/needle/address.ts";
import type { Reading } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import { type FetchRange, HEALTHY_PATIENCE_MS } from "../../../engine/warm/healthy-reads.ts";
import type { Standing } from "../membership/standing.ts";
import type { ArgsOf, ResultOf } from "../wire/calls.ts";
import { allowanceMsFor } from "../wire/distance.ts";
import type { Link } from "../wire/link.ts";
import type { MemberBytes } from "../wire/member-bytes.ts";
import { GUEST, Remote } from "../wire/remote.ts";
import { Deadlines, type QuickPeer } from "./quick-peer.ts";

const PAUSE_AFTER_FAILURE_MS = 1000;

type Answer = ResultOf<"quickShard"> | undefined;

interface Holder {
  remote: Remote;
  deadlines: Deadlines;
  pausedUntilMs: number;
}

export class QuickShards {
  readonly #link: Link;
  readonly #clock: Clock;
  readonly #bytes: MemberBytes;
  /** By member. */
  readonly #holders: Holder[] = [];

  constructor(link: Link, clock: Clock, bytes: MemberBytes) {
    this.#bytes = bytes;
    // An answer holds one range and nothing else, so it can be freed with that range.
    this.#link = async (...call) => readBuffers.add(await link(...call));
    this.#clock = clock;
  }

  fetcherFor(standing: Standing | undefined): FetchRange {
    return async (url, range) =>
      standing && bytesIn(await this.#ask(standing, memberAt(standing, url), range), range.lengthBytes);
  }

  /**
   * Runs a read of this host's copy, and probes one other replica meanwhile. If the read fetches a range from a replica, the probe
   * travels in the same message. Otherwise `witness` is probed. Returns the reading, and the stamp that it has to reach.
   */
  async readAndProbe(
    standing: Standing,
    witness: QuickPeer,
    address: Address,
    read: (fetch: FetchRange) => Promise<Reading | undefined>,
  ): Promise<{ reading?: Reading; needed?: Stamp }> {
    let probing: Promise<Stamp | undefined> | undefined;
    const reading = await read(async (url, range) => {
      const member = memberAt(standing, url);
      const accord = standing.peers[member]?.accord;
      if (probing !== undefined || !accord || !standing.replicas[address.group]?.includes(member)) {
        probing ??= witness.probe(address);
        return bytesIn(await this.#ask(standing, member, range), range.lengthBytes);
      }
      const asking = this.#ask(standing, member, { ...range, probe: { accord, id: address.id } });
      probing = asking.then((answer) => answer?.stamp ?? undefined);
      return bytesIn(await asking, range.lengthBytes);
    });
    return { reading, needed: reading && (await (probing ?? witness.probe(address))) };
  }

  async #ask({ self, peers }: Standing, member: number, args: Omit<ArgsOf<"quickShard">, "from">): Promise<Answer> {
    const peer = peers[member];
    if (!peer) return undefined;
    const { url, distanceMs } = peer;
    if (this.#holders[member]?.remote.url !== url) {
      const remote = new Remote(url, this.#link, this.#clock, GUEST);
      remote.meter = this.#bytes.meterOf(member);
      this.#holders[member] = {
        remote,
        deadlines: new Deadlines(this.#clock),
        pausedUntilMs: Number.NEGATIVE_INFINITY,
      };
    }
    const holder = this.#holders[member];
    if (holder.deadlines.isLate || this.#clock.monotonicMs() < holder.pausedUntilMs) return undefined;
    const answer = holder.remote.call("quickShard", { ...args, from: self }).catch((error): undefined => {
      keepFailure(error);
      holder.pausedUntilMs = this.#clock.monotonicMs() + PAUSE_AFTER_FAILURE_MS;
    });
    return await holder.deadlines.within(answer, HEALTHY_PATIENCE_MS + allowanceMsFor(distanceMs));
  }
}

/** The number of the member with that address, or -1 if it cannot be asked quickly. */
function memberAt(standing: Standing, url: string): number {
  return standing.peers.findIndex((peer) => peer?.url === url);
}

/** The tags would not show that whole segments are missing from a range's end. */
function bytesIn(answer: Answer, lengthBytes: number): Buffer | undefined {
  const bytes = answer?.blobs?.[0];
  return bytes?.length === lengthBytes ? bytes : undefined;
}
