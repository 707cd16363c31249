/**
 * Finds out whether the disks take writes, by creating and syncing a small file on each. That shows what the count of free bytes
 * does not: a filesystem that is out of inodes, over its quota or read-only, and a sync that never returns. No caller waits for a
 * disk that hangs.
 */
import type { Clock } from "../clock.ts";
import { unless, within } from "../concurrency/patience.ts";
import type { Disk } from "../disk/disk.ts";
import { withFileHeader } from "../disk/file-header.ts";
import { writeSynced } from "../disk/whole-file.ts";
import { DiskError } from "../errors.ts";
import { hashDir, temporary } from "../file-names.ts";
import type { Drive } from "./drive.ts";
import type { DriveSet } from "./drive-set.ts";

/** A host with a sync that has taken this long is named in `status`, and is left out wherever the other hosts are enough. */
export const STALLED_MS = 5000;
/** After this long, work that cannot do without the host fails instead of waiting. */
export const HUNG_MS = 30_000;
const REST_MS = 900;

interface Probe {
  startMs: number;
  /** The probe's write and sync. It is undefined once they have ended. */
  running?: Promise<void>;
  refusal?: DiskError;
}

export class DiskWatch {
  readonly #clock: Clock;
  readonly #disk: Disk;
  readonly #drives: DriveSet;
  readonly #probes = new Map<Drive, Probe>();

  constructor(clock: Clock, disk: Disk, drives: DriveSet) {
    this.#clock = clock;
    this.#disk = disk;
    this.#drives = drives;
  }

  /** Probes the disks that have not been probed just now, and waits at most `patienceMs` for them. */
  async check(patienceMs: number): Promise<void> {
    const nowMs = this.#clock.monotonicMs();
    for (const drive of this.#drives.live) {
      const last = this.#probes.get(drive);
      if (last && (last.running !== undefined || nowMs - last.startMs < REST_MS)) continue;
      const probe: Probe = { startMs: nowMs, refusal: last?.refusal };
      probe.running = this.#probe(drive).then((refusal) => void Object.assign(probe, { refusal, running: undefined }));
      this.#probes.set(drive, probe);
    }
    const leftMs = Math.min(patienceMs, STALLED_MS - this.waitedMs);
    if (leftMs > 0) await within(this.#clock, Math.ceil(leftMs) + 1, this.settled());
  }

  /** How long the slowest probe under way has taken. */
  get waitedMs(): number {
    let longestMs = 0;
    for (const drive of this.#probes.keys()) longestMs = Math.max(longestMs, this.waitedMsOf(drive));
    return longestMs;
  }

  waitedMsOf(drive: Drive): number {
    const probe = this.#probes.get(drive);
    return probe?.running === undefined ? 0 : Math.floor(this.#clock.monotonicMs() - probe.startMs);
  }

  /** The error with which the disk has refused its last probe or a recent write, if any. */
  refusalOf(drive: Drive): DiskError | undefined {
    return this.#probes.get(drive)?.refusal ?? drive.tier?.refusal;
  }

  /** Waits for `job`, but throws if any disk hangs meanwhile. It is for commands that a user is waiting for. */
  unlessHung<T>(job: Promise<T>): Promise<T> {
    const objection = (): DiskError | undefined => {
      void this.check(0).then();
      const drive = this.#drives.live.find((each) => this.waitedMsOf(each) >= HUNG_MS);
      return (
        drive && new DiskError("ETIMEDOUT", `The disk ${drive.path} has not finished a sync in ${HUNG_MS / 1000} s.`)
      );
    };
    return unless(this.#clock, STALLED_MS, objection, job);
  }

  async settled(): Promise<void> {
    await Promise.all(Array.from(this.#probes.values(), ({ running }) => running));
  }

  /** Writes and syncs a small file, with one retry. A disk that proves broken goes out of use, unless it is the last. */
  async #probe(drive: Drive): Promise<DiskError | undefined> {
    const path = temporary(`${hashDir(drive.path)}/probe`);
    const write = async (): Promise<void> => {
      try {
        await writeSynced(this.#disk, path, withFileHeader("spill"));
      } finally {
        await this.#disk.remove(path);
      }
    };
    try {
      await write()
        .catch(write)
        .catch((error) => this.#drives.blame(drive, error));
      return undefined;
    } catch (error) {
      if (error instanceof DiskError) return error;
      throw error;
    }
  }
}
