/**
 * Keeps track of a store's disks: which of them are in use, and which one is each group's home. A disk whose errors show that
 * it is broken goes out of use until the next start, and the other disks keep serving. Changes to the roster are saved in the
 * `store` file of every disk in use, so the loss of one disk does not lose the roster.
 */
import { Mutex } from "../concurrency/mutex.ts";
import { settleAll } from "../concurrency/settle.ts";
import { crc32 } from "../disk/checksums.ts";
import type { Disk } from "../disk/disk.ts";
import { ensureDirectory, readWhole, replaceWhole } from "../disk/whole-file.ts";
import { DamageError, DiskError, keepDamage } from "../errors.ts";
import { groupsDir, hashDir, identityPath, isTemporary } from "../file-names.ts";
import { encodeIdentity, type Identity, MAX_IDENTITY_BYTES } from "../identity.ts";
import type { Log } from "../log.ts";
import { Drive } from "./drive.ts";
import type { FoundDrives } from "./find-drives.ts";
import { bySurplus, nextMove, type Roster, setHome } from "./roster.ts";

/** The error codes that mean that the disk is gone or broken, rather than full or short of some resource. */
const DISK_IS_LOST = new Set([
  "EIO",
  "EROFS",
  "ENOENT",
  "ENOTDIR",
  "ENODEV",
  "ENXIO",
  "EUCLEAN",
  "ENOTCONN",
  "ESTALE",
  "EACCES",
]);

export class DriveSet {
  /** Every disk of the store, including those that are missing or have failed. */
  all: Drive[];
  readonly roster: Roster;
  /** Empty directories that are not used, since a disk is missing and one of them may be its mount point. */
  readonly unused: string[];
  readonly #disk: Disk;
  readonly #log: Log;
  readonly #identity: Identity;
  readonly #saving = new Mutex();
  #homes: Drive[] = [];

  constructor(disk: Disk, log: Log, { identity, roster, present, empty, failures }: FoundDrives) {
    this.#disk = disk;
    this.#log = log;
    this.#identity = identity;
    this.roster = roster;
    this.unused = [...empty];
    this.all = roster.disks.filter(({ isForgotten }) => !isForgotten).map(({ id, path }) => new Drive(id, path));
    for (const drive of this.all.filter(({ id }) => !present.has(id))) {
      const cause = failures.get(drive.path);
      drive.failure = cause
        ? `has failed: ${cause.replace(/\.$/, "")}`
        : `is missing${empty.includes(drive.path) ? ": the directory is empty" : ""}`;
    }
    this.#applyRoster();
  }

  get live(): Drive[] {
    return this.all.filter(({ failure }) => failure === undefined);
  }

  /** Like `live`, but throws if there is none. Even the last disk goes out of use if a move to it cannot be recorded. */
  requireLive(): Drive[] {
    const { live } = this;
    if (live.length === 0) throw new DiskError("ENODEV", "All of this host's disks are out of use.");
    return live;
  }

  homeOf(group: number): Drive {
    return this.#homes[group];
  }

  groupsOn(drive: Drive): number[] {
    return [...this.#homes.keys()].filter((group) => this.#homes[group] === drive);
  }

  /**
   * Takes the drive out of use if the error shows that it is broken and another drive is still in use. Otherwise it rethrows
   * the error, unless that is a disk error or damage on a drive that is out of use already.
   */
  blame(drive: Drive, error: unknown): void {
    if (drive.failure !== undefined && (error instanceof DiskError || error instanceof DamageError)) return;
    if (!(error instanceof DiskError && DISK_IS_LOST.has(error.code)) || this.live.length < 2) throw error;
    drive.failure = `has failed: ${error.message.replace(/\.$/, "")}`;
    this.#log.error(
      { disk: drive.path, cause: error.message },
      "A disk has failed, and is out of use until the next start.",
    );
  }

  /** Runs the action on all drives in use, concurrently. A drive that turns out to be broken is taken out of use. */
  async onEach(action: (drive: Drive) => Promise<unknown>): Promise<void> {
    await settleAll(this.live.map((drive) => action(drive).catch((error) => this.blame(drive, error))));
  }

  async measure(drive: Drive): Promise<void> {
    Object.assign(drive, await this.#disk.spaceOf(drive.path));
  }

  /** Prepares the data directories for writing. With `mayAdd`, it adds the empty ones as new disks. */
  async prepare(isNew: boolean, mayAdd: boolean): Promise<void> {
    // A full disk must still start and serve.
    const save = (): Promise<void> =>
      this.save().catch((error) => {
        if (isNew || !(error instanceof DiskError && error.isFull)) throw error;
      });
    await save();
    for (const path of mayAdd && this.live.length === this.all.length ? this.unused.splice(0) : []) {
      const drive = new Drive(
        crc32(Buffer.from(`${this.#identity.storeId} ${this.roster.disks.length} ${path}`)) || 1,
        path,
      );
      this.roster.disks.push({ id: drive.id, path, isForgotten: false });
      // Save on the new disk first. Otherwise, after a crash, the other disks would list a disk that seems to be missing.
      await this.#saveOn(drive);
      this.all.push(drive);
      await save();
      if (!isNew) this.#log.info({ disk: path }, "A disk has been added.");
    }
    await this.onEach(async (drive) => {
      await ensureDirectory(this.#disk, hashDir(drive.path));
      await ensureDirectory(this.#disk, groupsDir(drive.path));
      for (const name of (await this.#disk.list(hashDir(drive.path))).filter(isTemporary))
        await this.#disk.remove(`${hashDir(drive.path)}/${name}`);
      await this.measure(drive);
    });
    if (isNew) await this.#spread();
  }

  /** The drive in use that is furthest below its share of the groups. */
  neediest(): Drive {
    return bySurplus(this.roster.homes, this.requireLive())[0].disk;
  }

  /**
   * Records a group's new home. The old home is written first, so whenever that disk is present, it has the last word on where
   * the group has gone. `onSaved` is called in the same turn of the event loop in which `homeOf` changes.
   */
  async rehome(group: number, to: Drive, onSaved: () => void): Promise<void> {
    const from = this.homeOf(group);
    await this.#saving.run(async () => {
      setHome(this.roster, group, to.id);
      // A full disk records nothing. But once the change may be on a disk, there is no way back, and a disk that lacks it must not be used.
      const first = from.failure === undefined ? from : to;
      for (const drive of new Set([from, to, ...this.all])) {
        if (drive.failure !== undefined) continue;
        await this.#saveOn(drive).catch((error) => {
          if (!(error instanceof DiskError)) throw error;
          if (drive === first && error.isFull) {
            setHome(this.roster, group, from.id);
            throw error;
          }
          if (drive === from || drive === to)
            to.failure ??= `is out of use, as a move to it could not be recorded: ${error.message.replace(/\.$/, "")}`;
        });
      }
    });
    this.#homes[group] = to;
    onSaved();
  }

  /** Removes a drive from the store for good. The drive must have no groups left. */
  async forget(drive: Drive): Promise<void> {
    for (const entry of this.roster.disks) entry.isForgotten ||= entry.id === drive.id;
    await this.save();
    this.all = this.all.filter((other) => other !== drive);
  }

  /** Rewrites each disk's `store` file if it is damaged or out of date. */
  save(): Promise<void> {
    return this.#saving.run(() => this.onEach((drive) => this.#saveOn(drive)));
  }

  async #saveOn({ id, path }: Drive): Promise<void> {
    const bytes = encodeIdentity(this.#identity, id, this.roster);
    const stored = await readWhole(this.#disk, identityPath(path), MAX_IDENTITY_BYTES).catch(keepDamage);
    if (stored instanceof DamageError || !stored.equals(bytes))
      await replaceWhole(this.#disk, identityPath(path), bytes);
  }

  /** Spreads a new store's groups over its disks. Only the roster changes, because there is no data to copy yet. */
  async #spread(): Promise<void> {
    const { roster } = this;
    for (let move = nextMove(roster.homes, this.live); move; move = nextMove(roster.homes, this.live))
      setHome(roster, roster.homes.lastIndexOf(move.from.id), move.to.id);
    this.#applyRoster();
    await this.save();
  }

  #applyRoster(): void {
    this.#homes = this.roster.homes.map((home) => this.all.find(({ id }) => id === home) as Drive);
  }
}
