/**
 * Stores and serves the shards on a host's disks, whichever hosts hold their groups. A shard arrives under a temporary name,
 * and gets its real name only after it has been synced and read back. Each file has a tag, which `keep` changes. A `drop` that
 * names an old tag does nothing, so a late request cannot remove a shard that another host has since come to rely on.
 */
import { dirname } from "node:path";
import type { Clock } from "../../clock.ts";
import { Holds } from "../../concurrency/holds.ts";
import { Mutex } from "../../concurrency/mutex.ts";
import type { TaskRunner } from "../../concurrency/task.ts";
import type { Disk } from "../../disk/disk.ts";
import type { CachedFile, FileCache } from "../../disk/file-cache.ts";
import { withFile } from "../../disk/whole-file.ts";
import type { Drive } from "../../drives/drive.ts";
import type { DriveSet } from "../../drives/drive-set.ts";
import { BusyError, DamageError, DiskError, ignoreDiskError, isReadFault } from "../../errors.ts";
import { shardPath, temporary } from "../../file-names.ts";
import type { Identity } from "../../identity.ts";
import type { Inventory, ListedShard, ShardFile, ShardHost } from "../shard-host.ts";
import type { Holders } from "../shard-map.ts";
import type { UnitRange, WarmName, WarmVersion } from "../warm-version.ts";
import { checkShard, readChecked, readUnchecked, type ShardName } from "./shard-file.ts";
import { ensureWarmDirectory } from "./warm-directory.ts";

/** An arriving file that has not been written to for this long is removed, because its sender has probably died. */
const ABANDONED_MS = 10 * 60_000;
const COMMIT_WAIT_MS = 1000;

export interface LocalShard extends ShardName {
  drive: Drive;
  path: string;
  file: CachedFile;
  readers: Holds;
  isDamaged: boolean;
  tag: number;
}

export interface ShelfContext {
  readonly clock: Clock;
  readonly disk: Disk;
  readonly drives: DriveSet;
  readonly files: FileCache;
  readonly identity: Identity;
  readonly runTask: TaskRunner;
}

interface Arrival {
  writtenMs: number;
  created: Promise<void>;
  committing?: Promise<void>;
}

export class ShardShelf implements ShardHost {
  /** Told when a shard of the warm version has come, has gone, or has been marked. */
  onChange?: (name: WarmName) => void;
  readonly #context: ShelfContext;
  readonly #holders: () => Holders;
  /** The shards on this host, by the group and id of their warm version. */
  readonly #shards = new Map<string, LocalShard[]>();
  /** The shards that are still arriving, by their temporary paths. */
  readonly #arrivals = new Map<string, Arrival>();
  readonly #changing = new Mutex();
  readonly #checking = new Mutex();
  readonly #life: string;
  #changes = 0;

  constructor(context: ShelfContext, holders: () => Holders) {
    this.#context = context;
    this.#holders = holders;
    this.#life = `${context.identity.storeId.slice(0, 8)} ${context.clock.nowMs()}`;
  }

  /** All the shards on disks that are in use. */
  get all(): LocalShard[] {
    return [...this.#shards.values()].flat().filter(({ drive }) => drive.failure === undefined);
  }

  /**
   * Whether the host has no shards, counting those that are being committed. A shard that is still arriving does not count,
   * because a host that is leaving refuses to commit it.
   */
  get isEmpty(): boolean {
    if (this.#arrivals.values().some(({ committing }) => committing !== undefined)) return false;
    return !this.#shards.values().some((own) => own.some(({ drive }) => drive.failure === undefined));
  }

  /** The warm versions that have a shard here, if only on a disk that is out of use. */
  get names(): WarmName[] {
    return Array.from(this.#shards.values(), ([{ group, id }]) => ({ group, id }));
  }

  of({ group, id }: WarmName): LocalShard[] {
    return this.#shards.get(`${group} ${id}`)?.filter(({ drive }) => drive.failure === undefined) ?? [];
  }

  /** The copy of the shard that reads should use. */
  best(version: WarmName, shard: number): LocalShard | undefined {
    const copies = this.of(version).filter((own) => own.shard === shard);
    return copies.find(({ isDamaged }) => !isDamaged) ?? copies[0];
  }

  mark(shard: LocalShard, isDamaged: boolean): void {
    if (shard.isDamaged === isDamaged) return;
    this.#changes++;
    shard.isDamaged = isDamaged;
    this.onChange?.(shard);
  }

  /** Takes note of which of the drive's shards are there. */
  update(drive: Drive, list: () => Promise<ShardName[]>): Promise<void> {
    return this.#changing.run(async () => {
      const present = new Set((await list()).map((name) => this.#register(drive, name)));
      for (const shard of this.all) if (shard.drive === drive && !present.has(shard)) await this.#forget(shard);
      for (const [path, { writtenMs, committing }] of this.#arrivals)
        if (committing === undefined && this.#context.clock.monotonicMs() - writtenMs > ABANDONED_MS)
          await this.#abandon(path);
    });
  }

  async inventory(groups: readonly number[], known: string): Promise<Inventory> {
    const { all, live } = this.#context.drives;
    const token = `${this.#life} ${this.#changes} ${live.length} ${Bun.hash.crc32(groups.join())}`;
    const wanted = new Set(groups);
    const listed = ({ group, id, shard, drive, isDamaged, tag }: LocalShard): ListedShard => ({
      group,
      id,
      shard,
      disk: drive.id,
      isDamaged,
      tag,
    });
    return {
      disks: live.map(({ id, capacityBytes, roomBytes }) => ({ id, capacityBytes, roomBytes })),
      isPartial: live.length < all.length,
      token,
      shards: token === known ? null : this.all.filter(({ group }) => wanted.has(group)).map(listed),
    };
  }

  async read(
    version: WarmVersion,
    shard: number,
    range: UnitRange,
    isChecked: boolean,
    room?: Buffer,
  ): Promise<Buffer> {
    const own = this.best(version, shard);
    if (!own) throw new DamageError(`Shard ${shard} is not on this host.`);
    own.readers.take();
    try {
      return await (isChecked
        ? readChecked(own.file, version, shard, range, room)
        : readUnchecked(own.file, version, range));
    } catch (error) {
      if (error instanceof DamageError || isReadFault(error)) this.mark(own, true);
      throw error;
    } finally {
      own.readers.release();
    }
  }

  async write(target: ShardFile, offsetBytes: number, bytes: Uint8Array): Promise<void> {
    const { disk, clock } = this.#context;
    this.#checkStaying();
    const drive = this.#driveOf(target);
    const path = temporary(shardPath(drive.path, target));
    const create = async (): Promise<void> => {
      await ensureWarmDirectory(disk, drive, target.group);
      await withFile(disk.open(path, "create"), async () => {});
    };
    const arrival = this.#arrivals.get(path) ?? { writtenMs: clock.monotonicMs(), created: create() };
    // A repeated write must not touch a file that is being committed: it is complete, and may have been checked.
    if (arrival.committing !== undefined) return;
    arrival.writtenMs = clock.monotonicMs();
    this.#arrivals.set(path, arrival);
    try {
      await arrival.created;
      drive.roomBytes -= bytes.length;
      if (drive.roomBytes < 0) throw new DiskError("ENOSPC", `${drive.path} has no room for a shard.`);
      await withFile(disk.open(path, "write"), (file) => file.write(offsetBytes, [bytes]));
    } catch (error) {
      await this.#abandon(path);
      throw error;
    }
  }

  async commit(target: ShardFile): Promise<boolean> {
    this.#checkStaying();
    const drive = this.#driveOf(target);
    const arrival = this.#arrivals.get(temporary(shardPath(drive.path, target)));
    if (!arrival) {
      if (await this.keep(target)) return true;
      throw new DamageError(`Shard ${target.shard} has not arrived whole on ${drive.path}.`);
    }
    arrival.committing ??= this.#checking.run(() => this.#commit(drive, target));
    const { promise, resolve, reject } = Promise.withResolvers<boolean>();
    const cancel = this.#context.clock.after(COMMIT_WAIT_MS, () => resolve(false));
    arrival.committing.then(() => resolve(true), reject);
    return promise.finally(cancel);
  }

  keep(target: ShardFile): Promise<boolean> {
    return this.#changing.run(async () => {
      const own = this.#find(target);
      if (own) own.tag = this.#nextTag();
      return own?.isDamaged === false && !this.#holders().isLeaving();
    });
  }

  drop(target: ShardFile, tag?: number): Promise<void> {
    return this.#changing.run(async () => {
      if (tag !== undefined && this.#find(target)?.tag !== tag) return;
      const drive = this.#driveOf(target);
      const path = shardPath(drive.path, target);
      if (this.#arrivals.get(temporary(path))?.committing === undefined) await this.#abandon(temporary(path));
      await this.#context.disk.remove(path);
      for (const own of this.of(target)) if (own.path === path) await this.#forget(own);
    });
  }

  /** Waits for the commits that are under way. No other call may follow. */
  async close(): Promise<void> {
    await this.#checking.run(async () => {});
  }

  async #commit(drive: Drive, target: ShardFile): Promise<void> {
    const { disk, runTask } = this.#context;
    const path = shardPath(drive.path, target);
    try {
      await withFile(disk.open(temporary(path), "write"), (file) => file.sync());
      const problem = await runTask(checkShard, { path: temporary(path), name: target }, {});
      if (problem) throw new DamageError(`${path} does not read back as it was sent: ${problem}.`);
      await this.#changing.run(async () => {
        await disk.rename(temporary(path), path);
        for (const own of this.of(target)) if (own.path === path) await this.#forget(own);
        // Without this sync, a power cut could lose a shard after the full copies of its blobs have been removed.
        await disk.syncDirectory(dirname(path));
        this.#register(drive, target);
      });
    } finally {
      await this.#abandon(temporary(path));
    }
  }

  async #abandon(path: string): Promise<void> {
    await this.#context.disk.remove(path).catch(ignoreDiskError);
    this.#arrivals.delete(path);
  }

  #checkStaying(): void {
    const holders = this.#holders();
    if (holders.isLeaving()) throw new BusyError(`${holders.self} is leaving the cluster, and takes no shards.`);
  }

  #driveOf({ disk }: ShardFile): Drive {
    const drive = this.#context.drives.live.find(({ id }) => id === disk);
    if (!drive) throw new DiskError("ENODEV", "The disk that was chosen for a shard is not in use.");
    return drive;
  }

  #find(target: ShardFile): LocalShard | undefined {
    return this.of(target).find(({ shard, drive }) => shard === target.shard && drive.id === target.disk);
  }

  #nextTag(): number {
    return Bun.hash.crc32(`${this.#life} ${++this.#changes}`);
  }

  #register(drive: Drive, { group, id, shard }: ShardName): LocalShard {
    const others = this.#shards.get(`${group} ${id}`) ?? [];
    const known = others.find((own) => own.shard === shard && own.drive === drive);
    if (known) return known;
    const path = shardPath(drive.path, { group, id, shard });
    const own = {
      group,
      id,
      shard,
      drive,
      path,
      file: this.#context.files.file(path),
      readers: new Holds(),
      isDamaged: false,
      tag: this.#nextTag(),
    };
    this.#shards.set(`${group} ${id}`, [...others, own]);
    this.onChange?.(own);
    return own;
  }

  async #forget(shard: LocalShard): Promise<void> {
    const name = `${shard.group} ${shard.id}`;
    const rest = this.#shards.get(name)?.filter((own) => own !== shard) ?? [];
    if (rest.length > 0) this.#shards.set(name, rest);
    else this.#shards.delete(name);
    this.#changes++;
    this.onChange?.(shard);
    await shard.readers.drained();
    await shard.file.close();
  }
}
