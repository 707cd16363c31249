import type { JobControl } from "../../engine/concurrency/pace.ts";
import { BusyError, InputError, RefusedError, UnreachableError } from "../../engine/errors.ts";
import { storeTagOf } from "../../engine/identity.ts";
import { timeMsOf } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import type { MergedGroup, MergeOrder } from "../../recovery/peers/merged-group.ts";
import type { Replicas } from "../../recovery/peers/peer.ts";
import { summaryOf } from "../../recovery/peers/source.ts";
import type { RepairOutcome } from "../../recovery/recover.ts";
import { repairShards, type ShardOrder } from "../../recovery/warm/repair-shards.ts";
import type { Loops } from "../background/loops.ts";
import type { BlobSource } from "../blobs/service/blob-source.ts";
import { Readers } from "../blobs/service/readers.ts";
import type { HostReport } from "../health/host-report.ts";
import { type DirectorySettings, DirectorySync } from "./directory/directory-sync.ts";
import { AddressBook } from "./joining/address-book.ts";
import { identify } from "./joining/addresses.ts";
import { type Introductions, introduce } from "./joining/introductions.ts";
import { type ClusterMap, follows, memberAt, urlsOf } from "./map/cluster-map.ts";
import { Member } from "./member.ts";
import { ClusterTime } from "./membership/cluster-time.ts";
import { type Hello, helloOf, type MemberSettings } from "./membership/hello.ts";
import { blankRecord, type MemberRecord, ownerOf } from "./membership/member-record.ts";
import { type Greeting, Membership } from "./membership/membership.ts";
import { mergeAnywhere } from "./merges/choose-leader.ts";
import { leadMerge } from "./merges/led-merge.ts";
import { runJobOn } from "./node/remote-jobs.ts";
import { BRING_UP } from "./status/causes.ts";
import { type ClusterStatus, clusterStatusOf, savedMembersOf, strangerStatusOf } from "./status/cluster-status.ts";
import type { Topology } from "./topology.ts";
import { answerMessage, type Reception } from "./wire/answer.ts";
import type { Handlers, SourceCalls } from "./wire/calls.ts";
import type { Link } from "./wire/link.ts";
import { GUEST, Remote } from "./wire/remote.ts";
import { sourceHandlers } from "./wire/source-calls.ts";

const PING_EVERY_MS = 500;
const JOIN_EVERY_MS = 250;
const WATCH_PAUSE_MS = 20;
const PROBE_EVERY_MS = 2000;
const DROP_EVERY_MS = 1000;
const SAVE_EVERY_MS = 2000;
/** A request to a cluster that is just being founded waits this many rounds of joining. */
const JOIN_ROUNDS_PER_REQUEST = 4;

export interface ClusterOptions extends MemberSettings {
  /** In place of `peers`. */
  directory?: DirectorySettings;
  link: Link;
  readQuorum: number;
  /** False for a command on a stopped host, which calls the others and cannot be called. */
  isServing: boolean;
  /** 32 random bits. */
  random(): number;
}

/** A store that has peers, from before it has joined them. */
export class Cluster implements Topology {
  readonly suspects = new Set<number>();
  readonly blobs: BlobSource;
  readonly hasReplicas = true;
  readonly #store: Store;
  readonly #options: ClusterOptions;
  readonly #directorySync?: DirectorySync;
  /** For hellos, which need no membership. */
  readonly #strangers: Remote[];
  readonly #source: Handlers<keyof SourceCalls>;
  readonly #stopping = new AbortController();
  readonly #life: number;
  readonly #logged = new Map<Remote, string | undefined>();
  readonly #addresses: AddressBook;
  #member?: Member;
  /** The record of a store that has come up at another URL, until it is known which member this host is. */
  #unplaced?: MemberRecord;
  #report?: () => Promise<HostReport>;
  #introducing?: Promise<Introductions>;
  #last: Introductions = { refusals: [], silences: [], isOutsider: false };

  private constructor(store: Store, options: ClusterOptions) {
    const { url, peers, link, random } = options;
    const { clock } = store.options;
    this.#store = store;
    this.#options = options;
    this.#life = random();
    store.stamps.renew(this.#life);
    this.#addresses = new AddressBook({
      ...options,
      clock,
      log: store.options.log,
      clusterId: () => (this.#member?.membership ?? this.#unplaced)?.map.id,
    });
    this.#directorySync = options.directory && new DirectorySync(store, url, options.directory, this.#addresses.ask);
    this.#strangers = peers.filter((peer) => peer !== url).map((peer) => new Remote(peer, link, clock, GUEST));
    this.#source = sourceHandlers(store, {
      hello: () => this.#hello(),
      summaryOf: (group) => this.#member?.replica.summary(group) ?? { ...summaryOf(store, group), isFilled: false },
      suspect: (group) => this.suspects.add(group),
    });
    const ready = (): Member | Promise<Member> => (options.isServing && this.#member) || this.#serving();
    this.blobs = {
      readers: new Readers(),
      learnTime: async () => (await ready()).learnTime(),
      isBeingRead: async (upload) => (await ready()).coordinator.isBeingRead(upload),
      read: async (address, span) => (await ready()).coordinator.read(address, span),
      write: async (writes, condition) => (await ready()).coordinator.write(writes, condition),
      readEverywhere: async (address) => (await ready()).coordinator.readEverywhere(address),
      amend: async (...words) => (await ready()).coordinator.amend(...words),
      async *list(range, expected) {
        yield* (await ready()).coordinator.list(range, expected);
      },
    };
  }

  /** `record` is what the store has of an earlier membership. */
  static async open(store: Store, record: MemberRecord | undefined, options: ClusterOptions): Promise<Cluster> {
    const cluster = new Cluster(store, options);
    if (!record) return cluster;
    const { url, peers, directory, isServing } = options;
    const { map } = record;
    const known = urlsOf(map);
    // Addresses may change under --peers, but the members may not.
    if (isServing && !directory && (map.epoch > 0 ? known.join() !== peers.join() : known.length !== peers.length))
      throw new RefusedError(
        `The member lists disagree: this store belongs to the cluster of ${known.join()}, and --peers is ${peers.join()}.${map.epoch > 0 ? " It has moved to etcd: use --etcd." : ""}`,
      );
    const owner = ownerOf(record);
    const member = owner < 0 ? memberAt(map, url) : owner;
    if (member < 0)
      throw new RefusedError(
        `This store has lost its cluster file, and belongs to one of ${known.join()}, but this host calls itself ${url}. Check --advertise.`,
      );
    if (map.members[member].url === url) await cluster.#becomeMember(record, member, false);
    else cluster.#unplaced = record;
    return cluster;
  }

  /** Throws if the others show that this host has been set up wrongly. */
  async start(loops: Loops, repairRate: number | undefined, report: () => Promise<HostReport>): Promise<void> {
    this.#report = report;
    const { groups } = this.#store.identity;
    const directorySync = this.#directorySync;
    if (directorySync) {
      loops.repeat(WATCH_PAUSE_MS, "follow the directory", () =>
        this.#introduce().then(() => directorySync.changed(loops.signal)),
      );
      directorySync.start(loops, () => this.#member);
    } else {
      loops.repeat(JOIN_EVERY_MS, "join the cluster", async () =>
        this.#member ? this.#addresses.findMoved(this.#member.membership, this.#member.remotes) : this.#introduce(),
      );
    }
    loops.repeat(PING_EVERY_MS, "ping", async () => {
      // Not waited for, or one member that is stalled would hold up the news of all others.
      for (const member of this.#member?.membership.inUse ?? []) void this.#watch(this.#member?.remotes[member]);
    });
    loops.repeat(JOIN_EVERY_MS, "copy groups", async () => {
      const member = this.#member;
      await member?.handover.copyArrivals(loops, repairRate, (group) => member.antiEntropy.bytesOf(group));
    });
    loops.repeat(PROBE_EVERY_MS, "write to the disks", async () => {
      await this.#store.watch.check(0);
      const { membership, remotes } = this.#member ?? {};
      for (const member of membership?.inUse ?? [])
        if (membership?.releaseOf(member) && !membership.speaks(member, 2)) void remotes?.[member]?.probeDisks();
    });
    loops.repeat(DROP_EVERY_MS, "delete groups that have moved", async () => this.#member?.handover.dropDepartures());
    loops.repeat(Math.max(JOIN_EVERY_MS, groups), "catch up", async () =>
      this.#member?.antiEntropy.round(repairRate, loops.jobs),
    );
    loops.repeat(SAVE_EVERY_MS, "save the cluster file", async () => {
      this.#member?.membership.checkMarks();
      await this.#member?.membership.saveIfChanged();
    });
    // A member serves by its saved map, however long the directory takes.
    if (directorySync && this.#member) return;
    const { isOutsider, refusals } = await this.#introduce();
    if (isOutsider)
      throw new RefusedError(`This host cannot join its peers, and has changed no data. ${refusals.join(" ")}`);
  }

  /** A few groups with no majority are no reason: every host lacks them alike, and a load balancer would be left with none. */
  whyNotServing(): string | undefined {
    const member = this.#member;
    if (!member) return "This host has not joined its cluster.";
    const { membership, antiEntropy } = member;
    if (!membership.inUse.includes(membership.self)) return "This host has been removed from its cluster.";
    const counts = (group: number) => (at: number) =>
      at === membership.self
        ? membership.isFilled(group)
        : member.isUp(at) && antiEntropy.summaries[at]?.get(group)?.isFilled === true;
    const isServed = ({ number }: { number: number }): boolean =>
      membership.replicaSets.isQuorum(number, counts(number));
    return this.#store.groups.some(isServed) ? undefined : "This host reaches no majority of any group's replicas.";
  }

  holdersOf(group: number): string[] | undefined {
    const member = this.#member;
    return member?.membership.replicas[group].map((index) => member.members[index].url);
  }

  leads(group: number): boolean {
    return this.#member?.leads(group) ?? false;
  }

  async merge(
    group: number,
    { isUnattended, ...order }: MergeOrder,
    control: JobControl,
  ): Promise<MergedGroup | undefined> {
    const member = await this.#serving();
    // The followers of a background merge notice it by themselves.
    return isUnattended
      ? leadMerge(member, group, { ...control, ...order })
      : mergeAnywhere(member, group, { ...control, ...order }, true);
  }

  /** The group's leader does it, so that it is not done twice at once. It could not reach a host that is stopped. */
  async repairShards(group: number, order: ShardOrder, control: JobControl): Promise<RepairOutcome[]> {
    const member = await this.#joined();
    const leader = this.#options.isServing ? member.leaderOf(group) : undefined;
    if (leader === undefined || member.leads(group))
      return member.membership.holds(group) ? repairShards(this.#store, group, order, control) : [];
    return (
      (await runJobOn(member, leader, { kind: "shards", group, order, rate: control.bytesPerSecond }, control.signal))
        .repairs ?? []
    );
  }

  async replicas(from?: string): Promise<Replicas> {
    const { url, isServing } = this.#options;
    const { peers } = this.#hello();
    if (from !== undefined && (!peers.includes(from) || from === url)) {
      throw new InputError(
        `--from must be another member of the cluster: ${peers.filter((peer) => peer !== url).join(" or ")}.`,
      );
    }
    const member = await this.#joined();
    if (!isServing) {
      const { refusals } = await introduce(
        this.#hello(),
        this.#strangers.filter((other) => other.url === (from ?? other.url)),
        () => "",
      );
      if (refusals.length > 0) throw new RefusedError(refusals.join(" "));
    }
    return member.replicas(from, isServing);
  }

  async status(): Promise<ClusterStatus> {
    const { peers, isServing } = this.#options;
    const member = this.#member;
    const directory = this.#directorySync?.status(member?.membership.map.epoch ?? 0);
    if (member && isServing) return { ...(await clusterStatusOf(member)), directory };
    if (member) {
      const problem = "This member is stopped, and has not asked the others.";
      const troubles = [{ problem, next: "Start it, or ask a running member with --server." }];
      return { members: savedMembersOf(member), groups: [], directory, troubles };
    }
    const members = peers.map((url) =>
      strangerStatusOf(
        url,
        this.#strangers.find((other) => other.url === url),
      ),
    );
    return {
      members,
      groups: [],
      directory,
      troubles: [{ problem: this.#whyNotJoined(), next: BRING_UP, severity: "failing" }],
    };
  }

  answer(message: Buffer): Promise<Buffer> {
    return answerMessage(message, (greeting) =>
      greeting ? this.#receive(greeting) : { handlers: this.#source, greet: () => null },
    );
  }

  cancel(): void {
    this.#stopping.abort();
    for (const remote of [...(this.#member?.remotes ?? []), ...this.#strangers]) remote?.close();
    this.#addresses.close();
  }

  async close(): Promise<void> {
    this.cancel();
    await this.#introducing?.catch(() => {});
    await this.#directorySync?.close();
    await this.#member?.close();
  }

  async #receive(greeting: Greeting): Promise<Reception> {
    const { url } = this.#options;
    if (!this.#member) await this.#introduce();
    if (this.#stopping.signal.aborted) throw new UnreachableError(`${url} is stopping.`);
    if (!this.#member) {
      const Failure = this.#last.refusals.length > 0 ? RefusedError : UnreachableError;
      throw new Failure(`${url} has not joined the cluster. It says: ${this.#whyNotJoined()}`);
    }
    const { membership, handlers } = this.#member;
    if (greeting.cluster !== membership.map.id)
      throw new RefusedError(`${url} holds a foreign store: it belongs to a different cluster.`);
    this.#addresses.check(membership, greeting);
    const saving = membership.hear(greeting);
    if (saving !== undefined) await saving;
    // The answer shows the sender that this host is behind, and its next message brings the map.
    const failure =
      greeting.epoch > membership.map.epoch ? new BusyError(`${url} has yet to learn of a new epoch.`) : undefined;
    return { handlers, failure, greet: () => membership.greet(greeting.from) };
  }

  #hello(): Hello {
    const membership = this.#member?.membership;
    const map = membership?.map ?? this.#unplaced?.map;
    const hello = helloOf(
      this.#store,
      { ...this.#options, peers: map ? urlsOf(map) : this.#options.peers },
      map ?? null,
    );
    return {
      ...hello,
      member: membership?.self,
      unfilled: membership?.held.filter((group) => !membership.isFilled(group)),
    };
  }

  /** Gives what it waits for, or nothing once this host is a member. */
  async #place(record: MemberRecord): Promise<Introductions | undefined> {
    const { url, peers } = this.#options;
    const { map: stored, present = [] } = (await this.#directorySync?.look()) ?? {};
    const map = stored?.id === record.map.id && follows(stored, record.map) ? stored : record.map;
    const others = await this.#addresses.ask([...urlsOf(map), ...peers, ...present]);
    const owner = ownerOf(record);
    const member = identify({ map, owner, storeTag: storeTagOf(this.#store.identity), url, peers }, others);
    if (typeof member === "string") return { refusals: [], silences: [member], isOutsider: false };
    // Only the newer map may have the member whose place a copy takes.
    await this.#becomeMember(
      member < record.map.members.length ? record : blankRecord(this.#store, map, url, false),
      member,
      false,
    );
    this.#unplaced = undefined;
    if (member === owner) this.#store.options.log.info({ before: record.url, url }, "This member has a new address.");
    if (member === owner && !this.#directorySync) await this.#member?.membership.readdress(member, url);
    return undefined;
  }

  #introduce(): Promise<Introductions> {
    this.#introducing ??= this.#introduceOnce().finally(() => {
      this.#introducing = undefined;
    });
    return this.#introducing;
  }

  async #introduceOnce(): Promise<Introductions> {
    const { random } = this.#options;
    const newId = (): string => Array.from({ length: 4 }, () => random().toString(16).padStart(8, "0")).join("");
    const waiting =
      this.#unplaced &&
      (await this.#place(this.#unplaced).catch((error): Introductions => {
        if (!(error instanceof RefusedError)) throw error;
        return { refusals: [error.message], silences: [], isOutsider: true };
      }));
    const found = await (waiting ??
      this.#directorySync?.sync(this.#hello(), this.#member) ??
      introduce(this.#hello(), this.#strangers, newId));
    for (const refusal of found.refusals)
      if (!this.#last.refusals.includes(refusal)) this.#store.options.log.error({}, refusal);
    this.#last = found;
    if (found.map && !this.#member) await this.#join(found.map);
    else if (found.map && found.isOtherBranch) await this.#member?.membership.switchTo(found.map);
    else if (found.map && found.map.id === this.#member?.membership.map.id)
      await this.#member.membership.adopt(found.map);
    return found;
  }

  async #join(map: ClusterMap): Promise<void> {
    const store = this.#store;
    const isFounder = map.founders.includes(storeTagOf(store.identity));
    await this.#becomeMember(
      blankRecord(store, map, this.#options.url, isFounder),
      memberAt(map, this.#options.url),
      true,
    );
    store.options.log.info({ members: map.members.length }, "Joined the cluster.");
    // At once, so that the others join too before any of them can be missed.
    for (const remote of this.#member?.remotes ?? []) void remote?.ping();
  }

  async #becomeMember(record: MemberRecord, member: number, isNew: boolean): Promise<void> {
    const { url, readQuorum } = this.#options;
    const [store, life] = [this.#store, this.#life];
    const membership = await Membership.start(store, record, { member, url }, life, isNew);
    const time = new ClusterTime(store.options.clock, {
      others: () => membership.inUse.filter((other) => other !== membership.self),
      newestStampMs: () => timeMsOf(store.stamps.highest),
    });
    store.time.source = time;
    const remoteOf = (index: number): Remote => {
      const greeter = {
        greet: () => membership.greet(index),
        hear: (greeting: Greeting) => (greeting.from === index ? membership.hear(greeting) : undefined),
        hearClock: (wallMs: number, sentAtMs: number) => time.hear(index, wallMs, sentAtMs),
      };
      // A host that may not write could not save what greetings would teach it.
      const remote = new Remote(
        membership.map.members[index].url,
        this.#options.link,
        store.options.clock,
        store.options.access === "read" ? GUEST : greeter,
      );
      if (this.#stopping.signal.aborted) remote.close();
      return remote;
    };
    const shared = {
      remoteOf,
      source: this.#source,
      suspects: this.suspects,
      readers: this.blobs.readers,
      stopping: this.#stopping.signal,
      hostReport: async () => {
        const report = await this.#report?.();
        return report && { ...report, troubles: [...report.troubles, ...(this.#directorySync?.troubles() ?? [])] };
      },
    };
    this.#member = new Member({ store, membership, time, life, readQuorum, ...shared });
  }

  async #serving(): Promise<Member> {
    if (this.#options.isServing) return this.#joined();
    throw new RefusedError(
      "This store is a member of a cluster, where only a majority may write or merge. Start the host, and use --server.",
    );
  }

  async #joined(): Promise<Member> {
    for (let round = 0; !this.#member && round < JOIN_ROUNDS_PER_REQUEST; round++) {
      const { refusals, silences } = await this.#introduce();
      if (this.#member || refusals.length + silences.length > 0) break;
      await this.#store.options.clock.sleep(JOIN_EVERY_MS / 2);
    }
    if (!this.#member) throw new BusyError(this.#whyNotJoined());
    return this.#member;
  }

  #whyNotJoined(): string {
    const { refusals, silences } = this.#last;
    if (this.#unplaced) return [...refusals, ...silences].join(" ");
    const what = this.#directorySync
      ? "This host has not joined yet, which takes etcd and, for a new cluster, three hosts."
      : "The cluster is not founded yet, which takes every member.";
    return [what, ...refusals, ...silences].join(" ");
  }

  /** Logs when a member goes or comes. */
  async #watch(remote: Remote | undefined): Promise<void> {
    if (!remote) return;
    const { log } = this.#store.options;
    await remote.ping();
    const now = remote.problem?.message;
    if (now === this.#logged.get(remote) || this.#stopping.signal.aborted) return;
    this.#logged.set(remote, now);
    if (now) log.warn({ member: remote.url }, now);
    else log.info({ member: remote.url }, "A member is back.");
  }
}
