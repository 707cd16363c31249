import { Mutex } from "../../../engine/concurrency/mutex.ts";
import { within } from "../../../engine/concurrency/patience.ts";
import { settleAll } from "../../../engine/concurrency/settle.ts";
import { BusyError, ignoreDiskError, RefusedError } from "../../../engine/errors.ts";
import { higher, type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import type { Store } from "../../../engine/store.ts";
import {
  type ClusterMap,
  descendsFrom,
  hasHad,
  memberAt,
  ReplicaSets,
  sharedMembersOf,
  withUrl,
} from "../map/cluster-map.ts";
import { FIRST_RELEASE, OWN_RELEASE, type Release } from "../map/release.ts";
import { type MemberRecord, ownerOf, type Sighting, writeRecord } from "./member-record.ts";

/** A message waits no longer for what its greeting has taught to be saved, or a hung disk would stop all that this host sends. */
const LONGEST_SAVE_MS = 1000;

/** Rides on every message between members, so that a host that has lost data finds out before it is counted. */
export interface Greeting {
  cluster: string;
  from: number;
  epoch: number;
  /** The last of its map's lineage. */
  tag?: number;
  /** Only for a receiver that has shown an older epoch. */
  map?: ClusterMap;
  incarnations: number[];
  life: number;
  /** The sender's highest stamp on disk when this life began, and now. */
  startMark: Stamp;
  mark: Stamp;
  /** In this life, the sender has durably taken note that it lost data. */
  hasForgotten: boolean;
  /** What the sender has last seen of the receiver. */
  sighting: Sighting | null;
  /** This field and those below it are absent in protocol 1. */
  release?: Release;
  /** The sender's address, and the member that it takes the receiver for. */
  url?: string;
  to?: number;
  /** The sender's own wall clock, whatever time it goes by. */
  wallMs?: number;
  /** How long a sync has been under way on one of its disks. */
  stalledMs?: number;
}

export interface Place {
  member: number;
  url: string;
}

/** This host's standing in its cluster: which groups it holds, and for which of them its word counts. */
export class Membership {
  /** This host's place in the map. */
  self: number;
  /** Its address, which the map may not have yet. */
  readonly url: string;
  replicaSets!: ReplicaSets;
  /** The groups in which this host has a vote. */
  held!: number[];
  /** The members that have not been removed. */
  inUse!: number[];
  /** While it is set, a new map has yet to be saved, or writes that were taken under the old one to end. */
  settling?: Promise<void>;
  /** It rises when a member restarts or is removed, which loses what that member had noted in memory. */
  restarts = 0;
  /** Is told of each new map, before anything acts on it. */
  onMap = (_isOtherBranch: boolean): void => {};
  readonly #store: Store;
  readonly #record: MemberRecord;
  readonly #unfilled: Set<number>;
  /**
   * A store at a new address may be a copy of one that is still running. So these groups count only after a refill, in which every
   * other replica takes this store in that one's place.
   */
  readonly #moved: Set<number>;
  readonly #life: number;
  readonly #startMark: Stamp;
  readonly #saving = new Mutex();
  #nextSave?: Promise<void>;
  #mark = ZERO_STAMP;
  #savedMap: ClusterMap;
  /** The epoch that each member has last shown. */
  readonly #epochs: number[] = [];
  readonly #lives: number[] = [];
  #forgetting: "no" | "unsaved" | "saved" = "no";
  #isDirty = false;

  private constructor(store: Store, record: MemberRecord, { member, url }: Place, life: number) {
    this.#store = store;
    this.#record = record;
    this.#life = life;
    this.#savedMap = record.map;
    this.self = member;
    this.url = url;
    const isOwn = ownerOf(record) === member;
    const hasMoved = record.url !== url;
    this.#useMap(record.map);
    // A directory that was copied from another member has made none of this one's promises.
    const unfilled = isOwn ? record.unfilled.filter((group) => this.holds(group)) : this.held;
    this.#unfilled = new Set(unfilled.filter((group) => !isOwn || !record.moved?.includes(group)));
    this.#moved = new Set(hasMoved ? this.held : unfilled.filter((group) => !this.#unfilled.has(group)));
    this.noteOnDisk(record.droppedMark);
    this.checkMarks();
    this.#startMark = this.#mark;
    if (this.held.every((group) => this.#unfilled.has(group))) this.#forgetting = "unsaved";
  }

  /** `life` is new for each start. `isNew` says that the record is not on disk yet. */
  static async start(
    store: Store,
    record: MemberRecord,
    place: Place,
    life: number,
    isNew: boolean,
  ): Promise<Membership> {
    const membership = new Membership(store, record, place, life);
    for (const [group, fence] of record.fences.entries()) await store.fence(group, fence);
    if (store.access === "read") return membership;
    // A full disk must still start and serve, but joining has to be on disk.
    await (isNew ? membership.save() : membership.save().catch(ignoreDiskError));
    return membership;
  }

  get map(): ClusterMap {
    return this.replicaSets.map;
  }

  /** For each group, its voters, the leader first. */
  get replicas(): number[][] {
    return this.replicaSets.voters;
  }

  /** Throws if the group's voters have changed after that epoch. */
  checkEpoch(group: number, epoch: number): void {
    if (this.map.since[group] > epoch) throw new BusyError(`Group ${group} has other replicas than in epoch ${epoch}.`);
  }

  /** Takes a newer map. From this call on, requests under an older one are refused for the groups that it changes. */
  adopt(map: ClusterMap): Promise<void> | undefined {
    if (map.epoch <= this.map.epoch || !descendsFrom(map, this.map)) return this.settling;
    return this.#take(map, this.self, (group) => map.since[group] > this.map.epoch);
  }

  /** Leaves this host's branch of a forked map for the one that prevails. Past the members that both share, places mean other hosts. */
  switchTo(map: ClusterMap): Promise<void> {
    const shared = sharedMembersOf(this.map, map);
    for (const known of [this.#record.sightings, this.#record.releases, this.#lives]) known?.splice(shared);
    this.#epochs.length = 0;
    // A move that is under way in both branches is not the same move.
    for (const { group, to } of map.moves) if (to === this.self) this.#unfilled.add(group);
    return this.#take(map, this.self < shared ? this.self : memberAt(map, this.url), () => true, true);
  }

  /** With `--peers`, where each host keeps the addresses for itself. */
  readdress(member: number, url: string): Promise<void> {
    const { members } = this.map;
    return this.#take(
      { ...this.map, members: members.with(member, withUrl(members[member], url)) },
      this.self,
      () => false,
    );
  }

  #take(map: ClusterMap, self: number, isChanged: (group: number) => boolean, isOtherBranch = false): Promise<void> {
    const changed = [...map.since.keys()].filter(isChanged);
    const [before, selfBefore] = [this.replicaSets, this.self];
    if (isOtherBranch || this.inUse.some((member) => map.members[member].role === "removed")) this.restarts++;
    this.self = self;
    this.#useMap(map);
    for (const group of changed)
      if (self !== selfBefore || this.replicaSets.voterSinceOf(group, self) !== before.voterSinceOf(group, self))
        this.#unfilled.add(group);
    this.onMap(isOtherBranch);
    const draining = changed.map((group) => this.#store.fence(group, ZERO_STAMP));
    const settling = settleAll([this.settling, this.save().catch(ignoreDiskError), ...draining]).then(() => {
      if (this.settling === settling) this.settling = undefined;
    });
    this.settling = settling;
    return settling;
  }

  /** Returns once this host would go by its present map after a crash too. */
  async saveMap(): Promise<void> {
    if (this.#savedMap !== this.map) await this.save();
  }

  /** Comes before the group's files go, or the next start would take that for a loss. */
  async noteDropped(group: number): Promise<void> {
    const record = this.#record;
    record.droppedMark = higher(record.droppedMark, higher(record.marks[group], this.#store.highestOf(group)));
    record.marks[group] = ZERO_STAMP;
    await this.save();
  }

  holds(group: number): boolean {
    return this.replicas[group].includes(this.self);
  }

  /** Whether this host counts toward the group's majority. */
  isFilled(group: number): boolean {
    return this.holds(group) && !this.#moved.has(group) && !this.mayHaveLost(group);
  }

  /** Whether this host may lack a write of the group that it has acknowledged. */
  mayHaveLost(group: number): boolean {
    return this.#unfilled.has(group) || this.#store.hasGap(group);
  }

  /** As of its last greeting, which may be from before this host's start. Undefined if there has been none. */
  releaseOf(member: number): Release | undefined {
    return member === this.self ? OWN_RELEASE : (this.#record.releases?.[member] ?? undefined);
  }

  hasHeard(member: number): boolean {
    return this.#lives[member] !== undefined;
  }

  speaks(member: number, protocol: number): boolean {
    return this.releaseOf(member)?.protocols.includes(protocol) ?? false;
  }

  /** Whether every replica of the group keeps promises, so that any host may lead a conditional write to it. */
  allowsStandIn(group: number): boolean {
    return this.replicas[group].every((member) => this.speaks(member, 2));
  }

  /** See `Ballots`. */
  get ballotCeiling(): Stamp {
    return this.#record.ballotCeiling ?? ZERO_STAMP;
  }

  saveBallotCeiling(ceiling: Stamp): Promise<void> {
    this.#record.ballotCeiling = higher(this.ballotCeiling, ceiling);
    return this.save();
  }

  incarnationOf(member: number): number {
    return this.#record.incarnations[member] ?? 0;
  }

  /** From when the others hear of it, no answer that this host gave before counts any more. */
  async raiseIncarnation(): Promise<void> {
    this.#record.incarnations[this.self]++;
    await this.save();
  }

  /** Durably refuses client writes up to `cut`. When it returns, those accepted before are visible or have failed. */
  async fence(group: number, cut: Stamp): Promise<void> {
    await this.#store.fence(group, cut);
    this.#record.fences[group] = higher(this.#record.fences[group], cut);
    await this.save();
  }

  /** `fence` is the highest that the other replicas have, since this host may have forgotten its own. */
  async noteFilled(group: number, fence: Stamp, epoch: number): Promise<void> {
    await this.#store.fence(group, fence);
    this.checkEpoch(group, epoch);
    this.#record.fences[group] = higher(this.#record.fences[group], fence);
    this.#record.marks[group] = this.#store.highestOf(group);
    this.#unfilled.delete(group);
    this.#moved.delete(group);
    // A crash before this is saved only means another refill, but the fence must not be lost without it.
    await this.save();
  }

  async noteUnfilled(group: number): Promise<void> {
    this.#unfilled.add(group);
    await this.save();
  }

  noteOnDisk(stamp: Stamp): void {
    if (stamp > this.#mark) this.#mark = stamp;
  }

  /** A group whose highest stamp has gone down has lost files. */
  checkMarks(): void {
    const { marks } = this.#record;
    // What it still has of a group that has gone elsewhere was once reported too.
    if (this.map.epoch > 0)
      for (const { number } of this.#store.groups)
        if (!this.holds(number)) this.noteOnDisk(this.#store.highestOf(number));
    for (const group of this.held) {
      // A group whose disk is away does not count as it is, and must not make the others look restored.
      const highest = this.#store.isDown(group) ? marks[group] : this.#store.highestOf(group);
      if (highest < marks[group]) this.#unfilled.add(group);
      this.#isDirty ||= highest !== marks[group];
      marks[group] = highest;
      this.noteOnDisk(highest);
    }
  }

  greet(member: number): Greeting {
    return {
      cluster: this.map.id,
      from: this.self,
      epoch: this.map.epoch,
      tag: this.map.lineage.at(-1),
      map: this.#epochs[member] < this.map.epoch ? this.map : undefined,
      incarnations: this.#record.incarnations,
      life: this.#life,
      startMark: this.#startMark,
      mark: this.#mark,
      hasForgotten: this.#forgetting === "saved",
      sighting: this.#record.sightings[member] ?? null,
      release: OWN_RELEASE,
      url: this.url,
      to: member,
      wallMs: this.#store.clock.nowMs(),
      stalledMs: this.#store.watch.waitedMs,
    };
  }

  #isFork({ epoch, tag, map }: Greeting): boolean {
    return (
      !hasHad(this.map, epoch, tag) || (map !== undefined && map.epoch > this.map.epoch && !descendsFrom(map, this.map))
    );
  }

  /** Returns a promise if what it has learned has to be saved before the message is acted on. */
  hear(greeting: Greeting): Promise<unknown> | undefined {
    const { from, incarnations, life, startMark, mark, hasForgotten, sighting } = greeting;
    const record = this.#record;
    if (this.#isFork(greeting))
      throw new RefusedError("A member has a map that does not follow from this host's, or this host's from its.");
    const adopting = greeting.map && this.adopt(greeting.map);
    this.#epochs[from] = greeting.epoch;
    if (life !== this.#lives[from] && record.sightings[from]) this.restarts++;
    this.#lives[from] = life;
    // So that a member's mark rises with each write, even if its clock has once been ahead.
    this.#store.stamps.observe(mark);
    let isUrgent = false;
    const { release = FIRST_RELEASE } = greeting;
    if (release.name !== this.releaseOf(from)?.name) {
      record.releases = this.map.members.map((_, member) =>
        member === from ? release : (this.releaseOf(member) ?? null),
      );
      this.#isDirty = true;
    }
    // Another store has been refilled as this member.
    const wasReplaced =
      incarnations[this.self] > this.incarnationOf(this.self) && this.held.some((group) => this.isFilled(group));
    for (const [member, incarnation] of incarnations.entries()) {
      isUrgent ||= incarnation > this.incarnationOf(member);
      record.incarnations[member] = Math.max(incarnation, this.incarnationOf(member));
    }
    const wasRestored =
      sighting && sighting.life !== this.#life && sighting.mark > this.#startMark && this.#forgetting === "no";
    if (wasRestored || wasReplaced) {
      this.#forget(from);
      isUrgent = true;
    }

    // An earlier life's mark is kept, and sent, until the member has shown that it knows of any loss.
    const known = record.sightings[from];
    if (known?.life === life ? mark > known.mark : !known || hasForgotten || startMark >= known.mark) {
      record.sightings[from] = { life, mark };
      this.#isDirty = true;
    }
    const saving = isUrgent ? Promise.all([adopting, this.save().catch(ignoreDiskError)]) : adopting;
    return saving && within(this.#store.clock, LONGEST_SAVE_MS, saving as Promise<unknown>);
  }

  async saveIfChanged(): Promise<void> {
    if (this.#isDirty) await this.save().catch(ignoreDiskError);
  }

  /** Calls that come during one write share the next. */
  save(): Promise<void> {
    this.#nextSave ??= this.#saving.run(async () => {
      this.#nextSave = undefined;
      const wasUnsaved = this.#forgetting === "unsaved";
      this.#isDirty = false;
      this.#record.saves++;
      const { map } = this;
      const [unfilled, moved] = [[...this.#unfilled.union(this.#moved)], [...this.#moved.difference(this.#unfilled)]];
      await writeRecord(this.#store, { ...this.#record, unfilled, moved }).catch((error) => {
        this.#isDirty = true;
        throw error;
      });
      this.#savedMap = map;
      await this.#saveIdentity();
      if (wasUnsaved) this.#forgetting = "saved";
    });
    return this.#nextSave;
  }

  /** The `store` file has a map too, by which a host that has lost its `cluster` file finds its place. So it needs the present URL. */
  async #saveIdentity(): Promise<void> {
    const { identity, drives } = this.#store;
    const saved = identity.cluster as ClusterMap | undefined;
    if (saved?.members[this.self]?.url === this.map.members[this.self].url) return;
    identity.cluster = this.map;
    await drives.save().catch(ignoreDiskError);
  }

  #useMap(map: ClusterMap): void {
    Object.assign(this.#record, { map, member: this.self, url: map.members[this.self].url });
    this.replicaSets = new ReplicaSets(map);
    this.held = [...map.replicas.keys()].filter((group) => this.holds(group));
    this.inUse = [...map.members.keys()].filter((member) => map.members[member].role !== "removed");
    for (const member of map.members.keys()) this.#record.incarnations[member] ??= 0;
  }

  #forget(witness: number): void {
    const fields = { witness: this.map.members[witness]?.url };
    this.#store.log.warn(fields, "This host has less than it had, as after a restore. It refills before it counts.");
    for (const group of this.held) this.#unfilled.add(group);
    this.#record.incarnations[this.self]++;
    this.#forgetting = "unsaved";
  }
}
