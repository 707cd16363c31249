/**
 * Keeps a host in step with the directory. The host registers itself in the map, renews its lease, and restores the map from
 * its own copy if the directory has lost it or has an older one. The host that holds Pitchfork's lease also probes the
 * members, and writes failures and moves into the map. Every change is a compare-and-swap, so two hosts that both believe that
 * they hold the lease cannot overwrite each other.
 */

import { STALLED_MS } from "../../../engine/drives/disk-watch.ts";
import { BusyError, keepFailure, RefusedError, StoreError } from "../../../engine/errors.ts";
import type { Log } from "../../../engine/log.ts";
import type { Store } from "../../../engine/store.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import type { Loops } from "../../background/loops.ts";
import type { Trouble } from "../../background/trouble.ts";
import { type HelloAsker, isStillThere } from "../joining/addresses.ts";
import type { Introductions } from "../joining/introductions.ts";
import type { ClusterMap } from "../map/cluster-map.ts";
import { follows, isStaying, sharedMembersOf } from "../map/cluster-map.ts";
import { Sites } from "../map/sites.ts";
import type { Hello } from "../membership/hello.ts";
import type { Node } from "../node/node.ts";
import type { DirectoryStatus } from "../status/cluster-status.ts";
import { advanceMoves } from "./advance-moves.ts";
import { changeMap, type Directory, type StoredMap } from "./directory.ts";
import { prevailing } from "./forks.ts";
import { edited, registered } from "./map-changes.ts";
import { Pitchfork } from "./pitchfork.ts";

type StoreParts = Pick<Store, "clock" | "drives" | "log" | "watch">;

const ATTEND_EVERY_MS = 1000;
const PROBE_EVERY_MS = 1000;
const STEER_EVERY_MS = 200;
/** Keeps a sum of fractions that is exactly one half from passing for more. */
const ROUNDING = 1e-9;
export const NO_CLUSTER =
  "etcd holds no cluster under this prefix. For a new cluster, run hayloft cluster init first. If etcd has lost its data, start a member that has its own, which puts the map back.";

const FORKED =
  "The map in etcd and this host's have grown apart, as when etcd is restored and then changed. The members settle that by themselves once enough of them are up.";

export interface DirectorySettings {
  directory: Directory;
  /** The capacity to register. The default is the total size of the host's disks. */
  capacityBytes?: number;
  evacuateAfterMs: number;
}

export class DirectorySync {
  /** Why the directory did not answer the last time, if it did not. */
  problem?: StoreError;
  /** The host that runs Pitchfork, as far as is known. */
  holder?: string;
  /** Why the directory refuses changes, although it answers. */
  #alarm?: string;
  readonly #store: StoreParts;
  readonly #url: string;
  readonly #settings: DirectorySettings;
  readonly #ask: HelloAsker;
  #stored?: StoredMap;
  #pitchfork?: Pitchfork;

  constructor(store: StoreParts, url: string, settings: DirectorySettings, ask: HelloAsker) {
    this.#ask = ask;
    this.#store = store;
    this.#url = url;
    this.#settings = settings;
  }

  /** Returns the directory's map, if it can be read, and the URLs of the hosts that are running. */
  async look(): Promise<{ map?: ClusterMap; present: string[] }> {
    const { directory } = this.#settings;
    const found = await Promise.all([directory.read(), directory.present("hosts")]).catch(keepFailure);
    return found instanceof StoreError ? { present: [] } : { map: found[0].map, present: found[1] };
  }

  /** Registers this host, and returns the map. If the directory has no map or an older one, it gets this host's. */
  async sync(hello: Hello, node: Node | undefined): Promise<Introductions> {
    const { directory, capacityBytes = this.#store.drives.live.reduce((sum, drive) => sum + drive.capacityBytes, 0) } =
      this.#settings;
    const own = hello.map;
    let branch: ClusterMap | undefined;
    const outcome = await changeMap(directory, async (stored) => {
      const map = own ? await this.#choose(hello, own, stored) : stored;
      if (!map) throw new RefusedError(NO_CLUSTER);
      branch = own && !follows(map, own) ? map : undefined;
      const member =
        own && hello.member !== undefined && hello.member < sharedMembersOf(own, map) ? hello.member : undefined;
      const isMoving = member !== undefined && map.members[member].url !== hello.url;
      if (isMoving && (await isStillThere(map, member, this.#ask)))
        throw new RefusedError(`A copy of this store is running at ${map.members[member].url}. Stop one of the two.`);
      // A host that hears too few others may have an old map, and would fork it. A new size, zone or site can wait.
      const mayEdit = member === undefined || isMoving || (node !== undefined && hearsMajority(node));
      const next = registered(map, { ...hello, member }, capacityBytes);
      return (mayEdit ? next : undefined) ?? (map === stored ? undefined : map);
    }).catch(keepFailure);
    this.#note(outcome instanceof StoreError ? outcome : undefined);
    this.#stored = outcome instanceof StoreError ? undefined : outcome;
    if (outcome instanceof RefusedError) return { refusals: [outcome.message], silences: [], isOutsider: !own };
    if (outcome instanceof StoreError) return { refusals: [], silences: [outcome.message], isOutsider: false };
    const isOtherBranch = branch !== undefined && outcome.map !== undefined && follows(outcome.map, branch);
    if (isOtherBranch) this.#pitchfork = undefined;
    return {
      map: outcome.map?.replicas.length ? outcome.map : undefined,
      isOtherBranch,
      refusals: [],
      silences: [],
      isOutsider: false,
    };
  }

  status(epoch: number): DirectoryStatus {
    const problem = this.#alarm ?? this.problem?.message;
    return { epoch, reachable: !this.problem, writable: !problem, pitchfork: this.holder ?? null, problem };
  }

  troubles(): Trouble[] {
    const effect = "No failed host is replaced meanwhile, and no group moves.";
    if (this.#alarm)
      return [
        { problem: `${this.#alarm} ${effect}`, next: "Compact and defragment etcd, then run etcdctl alarm disarm." },
      ];
    if (this.problem?.message === FORKED)
      return [
        {
          problem: FORKED,
          next: "Bring every member up. If it stays, stop this host, remove its cluster file, and start it.",
        },
      ];
    return this.problem
      ? [{ problem: `${this.problem.message} ${effect}`, next: "Check the --etcd flags, and etcd itself." }]
      : [];
  }

  /** Returns when it is worth calling `sync` again. */
  changed(signal: AbortSignal): Promise<void> {
    return this.#stored
      ? this.#settings.directory.watch(this.#stored, signal)
      : this.#store.clock.sleep(ATTEND_EVERY_MS / 2);
  }

  start(loops: Loops, nodeNow: () => Node | undefined): void {
    const { directory, evacuateAfterMs } = this.#settings;
    loops.repeat(ATTEND_EVERY_MS, "keep the lease", async () => {
      const node = nodeNow();
      const mayLead =
        node?.membership.inUse.includes(node.membership.self) === true &&
        this.problem?.message !== FORKED &&
        this.#store.watch.waitedMs < STALLED_MS &&
        hearsMajority(node);
      // A host that the directory has refused must not steer the cluster that is there.
      const holder =
        this.problem instanceof RefusedError
          ? undefined
          : await directory.attend("hosts", this.#url, mayLead).catch(keepFailure);
      const alarm = await directory.alarm?.().catch(keepFailure);
      this.#alarm = alarm instanceof StoreError ? undefined : alarm;
      // Under an alarm the directory grants no lease, and that is no second problem.
      if (holder instanceof StoreError && !this.#alarm) this.#note(holder);
      this.holder = holder instanceof StoreError ? undefined : holder;
      if (this.holder !== this.#url) this.#pitchfork = undefined;
      else this.#pitchfork ??= new Pitchfork(this.#store.clock, evacuateAfterMs);
    });
    const asHolder = (act: (node: Node, pitchfork: Pitchfork) => Promise<unknown>) => async (): Promise<unknown> => {
      const node = nodeNow();
      return node && this.#pitchfork && act(node, this.#pitchfork);
    };
    loops.repeat(PROBE_EVERY_MS, "probe the members", asHolder(probe));
    loops.repeat(
      STEER_EVERY_MS,
      "change the cluster's map",
      asHolder((node, pitchfork) => this.#steer(node, pitchfork)),
    );
  }

  async close(): Promise<void> {
    if (!this.problem) await this.#settings.directory.leave().catch(keepFailure);
  }

  /** Chooses between this host's map and the directory's. Throws if they have forked and neither is known to prevail yet. */
  async #choose(hello: Hello, own: ClusterMap, stored: ClusterMap | undefined): Promise<ClusterMap> {
    if (!stored || (stored.replicas.length === 0 && stored.id !== own.id)) return own;
    if (stored.id !== own.id)
      throw new RefusedError("etcd holds another cluster under this prefix. Check --etcd-prefix.");
    if (follows(stored, own)) return stored;
    if (follows(own, stored)) return own;
    const urls = [...own.members, ...stored.members].flatMap(({ url, role }) => (role === "removed" ? [] : [url]));
    const others = await this.#ask([...urls, ...(await this.#settings.directory.present("hosts"))]);
    const winner = prevailing(own, stored, [hello, ...others]);
    if (!winner) throw new BusyError(FORKED);
    const fields = { epoch: winner.epoch, own: winner === own };
    this.#store.log.warn(fields, "The cluster's map had forked. This host goes on with the branch that prevails.");
    return winner;
  }

  async #steer({ membership, members }: Node, pitchfork: Pitchfork): Promise<void> {
    const { map } = membership;
    const ready = new Set<number>();
    await Promise.all(
      Array.from(new Set(map.moves.map(({ to }) => to)), async (member) => {
        const answer = await members[member].call("arrivals", {}).catch(keepFailure);
        for (const { group, epoch } of answer instanceof StoreError ? [] : answer.ready)
          if (map.moves.some((move) => move.group === group && move.to === member && move.epoch === epoch))
            ready.add(group);
      }),
    );
    const next = edited(map, (draft) => {
      pitchfork.judge(draft);
      advanceMoves(draft, {
        healthOf: (member) => pitchfork.healthOf(member),
        isReady: ({ group }) => ready.has(group),
      });
    });
    if (!next) return;
    const { directory } = this.#settings;
    const stored = await directory.read();
    // The probes and answers are valid only for the map under which they were gathered.
    if (
      stored.map?.id !== map.id ||
      stored.map.epoch !== map.epoch ||
      !follows(stored.map, map) ||
      !(await directory.swap(stored, next))
    )
      return;
    logFaults(this.#store.log, map, next);
    await membership.adopt(next);
  }

  #note(problem: StoreError | undefined): void {
    const { log } = this.#store;
    if (problem && !this.problem)
      log.warn({ cause: problem.message }, "The directory does not answer. Changes of membership wait for it.");
    if (!problem && this.problem) log.info({}, "The directory answers again.");
    this.problem = problem;
  }
}

/**
 * Whether a majority of the staying members answer this host. If they had a newer map, their answers would have brought it. Of three
 * or more sites, each has the same weight, so that the cluster can do without its largest.
 */
function hearsMajority(node: Node): boolean {
  const { map, self } = node.membership;
  const sites = new Sites(map);
  const staying = [...map.members.keys()].filter((member) => isStaying(map.members[member]));
  const parts = sites.perGroup < REPLICAS ? [staying] : sites.names.map((site) => sites.stayingIn(site));
  const isHeard = (member: number): boolean =>
    member === self || (node.membership.hasHeard(member) && node.isUp(member));
  const heard = parts.reduce((sum, part) => sum + part.filter(isHeard).length / part.length, 0);
  return 2 * heard > parts.length + ROUNDING;
}

function probe({ membership, members }: Node, pitchfork: Pitchfork): Promise<unknown> {
  const { epoch } = membership.map;
  return Promise.all(
    membership.inUse.map(async (member) => {
      const health = await members[member].call("health", {}).catch(keepFailure);
      pitchfork.note(
        member,
        health instanceof StoreError ? { problem: health.message, hasRoom: false } : health,
        epoch,
      );
    }),
  );
}

function logFaults(log: Log, before: ClusterMap, after: ClusterMap): void {
  for (const [member, { url, fault }] of after.members.entries()) {
    const was = before.members[member].fault;
    if (fault && !was) log.warn({ member: url, cause: fault.reason }, "Pitchfork has marked a host read-only.");
    if (fault?.isEvacuating && !was?.isEvacuating)
      log.warn({ member: url }, "Pitchfork is having a host's groups copied elsewhere.");
    if (was && !fault) log.info({ member: url }, "Pitchfork has found a host well again.");
  }
}
