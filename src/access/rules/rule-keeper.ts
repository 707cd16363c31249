/**
 * Reads and changes a host's access rules, in the thread that has the store. The truth is one record, which is replicated like a
 * blob and changed by a conditional write. Each disk also has a copy of the newest edition that this host has seen, in the file
 * `access`. So a host that cannot read the record, even after a restart or the loss of a disk, still knows its keys and its Denies.
 */

import { Mutex } from "../../../engine/concurrency/mutex.ts";
import { decodeDocument, encodeDocument } from "../../../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../../../engine/disk/whole-file.ts";
import type { Drive } from "../../../engine/drives/drive.ts";
import { BusyError, DamageError, InputError, keepDamage, keepFailure, ReadOnlyError } from "../../../engine/errors.ts";
import { accessPath } from "../../../engine/file-names.ts";
import { ACCESS_RULES } from "../../../engine/needle/address.ts";
import { type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import type { Store } from "../../../engine/store.ts";
import type { BlobService } from "../../blobs/service/blob-service.ts";
import type { WriteCondition } from "../../blobs/service/blob-source.ts";
import { innerContent } from "../../blobs/service/inner-records.ts";
import type { RuleNews, RuleSource } from "./rule-book.ts";
import { type Edition, NO_RULES, type RuleChange, type StoredRules, withChange } from "./stored-rules.ts";

type StoreParts = Pick<Store, "access" | "clock" | "disk" | "drives" | "format" | "isMountReadOnly" | "stamps">;

const MOST_BYTES = 4 * 1024 * 1024;
const MOST_TRIES = 20;
const BACKOFF_MS = 10;

/** Another host has changed the rules between this one's read and its write. */
class Overtaken extends Error {}

export class RuleKeeper implements RuleSource {
  readonly #store: StoreParts;
  readonly #blobs: BlobService;
  readonly #formatOf: () => number;
  readonly #changing = new Mutex();
  readonly #saving = new Mutex();
  readonly #saved = new WeakMap<Drive, Stamp>();
  #known: Edition = { stamp: ZERO_STAMP, rules: NO_RULES };
  /** When the last successful read began. */
  #readMs = Number.NEGATIVE_INFINITY;

  /** `formatOf` gives the lowest format among the members. */
  constructor(store: StoreParts, blobs: BlobService, formatOf: () => number) {
    this.#store = store;
    this.#blobs = blobs;
    this.#formatOf = formatOf;
  }

  /** The newest edition that this host has seen. */
  get known(): Edition {
    return this.#known;
  }

  /** Takes the newest of the disks' copies. */
  async load(): Promise<void> {
    const { disk, drives, stamps } = this.#store;
    await drives.onEach(async (drive) => {
      const copy = await readWhole(disk, accessPath(drive.path), 2 * MOST_BYTES)
        .then((bytes) => decodeDocument<Edition>("access", bytes))
        .catch(keepDamage);
      if (copy instanceof DamageError) return;
      this.#saved.set(drive, copy.stamp);
      if (copy.stamp > this.#known.stamp) this.#known = copy;
    });
    // The record may have been lost with a disk, and its successor has to be newer than the copies.
    stamps.observe(this.#known.stamp);
  }

  async newsAfter({ stamp, mostAgeMs }: { stamp: Stamp; mostAgeMs: number }): Promise<RuleNews> {
    const { clock, format } = this.#store;
    const askedMs = clock.monotonicMs();
    if (mostAgeMs === 0 || askedMs - this.#readMs > mostAgeMs) {
      if (format > 1) await this.#read();
      this.#readMs = Math.max(this.#readMs, askedMs);
    }
    return { edition: this.#known.stamp > stamp ? this.#known : undefined, ageMs: Math.max(0, askedMs - this.#readMs) };
  }

  /** Reads the record, and brings every disk's copy up to date. A host calls it often enough that no request has to wait for the read. */
  async keep(): Promise<void> {
    await this.newsAfter({ stamp: this.#known.stamp, mostAgeMs: 0 }).catch(keepFailure);
    await this.#save();
  }

  change(change: RuleChange): Promise<boolean> {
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

  async #tryChange(change: RuleChange): Promise<boolean> {
    if (this.#store.isMountReadOnly) throw new ReadOnlyError();
    const stored = await this.#read().catch(keepDamage);
    const before = this.#known.rules;
    const after = withChange(before, change);
    const hasEffect = !Bun.deepEquals(before, after);
    // A change without effect is written all the same. What was read may come from a failed write, which no majority has.
    if (!hasEffect && this.#known.stamp === ZERO_STAMP) return false;
    if (this.#formatOf() < 2)
      throw new InputError(
        "Keys, policies and quotas need format 2, because older releases would ignore them. Run hayloft upgrade.",
      );
    const body = encodeDocument("access", after);
    if (body.length > MOST_BYTES)
      throw new InputError("The keys and the policies together may take at most 4 MiB. Delete some first.");
    const isUnchanged: WriteCondition = (current) => {
      if (current?.summary.stamp !== stored) throw new Overtaken();
    };
    const write = { address: this.#blobs.addressOf(ACCESS_RULES), content: innerContent(body) };
    await this.#blobs.write([write], stored instanceof DamageError ? undefined : isUnchanged);
    // If the record cannot be read back, no thread may be told that what this host knows is recent.
    this.#readMs = Number.NEGATIVE_INFINITY;
    await this.keep();
    return hasEffect;
  }

  /** Takes the record in if it is newer, and returns its stamp. */
  async #read(): Promise<Stamp | undefined> {
    const address = this.#blobs.addressOf(ACCESS_RULES);
    const stamp = (await this.#blobs.read(address, "none"))?.head.summary.stamp;
    if (stamp === undefined || stamp <= this.#known.stamp) return stamp;
    const found = await this.#blobs.read(address, "all");
    const own = found?.head.summary.stamp;
    if (found && own && own > this.#known.stamp)
      this.#known = { stamp: own, rules: decodeDocument<StoredRules>("access", found.body) };
    return own;
  }

  #save(): Promise<void> {
    const { access, disk, drives } = this.#store;
    return this.#saving.run(async () => {
      const known = this.#known;
      if (access === "read" || known.stamp === ZERO_STAMP) return;
      await drives.onEach(async (drive) => {
        if (this.#saved.get(drive) === known.stamp) return;
        await replaceWhole(disk, accessPath(drive.path), encodeDocument("access", known));
        this.#saved.set(drive, known.stamp);
      });
    });
  }
}
