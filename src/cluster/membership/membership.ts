/**
 * This host's standing in its cluster: its map, the groups that it holds, and those in which it is "filled", which means that
 * it counts toward a majority. A host that has lost an acknowledged write must not count, or a read could miss that write. So
 * every message carries a `Greeting` with the sender's "mark", its highest stamp on disk, and with the last mark that it has
 * seen from the receiver. A host that learns that it once had a higher mark than it started with stops counting until it has
 * refilled. It also raises its incarnation, so that coordinators discard the answers that it gave before.
 */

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
import type { Release } from "../map/release.ts";
import { type MemberRecord, ownerOf, type Sighting, writeRecord } from "./member-record.ts";
import { Releases } from "./releases.ts";

/** The longest that a message waits for news from its greeting to be saved. Otherwise a hung disk would block all messages. */
const LONGEST_SAVE_MS = 1000;

/** Is sent with every message between members, so that a host that has lost data finds out before it is counted. */
export interface Greeting {
  cluster: string;
  from: number;
  epoch: number;
  /** The last tag in the `lineage` of the sender's map, which reveals a fork. */
  tag?: number;
  /** The sender's map. It is sent only to a receiver that has shown an older epoch. */
  map?: ClusterMap;
  incarnations: number[];
  /** A random number that identifies this run of the sender's process. */
  life: number;
  /** The sender's highest stamp on disk when its process started. */
  startMark: Stamp;
  /** The sender's highest stamp on disk now. */
  mark: Stamp;
  /** Since it started, the sender has recorded on disk that it has lost data. */
  hasForgotten: boolean;
  /** The last mark that the sender has seen from the receiver. */
  sighting: Sighting | null;
  /** This field and those below it are absent in protocol 1. */
  release?: Release;
  /** The sender's address. */
  url?: string;
  /** The member that the sender believes the receiver to be. */
  to?: number;
  /** The sender's own wall clock, even if it uses the cluster's time instead. */
  wallMs?: number;
  /** How long a sync has been under way on one of the sender's disks. */
  stalledMs?: number;
  /** See `MemberRecord`. */
  formatReached?: number;
}

export interface Place {
  member: number;
  url: string;
}

export class Membership {
  /** This host's place in the map. */
  self: number;
  /** This host's address, which the map may not have yet. */
  readonly url: string;
  readonly releases: Releases;
  replicaSets!: ReplicaSets;
  /** The groups in which this host has a vote. */
  held!: number[];
  /** The members that have not been removed. */
  inUse!: number[];
  /** Is set while a new map is being saved, or while writes that were accepted under the old map are finishing. */
  settling?: Promise<void>;
  /** Counts the restarts and removals of members. Each of them loses that member's notes of missed writes. */
  restarts = 0;
  /** Is called for each new map, before anything acts on it. */
  onMap = (_isOtherBranch: boolean): void => {};
  /** Is called in the same step as each change of what `standingOf` reads. */
  onStanding = (): void => {};
  readonly #store: Store;
  readonly #record: MemberRecord;
  readonly #unfilled: Set<number>;
  /**
   * The groups that do not count because this store has a new address, and so may be a copy of one that is still running. They
   * count again after a refill, in which every other replica accepts this store in place of the old one.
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
    this.releases = new Releases(store, record, this);
    this.#life = life;
    this.#savedMap = record.map;
    this.self = member;
    this.url = url;
    const isOwn = ownerOf(record) === member;
    const hasMoved = record.url !== url;
    this.#useMap(record.map);
    // A data directory that was copied from another member holds none of this member's promises.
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

  /**
   * Switches from this host's branch of a forked map to the one that prevails. What is known about members that the branches
   * do not share is dropped, since their places may now mean other hosts.
   */
  switchTo(map: ClusterMap): Promise<void> {
    const shared = sharedMembersOf(this.map, map);
    for (const known of [this.#record.sightings, this.#record.releases, this.#lives]) known?.splice(shared);
    this.#epochs.length = 0;
    // A move that is under way in both branches is not the same move.
    for (const { group, to } of map.moves) if (to === this.self) this.#unfilled.add(group);
    return this.#take(map, this.self < shared ? this.self : memberAt(map, this.url), () => true, true);
  }

  /** Records a member's new address. This is for `--peers`, where each host keeps the addresses for itself. */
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
      this.onStanding();
    });
    this.settling = settling;
    this.onStanding();
    return settling;
  }

  /** Returns once the current map is on disk. */
  async saveMap(): Promise<void> {
    if (this.#savedMap !== this.map) await this.save();
  }

  /** Must be called before the group's files are deleted, or the next start would take their absence for a loss. */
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
    return this.isFilledUnlessGap(group) && !this.#store.hasGap(group);
  }

  isFilledUnlessGap(group: number): boolean {
    return this.holds(group) && !this.#moved.has(group) && !this.#unfilled.has(group);
  }

  /** Whether this host may lack a write of the group that it has acknowledged. */
  mayHaveLost(group: number): boolean {
    return this.#unfilled.has(group) || this.#store.hasGap(group);
  }

  /** The number that identifies the member's present process, if it has been heard. */
  lifeOf(member: number): number | undefined {
    return member === this.self ? this.#life : this.#lives[member];
  }

  hasHeard(member: number): boolean {
    return this.#lives[member] !== undefined;
  }

  /** Whether every replica of the group supports ballots, so that any host may stand in as the leader of a conditional write. */
  allowsStandIn(group: number): boolean {
    return this.replicas[group].every((member) => this.releases.speaks(member, 2));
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

  /** Once the other members hear of the new incarnation, they discard the answers that this host gave before. */
  async raiseIncarnation(): Promise<void> {
    this.#record.incarnations[this.self]++;
    this.onStanding();
    await this.save();
  }

  /** Durably refuses client writes up to `cut`. When it returns, those accepted before are visible or have failed. */
  async fence(group: number, cut: Stamp): Promise<void> {
    await this.#store.fence(group, cut);
    this.#record.fences[group] = higher(this.#record.fences[group], cut);
    await this.save();
  }

  /** Makes this host count for the group again. `fence` is the other replicas' highest, since this host may have lost its own. */
  async noteFilled(group: number, fence: Stamp, epoch: number): Promise<void> {
    await this.#store.fence(group, fence);
    this.checkEpoch(group, epoch);
    this.#record.fences[group] = higher(this.#record.fences[group], fence);
    this.#record.marks[group] = this.#store.highestOf(group);
    this.#unfilled.delete(group);
    this.#moved.delete(group);
    this.onStanding();
    // A crash before this save only means another refill. The fence is in the same record, so the group never counts without it.
    await this.save();
  }

  async noteUnfilled(group: number): Promise<void> {
    this.#unfilled.add(group);
    this.onStanding();
    await this.save();
  }

  noteOnDisk(stamp: Stamp): void {
    if (stamp > this.#mark) this.#mark = stamp;
  }

  /** Updates each group's mark. A group whose highest stamp has gone down has lost files, and stops counting. */
  checkMarks(): void {
    const { marks } = this.#record;
    // Groups that have moved away still count toward the mark, because their stamps were once reported to the others.
    if (this.map.epoch > 0)
      for (const { number } of this.#store.groups)
        if (!this.holds(number)) this.noteOnDisk(this.#store.highestOf(number));
    for (const group of this.held) {
      // A group whose disk is away keeps its mark. It does not count anyway, and a lower mark would make the whole host look
      // restored.
      const highest = this.#store.isDown(group) ? marks[group] : this.#store.highestOf(group);
      if (highest < marks[group]) {
        this.#unfilled.add(group);
        this.onStanding();
      }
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
      release: this.releases.of(this.self),
      url: this.url,
      to: member,
      wallMs: this.#store.clock.nowMs(),
      stalledMs: this.#store.watch.waitedMs,
      formatReached: this.releases.formatReached,
    };
  }

  #isFork({ epoch, tag, map }: Greeting): boolean {
    return (
      !hasHad(this.map, epoch, tag) || (map !== undefined && map.epoch > this.map.epoch && !descendsFrom(map, this.map))
    );
  }

  /** Processes a member's greeting. Returns a promise if something has to be saved before the message is acted on. */
  hear(greeting: Greeting): Promise<unknown> | undefined {
    const { from, incarnations, life, startMark, mark, hasForgotten, sighting } = greeting;
    const record = this.#record;
    if (this.#isFork(greeting))
      throw new RefusedError("Another member's map and this host's have forked: neither descends from the other.");
    if (this.releases.noteFormatReached(greeting.formatReached)) this.#isDirty = true;
    this.releases.check(from, greeting.release);
    const adopting = greeting.map && this.adopt(greeting.map);
    this.#epochs[from] = greeting.epoch;
    const isNewLife = life !== this.#lives[from];
    if (isNewLife && record.sightings[from]) this.restarts++;
    this.#lives[from] = life;
    // New stamps must exceed the member's mark, so that its mark rises with each write even if its clock was once ahead.
    this.#store.stamps.observe(mark);
    let isUrgent = false;
    if (this.releases.note(from, greeting.release)) this.#isDirty = true;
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

    // The mark from a member's earlier run is kept, and sent back to it, until the member shows that it knows of any loss.
    const known = record.sightings[from];
    if (known?.life === life ? mark > known.mark : !known || hasForgotten || startMark >= known.mark) {
      record.sightings[from] = { life, mark };
      this.#isDirty = true;
    }
    if (isNewLife || isUrgent) this.onStanding();
    const saving = isUrgent ? Promise.all([adopting, this.save().catch(ignoreDiskError)]) : adopting;
    return saving && within(this.#store.clock, LONGEST_SAVE_MS, saving as Promise<unknown>);
  }

  async saveIfChanged(): Promise<void> {
    if (this.#isDirty) await this.save().catch(ignoreDiskError);
  }

  /** Writes the `cluster` file. Calls that arrive during one write share the next. */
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

  /**
   * Updates the map in the `store` file if this host's URL has changed. A host that loses its `cluster` file finds its place
   * there.
   */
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
