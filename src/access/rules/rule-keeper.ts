/**
 * Reads and changes a host's access rules, in the thread that has the store. The truth is one record, which is replicated like a
 * blob and changed by a conditional write. Each disk also has a copy of the newest edition that this host has seen, in the file
 * `access`. So a host that cannot read the record, even after a restart or the loss of a disk, still knows its keys and its Denies.
 * A record that has been lost is written again from that copy.
 */

import { Mutex } from "../../../engine/concurrency/mutex.ts";
import { decodeDocument, encodeDocument } from "../../../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../../../engine/disk/whole-file.ts";
import type { Drive } from "../../../engine/drives/drive.ts";
import {
  BusyError,
  catchDamage,
  DamageError,
  DiskError,
  InputError,
  keepDamage,
  keepFailure,
  ReadOnlyError,
  StoreError,
} from "../../../engine/errors.ts";
import { accessPath } from "../../../engine/file-names.ts";
import { ACCESS_RULES } from "../../../engine/needle/address.ts";
import { type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import type { Store } from "../../../engine/store.ts";
import type { Trouble } from "../../background/trouble.ts";
import type { BlobService } from "../../blobs/service/blob-service.ts";
import type { WriteCondition } from "../../blobs/service/blob-source.ts";
import { innerContent } from "../../blobs/service/inner-records.ts";
import type { RuleNews, RuleSource } from "./rule-book.ts";
import { type Edition, NO_RULES, type RuleChange, type StoredRules, withChange } from "./stored-rules.ts";

type StoreParts = Pick<Store, "access" | "clock" | "disk" | "drives" | "format" | "isMountReadOnly" | "stamps">;

interface TopologyParts {
  /** The lowest format among the members. */
  readonly format: number;
  readonly formatReached?: number;
  readonly hasReplicas: boolean;
}

/** Stands in while the copies are damaged. Any real edition is newer. */
const LOST: Edition = { stamp: `${ZERO_STAMP.slice(1)}1`, rules: { ...NO_RULES, areLost: true } };

const MOST_BYTES = 4 * 1024 * 1024;
const MOST_TRIES = 20;
const BACKOFF_MS = 10;

/** Another host has changed the rules between this one's read and its write. */
class Overtaken extends Error {}

export class RuleKeeper implements RuleSource {
  readonly #store: StoreParts;
  readonly #blobs: BlobService;
  readonly #topology: TopologyParts;
  readonly #changing = new Mutex();
  readonly #saving = new Mutex();
  readonly #saved = new WeakMap<Drive, Stamp>();
  #known: Edition = { stamp: ZERO_STAMP, rules: NO_RULES };
  /** When the last successful read began. */
  #readMs = Number.NEGATIVE_INFINITY;

  constructor(store: StoreParts, blobs: BlobService, topology: TopologyParts) {
    this.#store = store;
    this.#blobs = blobs;
    this.#topology = topology;
  }

  /** The newest edition that this host has seen. */
  get known(): Edition {
    return this.#known;
  }

  get troubles(): Trouble[] {
    const problem = "The keys, policies and quotas are lost. Stored keys are refused, and nothing is public.";
    return this.#known === LOST
      ? [
          {
            problem,
            next: "Run hayloft recover. If that does not bring them back, create them again.",
            severity: "failing",
          },
        ]
      : [];
  }

  /** Takes the newest of the disks' copies. */
  async load(): Promise<void> {
    const { disk, drives, stamps } = this.#store;
    await drives.onEach(async (drive) => {
      const bytes = await readWhole(disk, accessPath(drive.path), 2 * MOST_BYTES).catch(keepDamage);
      if (bytes instanceof DamageError) return;
      const decoded = catchDamage(() => decodeDocument<Edition>("access", bytes));
      const copy = decoded instanceof DamageError ? LOST : decoded;
      this.#saved.set(drive, copy.stamp);
      if (copy.stamp > this.#known.stamp) this.#known = copy;
    });
    // The record may have been lost with a disk, and its successor has to be newer than the copies.
    stamps.observe(this.#known.stamp);
  }

  async newsAfter({ stamp, mostAgeMs }: { stamp: Stamp; mostAgeMs: number }): Promise<RuleNews> {
    const askedMs = this.#store.clock.monotonicMs();
    if (mostAgeMs === 0 || askedMs - this.#readMs > mostAgeMs) await this.#read();
    return { edition: this.#known.stamp > stamp ? this.#known : undefined, ageMs: Math.max(0, askedMs - this.#readMs) };
  }

  /** Reads the record, and brings every disk's copy up to date. A host calls it often enough that no request has to wait for the read. */
  async keep(): Promise<void> {
    const { stamp } = this.#known;
    const stored = await this.#read().catch(keepFailure);
    // In a cluster, a record that is older or damaged may only be another host's change on its way, or a repair's business.
    const isLost = this.#topology.hasReplicas
      ? stored === undefined
      : stored instanceof DamageError || (!(stored instanceof StoreError) && (stored ?? "") < stamp);
    if (isLost && stamp > LOST.stamp && this.#store.access !== "read") await this.change(undefined).catch(keepFailure);
    await this.#save();
  }

  /** Without a change, it writes the record again as this host knows it. */
  change(change: RuleChange | undefined): Promise<boolean> {
    return this.#changing.run(async () => {
      for (let tries = 1; tries <= MOST_TRIES; tries++) {
        try {
          return await this.#tryChange(change);
        } catch (error) {
          if (!(error instanceof Overtaken)) throw error;
          await this.#store.clock.sleep(BACKOFF_MS * tries);
        }
      }
      throw new BusyError("Other hosts keep changing the keys and policies.");
    });
  }

  async #tryChange(change: RuleChange | undefined): Promise<boolean> {
    if (this.#store.isMountReadOnly) throw new ReadOnlyError();
    const isDiskLost = (error: unknown): boolean =>
      !this.#topology.hasReplicas && error instanceof DiskError && error.code === "ENODEV";
    const stored = await this.#read().catch((error) => (isDiskLost(error) ? (error as DiskError) : keepDamage(error)));
    const before = this.#known.rules;
    const after = change ? withChange(before, change) : before;
    const hasEffect = !Bun.deepEquals(before, after);
    // A change without effect is written all the same. What was read may come from a failed write, which no majority has.
    if (!hasEffect && this.#known.stamp === ZERO_STAMP) return false;
    if (this.#topology.format < 2)
      throw new InputError(
        "Keys, policies and quotas need format 2, because older releases would ignore them. Run hayloft upgrade.",
      );
    const body = encodeDocument("access", after);
    if (body.length > MOST_BYTES)
      throw new InputError("The keys and the policies together may take at most 4 MiB. Delete some first.");
    if (stored instanceof DiskError) {
      // The record's disk is away. The other disks' copies carry the change, and the record is written from them later.
      const edition = { stamp: this.#store.stamps.next(), rules: after };
      await this.#save(edition);
      this.#known = edition;
      return hasEffect;
    }
    const isUnchanged: WriteCondition = (current) => {
      if (current?.summary.stamp !== stored) throw new Overtaken();
    };
    const write = { address: this.#blobs.addressOf(ACCESS_RULES), content: innerContent(body) };
    await this.#blobs.write([write], stored instanceof DamageError ? undefined : isUnchanged);
    // If the record cannot be read back, no thread may be told that what this host knows is recent.
    this.#readMs = Number.NEGATIVE_INFINITY;
    // The change has been made, so a disk that has no room for its copy must not make it look refused.
    await this.#read()
      .then(() => this.#save())
      .catch(keepFailure);
    return hasEffect;
  }

  /** Takes the record in if it is newer, and returns its stamp. */
  async #read(): Promise<Stamp | undefined> {
    const askedMs = this.#store.clock.monotonicMs();
    // A member that is restored from before the upgrade has format 1, and the cluster's rules hold for it all the same.
    const mayExist = Math.max(this.#store.format, this.#topology.formatReached ?? 1) > 1;
    const stamp = mayExist ? await this.#readRecord() : undefined;
    this.#readMs = Math.max(this.#readMs, askedMs);
    return stamp;
  }

  async #readRecord(): Promise<Stamp | undefined> {
    const address = this.#blobs.addressOf(ACCESS_RULES);
    const stamp = (await this.#blobs.read(address, "none"))?.head.summary.stamp;
    if (stamp === undefined || stamp <= this.#known.stamp) return stamp;
    const found = await this.#blobs.read(address, "all");
    const own = found?.head.summary.stamp;
    if (found && own && own > this.#known.stamp)
      this.#known = { stamp: own, rules: decodeDocument<StoredRules>("access", found.body) };
    return own;
  }

  #save(edition?: Edition): Promise<void> {
    const { access, disk, drives } = this.#store;
    return this.#saving.run(async () => {
      const known = edition ?? this.#known;
      if (access === "read" || known.stamp <= LOST.stamp) return;
      await drives.onEach(async (drive) => {
        if ((this.#saved.get(drive) ?? "") >= known.stamp) return;
        await replaceWhole(disk, accessPath(drive.path), encodeDocument("access", known));
        this.#saved.set(drive, known.stamp);
      });
    });
  }
}
