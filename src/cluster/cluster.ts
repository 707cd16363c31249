import type { JobControl } from "../../engine/concurrency/pace.ts";
import { BusyError, InputError, RefusedError, UnreachableError } from "../../engine/errors.ts";
import { storeTagOf } from "../../engine/identity.ts";
import type { Store } from "../../engine/store.ts";
import type { Replicas } from "../../recovery/peer.ts";
import { summaryOf } from "../../recovery/source.ts";
import type { BlobSource } from "../blobs/blob-source.ts";
import { Readers } from "../blobs/large/readers.ts";
import type { Loops } from "../host/loops.ts";
import type { MergedGroup, MergeOrder, Topology } from "../host/topology.ts";
import { agreementOf, BRING_UP, type ClusterStatus, memberStatusOf, troublesAmong } from "./cluster-status.ts";
import { leadMerge } from "./led-merge.ts";
import { Member } from "./member.ts";
import type { ClusterMap } from "./membership/cluster-map.ts";
import { type Hello, helloOf, type MemberSettings } from "./membership/hello.ts";
import { type Introductions, introduce } from "./membership/joining.ts";
import { blankRecord, type MemberRecord } from "./membership/member-record.ts";
import { type Greeting, Membership } from "./membership/membership.ts";
import { mergeAnywhere } from "./merging.ts";
import { answerMessage, type Reception } from "./wire/answer.ts";
import type { Handlers, SourceCalls } from "./wire/calls.ts";
import type { Link } from "./wire/link.ts";
import { GUEST, Remote } from "./wire/remote.ts";
import { sourceHandlers } from "./wire/source-calls.ts";

const PING_EVERY_MS = 500;
const JOIN_EVERY_MS = 250;
const SAVE_EVERY_MS = 2000;
/** A request to a cluster that is just being founded waits this many rounds of joining. */
const JOIN_ROUNDS_A_REQUEST = 4;

export interface ClusterOptions extends MemberSettings {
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
  readonly #remotes: (Remote | undefined)[];
  /** For hellos, which need no membership. */
  readonly #strangers: Remote[];
  readonly #source: Handlers<keyof SourceCalls>;
  readonly #stopping = new AbortController();
  readonly #life: number;
  readonly #logged = new Map<Remote, string | undefined>();
  #member?: Member;
  #introducing?: Promise<Introductions>;
  #last: Introductions = { refusals: [], silences: [], isOutsider: false };

  private constructor(store: Store, options: ClusterOptions) {
    const { url, peers, link, random } = options;
    const { clock, access } = store.options;
    this.#store = store;
    this.#options = options;
    this.#life = random();
    store.stamps.renew(this.#life);
    this.#remotes = peers.map((peer, index) => {
      const greeter = {
        greet: () => this.#member?.membership.greet(index) ?? null,
        hear: (greeting: Greeting) => (greeting.from === index ? this.#member?.membership.hear(greeting) : undefined),
      };
      // A host that may not write could not save what greetings would teach it.
      return peer === url ? undefined : new Remote(peer, link, clock, access === "read" ? GUEST : greeter);
    });
    this.#strangers = peers.filter((peer) => peer !== url).map((peer) => new Remote(peer, link, clock, GUEST));
    this.#source = sourceHandlers(store, {
      hello: () => this.#hello(),
      summaryOf: (group) => this.#member?.replica.summary(group) ?? { ...summaryOf(store, group), isFilled: false },
      suspect: (group) => this.suspects.add(group),
    });
    const ready = (): Member | Promise<Member> => (options.isServing && this.#member) || this.#serving();
    this.blobs = {
      readers: new Readers(),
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
    const known = record?.map.members.map(({ url }) => url).join();
    if (record && known !== options.peers.join()) {
      throw new RefusedError(
        `The member lists disagree: this store belongs to the cluster of ${known}, and --peers is ${options.peers.join()}.`,
      );
    }
    if (record) await cluster.#becomeMember(record, false);
    return cluster;
  }

  /** Throws if the others show that this host has been set up wrongly. */
  async start(loops: Loops, repairRate: number | undefined): Promise<void> {
    const { groups } = this.#store.identity;
    loops.repeat(JOIN_EVERY_MS, "join the cluster", async () => this.#member ?? this.#introduce());
    for (const remote of this.#remotes) if (remote) loops.repeat(PING_EVERY_MS, "ping", () => this.#watch(remote));
    loops.repeat(Math.max(JOIN_EVERY_MS, groups), "catch up", async () =>
      this.#member?.levelling.round(repairRate, loops.jobs),
    );
    loops.repeat(SAVE_EVERY_MS, "save the cluster file", async () => {
      this.#member?.membership.checkMarks();
      await this.#member?.membership.saveIfChanged();
    });
    const { isOutsider, refusals } = await this.#introduce();
    if (isOutsider)
      throw new RefusedError(`This host cannot join its peers, and has changed no data. ${refusals.join(" ")}`);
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
    { isForced, isUnattended }: MergeOrder,
    control: JobControl,
  ): Promise<MergedGroup | undefined> {
    const member = await this.#serving();
    // The followers of a background merge notice it by themselves.
    return isUnattended
      ? leadMerge(member, group, { ...control, isForced })
      : mergeAnywhere(member, group, { ...control, isForced }, true);
  }

  async replicas(from?: string): Promise<Replicas> {
    const { peers, url, isServing } = this.#options;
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
    const remotes = peers.map((url, at) =>
      member ? this.#remotes[at] : this.#strangers.find((other) => other.url === url),
    );
    const summaries = member && isServing ? await member.levelling.survey(false) : undefined;
    const members = peers.map((url, at) =>
      memberStatusOf(url, member?.membership.map.members[at].zone ?? null, remotes[at], isServing),
    );
    const groups =
      member && summaries
        ? this.#store.groups.map(({ number }) => agreementOf(member.membership, number, summaries))
        : [];
    const refusals = members.flatMap(({ state, problem }) =>
      state === "refused" && problem
        ? [{ problem, next: "Give every member the same token, member list and shape." }]
        : [],
    );
    return {
      members,
      groups,
      troubles: member ? [...refusals, ...troublesAmong(groups)] : [{ problem: this.#whyNotJoined(), next: BRING_UP }],
    };
  }

  answer(message: Buffer): Promise<Buffer> {
    return answerMessage(message, (greeting) =>
      greeting ? this.#receive(greeting) : { handlers: this.#source, greet: () => null },
    );
  }

  cancel(): void {
    this.#stopping.abort();
    for (const remote of [...this.#remotes, ...this.#strangers]) remote?.close();
  }

  async close(): Promise<void> {
    this.cancel();
    await this.#introducing?.catch(() => {});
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
    const saving = membership.hear(greeting);
    if (saving !== undefined) await saving;
    return { handlers, greet: () => membership.greet(greeting.from) };
  }

  #hello(): Hello {
    return helloOf(this.#store, this.#options, this.#member?.membership.map ?? null);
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
    const found = await introduce(this.#hello(), this.#strangers, newId);
    for (const refusal of found.refusals)
      if (!this.#last.refusals.includes(refusal)) this.#store.options.log.error({}, refusal);
    this.#last = found;
    if (found.map && !this.#member) await this.#join(found.map);
    return found;
  }

  async #join(map: ClusterMap): Promise<void> {
    const store = this.#store;
    const isFounder = map.founders.includes(storeTagOf(store.identity));
    await this.#becomeMember(blankRecord(store, map, this.#options.url, isFounder), true);
    store.options.log.info({ members: map.members.length }, "Joined the cluster.");
    // At once, so that the others join too before any of them can be missed.
    for (const remote of this.#remotes) void remote?.ping();
  }

  async #becomeMember(record: MemberRecord, isNew: boolean): Promise<void> {
    const { url, readQuorum } = this.#options;
    const [store, life] = [this.#store, this.#life];
    const membership = await Membership.start(store, record, url, life, isNew);
    const shared = {
      remotes: this.#remotes,
      source: this.#source,
      suspects: this.suspects,
      readers: this.blobs.readers,
      stopping: this.#stopping.signal,
    };
    this.#member = new Member({ store, membership, life, readQuorum, ...shared });
  }

  async #serving(): Promise<Member> {
    if (this.#options.isServing) return this.#joined();
    throw new RefusedError(
      "This store is a member of a cluster, where only a majority may write or merge. Start the host, and use --server.",
    );
  }

  async #joined(): Promise<Member> {
    for (let round = 0; !this.#member && round < JOIN_ROUNDS_A_REQUEST; round++) {
      const { refusals, silences } = await this.#introduce();
      if (this.#member || refusals.length + silences.length > 0) break;
      await this.#store.options.clock.sleep(JOIN_EVERY_MS / 2);
    }
    if (!this.#member) throw new BusyError(this.#whyNotJoined());
    return this.#member;
  }

  #whyNotJoined(): string {
    const { refusals, silences } = this.#last;
    return ["The cluster is not founded yet, which takes every member.", ...refusals, ...silences].join(" ");
  }

  /** Logs when a member goes or comes. */
  async #watch(remote: Remote): Promise<void> {
    if (!this.#member) return;
    const { log } = this.#store.options;
    await remote.ping();
    const now = remote.problem?.message;
    if (now === this.#logged.get(remote) || this.#stopping.signal.aborted) return;
    this.#logged.set(remote, now);
    if (now) log.warn({ member: remote.url }, now);
    else log.info({ member: remote.url }, "A member is back.");
  }
}
