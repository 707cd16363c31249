/**
 * A replica's side of conditional writes, which are single-decree Paxos on one address, with stamps as ballots. A replica that has
 * promised a ballot stores no conditional write with a lower stamp. So of two writers that race, the one with the higher ballot
 * either sees the other's write, or keeps it from a majority and replaces it wherever it has landed. A client's plain
 * write heeds promises too: either the conditional writer sees it, or it is sent again above the ballot.
 *
 * Promises are kept in memory. The `cluster` file has only a ceiling above all of them, which is raised a second ahead so that it
 * seldom costs a sync. A host that has forgotten its promises treats the ceiling as promised for every address.
 */
import type { Address, AddressId } from "../../../engine/needle/address.ts";
import { higher, type Stamp, stampAt, timeMsOf } from "../../../engine/needle/stamp.ts";

const MOST_PROMISES = 16_384;
const HEADROOM_MS = 1000;

export interface CeilingFile {
  /** The ceiling that was last saved, or is being saved. */
  readonly ballotCeiling: Stamp;
  saveBallotCeiling(ceiling: Stamp): Promise<void>;
}

export class Ballots {
  readonly #file: CeilingFile;
  readonly #promises = new Map<AddressId, Stamp>();
  /** The writes that have been accepted and are not visible yet, each with its needles. */
  readonly #storing = new Map<Promise<unknown>, readonly { address: Address }[]>();
  #floor: Stamp;
  #saved: Stamp;

  constructor(file: CeilingFile) {
    this.#file = file;
    this.#floor = file.ballotCeiling;
    this.#saved = file.ballotCeiling;
  }

  /** No client's write to the address with a lower stamp may be stored. */
  promisedFor(id: AddressId): Stamp {
    return higher(this.#floor, this.#promises.get(id) ?? this.#floor);
  }

  /**
   * Promises the ballot. On return, the promise would survive a crash, and every write accepted before it is visible or has
   * failed.
   */
  async promise(id: AddressId, ballot: Stamp): Promise<void> {
    const promised = higher(ballot, this.promisedFor(id));
    this.#promises.delete(id);
    this.#promises.set(id, promised);
    if (this.#promises.size > MOST_PROMISES) {
      const [[oldest, stamp]] = this.#promises;
      this.#floor = higher(this.#floor, stamp);
      this.#promises.delete(oldest);
    }
    const storing = Promise.allSettled(
      [...this.#storing].flatMap(([write, needles]) =>
        needles.some(({ address }) => address.id === id) ? [write] : [],
      ),
    );
    if (promised > this.#saved) await this.#save(stampAt(timeMsOf(promised) + HEADROOM_MS));
    await storing;
  }

  /** Must be called in the same turn of the event loop in which the write was checked against `promisedFor`. */
  noteStoring(needles: readonly { address: Address }[], write: Promise<unknown>): void {
    const forget = (): boolean => this.#storing.delete(write);
    this.#storing.set(write, needles);
    write.then(forget, forget);
  }

  /** A host that is being filled takes over the other replicas' ceilings, since it may have lost promises or never got them. */
  async inherit(ceiling: Stamp): Promise<void> {
    this.#floor = higher(this.#floor, ceiling);
    if (ceiling > this.#saved) await this.#save(ceiling);
  }

  async #save(ceiling: Stamp): Promise<void> {
    await this.#file.saveBallotCeiling(ceiling);
    this.#saved = higher(this.#saved, ceiling);
  }
}
