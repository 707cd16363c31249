/**
 * Takes a host from its start to being a `Member`. A store that has been a member resumes from its saved record. A new host
 * gets the map from the directory or, with `--peers`, from the other hosts. A store that starts at a new URL first has to find
 * out which member it is (see `joining/addresses.ts`). After joining, the joiner keeps following the directory, or looks for
 * members whose address has changed.
 */

import { BusyError, RefusedError } from "../../engine/errors.ts";
import { storeTagOf } from "../../engine/identity.ts";
import { timeMsOf } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import { summaryOf } from "../../recovery/peers/source.ts";
import type { Loops } from "../background/loops.ts";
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
import { ignoredSiteOf } from "./status/site-causes.ts";
import type { Handlers, SourceCalls } from "./wire/calls.ts";
import type { Link } from "./wire/link.ts";
import { MemberBytes } from "./wire/member-bytes.ts";
import { GUEST, Remote } from "./wire/remote.ts";
import { sourceHandlers } from "./wire/source-calls.ts";

const JOIN_EVERY_MS = 250;
const WATCH_PAUSE_MS = 20;
/** A request to a cluster that is just being founded waits this many rounds of joining. */
const JOIN_ROUNDS_PER_REQUEST = 4;

export interface ClusterOptions extends MemberSettings {
  /** Set if the members come from a directory instead of from `peers`. */
  directory?: DirectorySettings;
  link: Link;
  readQuorum: number;
  /** False for a command on a stopped host, which calls the others and cannot be called. */
  isServing: boolean;
  /** Returns 32 random bits. */
  random(): number;
}

export class Joiner {
  /** Groups in which damage has shown, and that wait for a repair. */
  readonly suspects = new Set<number>();
  readonly readers = new Readers();
  readonly memberBytes = new MemberBytes();
  readonly directorySync?: DirectorySync;
  /** The peers, for calls that need no membership. */
  readonly strangers: Remote[];
  /** Answers the calls that only read, which any host may make. */
  readonly source: Handlers<keyof SourceCalls>;
  readonly addresses: AddressBook;
  /** Undefined until this host has joined. */
  member?: Member;
  /** Is called in the same step as each change of the member's `Standing`. */
  onStanding = (): void => {};
  readonly #store: Store;
  readonly #options: ClusterOptions;
  readonly #stopping = new AbortController();
  /** A random number that tells this run of the host from its earlier ones. */
  readonly #life: number;
  /** The record of a store that has come up at another URL, until it is known which member this host is. */
  #unplaced?: MemberRecord;
  #report?: () => Promise<HostReport>;
  #introducing?: Promise<Introductions>;
  #last: Introductions = { refusals: [], silences: [], isOutsider: false };

  constructor(store: Store, options: ClusterOptions) {
    const { url, peers, link, random } = options;
    const { clock } = store;
    this.#store = store;
    this.#options = options;
    this.#life = random();
    store.stamps.renew(this.#life);
    this.addresses = new AddressBook({
      ...options,
      clock,
      log: store.log,
      clusterId: () => (this.member?.membership ?? this.#unplaced)?.map.id,
    });
    this.directorySync = options.directory && new DirectorySync(store, url, options.directory, this.addresses.ask);
    this.strangers = peers.filter((peer) => peer !== url).map((peer) => new Remote(peer, link, clock, GUEST));
    this.source = sourceHandlers(store, {
      hello: () => this.hello(),
      summaryOf: (group) => this.member?.replica.summary(group) ?? { ...summaryOf(store, group), isFilled: false },
      suspect: (group) => this.suspects.add(group),
    });
  }

  get isStopping(): boolean {
    return this.#stopping.signal.aborted;
  }

  /** Whether the last introduction was refused by somebody, and not merely unanswered. */
  get isRefused(): boolean {
    return this.#last.refusals.length > 0;
  }

  /** Takes up the membership that the store has saved. Throws if the host's settings contradict it. */
  async resume(record: MemberRecord): Promise<void> {
    const { url, peers, directory, isServing } = this.#options;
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
    if (map.members[member].url === url) await this.#becomeMember(record, member, false);
    else this.#unplaced = record;
  }

  /** Keeps trying to join, and then follows the directory, or looks for members that have moved. */
  start(loops: Loops, report: () => Promise<HostReport>): void {
    this.#report = report;
    const directorySync = this.directorySync;
    if (directorySync) {
      loops.repeat(WATCH_PAUSE_MS, "follow the directory", () =>
        this.introduce().then(() => directorySync.changed(loops.signal)),
      );
      directorySync.start(loops, () => this.member);
    } else {
      loops.repeat(JOIN_EVERY_MS, "join the cluster", async () =>
        this.member ? this.addresses.findMoved(this.member.membership, this.member.remotes) : this.introduce(),
      );
    }
  }

  cancel(): void {
    this.#stopping.abort();
    for (const remote of [...(this.member?.remotes ?? []), ...this.strangers]) remote?.close();
    this.addresses.close();
  }

  async close(): Promise<void> {
    this.cancel();
    await this.#introducing?.catch(() => {});
    await this.directorySync?.close();
    await this.member?.close();
  }

  hello(): Hello {
    const membership = this.member?.membership;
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
      moved: membership?.held.filter((group) => !membership.isFilled(group) && !membership.mayHaveLost(group)),
    };
  }

  introduce(): Promise<Introductions> {
    this.#introducing ??= this.#introduceOnce().finally(() => {
      this.#introducing = undefined;
    });
    return this.#introducing;
  }

  async joined(): Promise<Member> {
    for (let round = 0; !this.member && round < JOIN_ROUNDS_PER_REQUEST; round++) {
      const { refusals, silences } = await this.introduce();
      if (this.member || refusals.length + silences.length > 0) break;
      await this.#store.clock.sleep(JOIN_EVERY_MS / 2);
    }
    if (!this.member) throw new BusyError(this.whyNotJoined());
    return this.member;
  }

  whyNotJoined(): string {
    const { refusals, silences } = this.#last;
    if (this.#unplaced) return [...refusals, ...silences].join(" ");
    const what = this.directorySync
      ? "This host has not joined yet, which takes etcd and, for a new cluster, three hosts."
      : "The cluster is not founded yet, which takes every member.";
    return [what, ...refusals, ...silences].join(" ");
  }

  /** Finds out which member a store at a new URL is, and becomes that member. If it cannot yet, it returns the reason. */
  async #place(record: MemberRecord): Promise<Introductions | undefined> {
    const { url, peers } = this.#options;
    const { map: stored, present = [] } = (await this.directorySync?.look()) ?? {};
    const map = stored?.id === record.map.id && follows(stored, record.map) ? stored : record.map;
    const others = await this.addresses.ask([...urlsOf(map), ...peers, ...present]);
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
    if (member === owner) this.#store.log.info({ before: record.url, url }, "This member has a new address.");
    if (member === owner && !this.directorySync) await this.member?.membership.readdress(member, url);
    return undefined;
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
      this.directorySync?.sync(this.hello(), this.member) ??
      introduce(this.hello(), this.strangers, newId));
    for (const refusal of found.refusals)
      if (!this.#last.refusals.includes(refusal)) this.#store.log.error({}, refusal);
    this.#last = found;
    if (found.map && !this.member) await this.#join(found.map);
    else if (found.map && found.isOtherBranch) await this.member?.membership.switchTo(found.map);
    else if (found.map && found.map.id === this.member?.membership.map.id)
      await this.member.membership.adopt(found.map);
    return found;
  }

  async #join(map: ClusterMap): Promise<void> {
    const store = this.#store;
    const member = memberAt(map, this.#options.url);
    // The directory has been restored since this host registered. The next round registers it again.
    if (member < 0) return;
    const isFounder = map.founders.includes(storeTagOf(store.identity));
    await this.#becomeMember(blankRecord(store, map, this.#options.url, isFounder), member, true);
    store.log.info({ members: map.members.length }, "Joined the cluster.");
    // Ping at once, so that the other hosts join too before any of them is found to be missing.
    for (const remote of this.member?.remotes ?? []) void remote?.ping();
  }

  async #becomeMember(record: MemberRecord, member: number, isNew: boolean): Promise<void> {
    const { url, readQuorum } = this.#options;
    const [store, life] = [this.#store, this.#life];
    const membership = await Membership.start(store, record, { member, url }, life, isNew);
    const ignoredSite = this.directorySync ? undefined : ignoredSiteOf(record.map.members[member], this.#options.site);
    if (ignoredSite) store.log.warn({}, `${ignoredSite.problem} ${ignoredSite.next}`);
    const time = new ClusterTime(store.clock, {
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
      // A read-only store sends no greetings, because it could not save what it would learn from the answers.
      const remote = new Remote(
        membership.map.members[index].url,
        this.#options.link,
        store.clock,
        store.access === "read" ? GUEST : greeter,
      );
      if (this.#stopping.signal.aborted) remote.close();
      return remote;
    };
    const shared = {
      remoteOf,
      link: this.#options.link,
      onStanding: () => this.onStanding(),
      source: this.source,
      suspects: this.suspects,
      readers: this.readers,
      memberBytes: this.memberBytes,
      stopping: this.#stopping.signal,
      hostReport: async () => {
        const report = await this.#report?.();
        const own = this.directorySync?.troubles() ?? (ignoredSite ? [ignoredSite] : []);
        return report && { ...report, troubles: [...report.troubles, ...own] };
      },
    };
    this.member = new Member({ store, membership, time, life, readQuorum, ...shared });
    this.onStanding();
  }
}
