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

/** These say that the disk itself is gone or broken, and not that it is full or that the process is short of something. */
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

/** A store's disks. */
export class DriveSet {
  /** With those that are missing or have failed. */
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

  homeOf(group: number): Drive {
    return this.#homes[group];
  }

  groupsOn(drive: Drive): number[] {
    return [...this.#homes.keys()].filter((group) => this.#homes[group] === drive);
  }

  /** Takes the drive out of use if the error is its own and there is another. Any other error is thrown on. */
  blame(drive: Drive, error: unknown): void {
    if (drive.failure !== undefined && (error instanceof DiskError || error instanceof DamageError)) return;
    if (!(error instanceof DiskError && DISK_IS_LOST.has(error.code)) || this.live.length < 2) throw error;
    drive.failure = `has failed: ${error.message.replace(/\.$/, "")}`;
    this.#log.error(
      { disk: drive.path, cause: error.message },
      "A disk has failed, and is out of use until the next start.",
    );
  }

  /** Runs the action on every drive in use at once. One that turns out to be broken is left out. */
  async onEach(action: (drive: Drive) => Promise<unknown>): Promise<void> {
    await settleAll(this.live.map((drive) => action(drive).catch((error) => this.blame(drive, error))));
  }

  async measure(drive: Drive): Promise<void> {
    Object.assign(drive, await this.#disk.spaceOf(drive.path));
  }

  /** Makes the directories fit to be written, and takes the empty ones on as new disks. */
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
      // The new disk first, or after a crash the others would take it for a missing one.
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

  /** The drive in use that is furthest below its share. */
  neediest(): Drive {
    return bySurplus(this.roster.homes, this.live)[0].disk;
  }

  /**
   * Records a group's new home. The old one hears of it first: whenever that disk is there, it has the last word on where
   * the group has gone. `onSaved` comes in the same turn as the change.
   */
  async rehome(group: number, to: Drive, onSaved: () => void): Promise<void> {
    const from = this.homeOf(group);
    await this.#saving.run(async () => {
      setHome(this.roster, group, to.id);
      // Now that the change may be on a disk, there is no way back, and a disk that lacks it must not be used.
      for (const drive of new Set([from, to, ...this.all])) {
        if (drive.failure !== undefined) continue;
        await this.#saveOn(drive).catch((error) => {
          if (!(error instanceof DiskError)) throw error;
          if (drive === from && error.isFull) {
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

  /** It has no groups left. */
  async forget(drive: Drive): Promise<void> {
    for (const entry of this.roster.disks) entry.isForgotten ||= entry.id === drive.id;
    await this.save();
    this.all = this.all.filter((other) => other !== drive);
  }

  /** Writes each `store` file that is not as it should be. */
  save(): Promise<void> {
    return this.#saving.run(() => this.onEach((drive) => this.#saveOn(drive)));
  }

  async #saveOn({ id, path }: Drive): Promise<void> {
    const bytes = encodeIdentity(this.#identity, id, this.roster);
    const stored = await readWhole(this.#disk, identityPath(path), MAX_IDENTITY_BYTES).catch(keepDamage);
    if (stored instanceof DamageError || !stored.equals(bytes))
      await replaceWhole(this.#disk, identityPath(path), bytes);
  }

  /** A new store has nothing to copy. */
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
