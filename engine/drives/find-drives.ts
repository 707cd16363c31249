/**
 * Works out which store the data directories hold, and which of its disks each directory is. A disk is recognized by the id in
 * its files, so it may be mounted at another path. Directories of different stores, two copies of one disk, and a forgotten
 * disk are refused. Nothing on disk is changed here.
 */
import type { Disk } from "../disk/disk.ts";
import { NEWEST_FORMAT } from "../disk/file-header.ts";
import { type DamageError, DiskError, RefusedError } from "../errors.ts";
import { identityPath } from "../file-names.ts";
import { checkShape, type FoundIdentity, findIdentity, type Identity, newIdentity, type Shape } from "../identity.ts";
import { FIRST_DISK, joinRosters, newRoster, type Roster } from "./roster.ts";

export interface FoundDrives {
  identity: Identity;
  roster: Roster;
  /** The ids of the disks that were found. Their paths are in the roster. */
  present: Set<number>;
  /** Directories with no store in them. */
  empty: string[];
  /** For each directory that could not be read, the reason. */
  failures: Map<string, string>;
  /** The damage of each `store` file whose content had to be inferred from other files. */
  damage: DamageError[];
  isNew: boolean;
}

export async function findDrives(
  disk: Disk,
  dirs: readonly string[],
  mayCreate: boolean,
  shape: Shape,
): Promise<FoundDrives> {
  const found = new Map<string, FoundIdentity>();
  const empty: string[] = [];
  const failures = new Map<string, string>();
  let failure: DiskError | undefined;
  for (const dir of dirs) {
    try {
      const one = await findIdentity(disk, dir);
      if (one) found.set(dir, one);
      else empty.push(dir);
    } catch (error) {
      if (!(error instanceof DiskError)) throw error;
      failure = error;
      failures.set(dir, error.message);
    }
  }
  if (found.size === 0) {
    if (failure) throw failure;
    if (!mayCreate) throw new RefusedError(`There is no Hayloft store in ${dirs.join(", ")}.`);
    const identity = newIdentity(shape);
    if (shape.format !== 1) identity.format = NEWEST_FORMAT;
    const roster = newRoster(empty[0], identity.groups);
    return {
      identity,
      roster,
      present: new Set([FIRST_DISK]),
      empty: empty.slice(1),
      failures,
      damage: [],
      isNew: true,
    };
  }

  const valid = [...found.values()].filter(({ roster }) => roster !== undefined);
  const [[firstDir, first]] = found;
  if (valid.length === 0 && (found.size > 1 || (first.diskId ?? FIRST_DISK) !== FIRST_DISK))
    throw new RefusedError(
      `${identityPath(firstDir)} is missing or damaged, and no other disk has a valid one. Restore one from a backup.`,
    );
  const { identity } = valid.find((one) => one.identity.cluster) ?? valid[0] ?? first;
  // A crash may have cut an upgrade short between two disks.
  for (const {
    identity: { format },
  } of valid)
    if (format && format > (identity.format ?? 1)) identity.format = format;
  const roster =
    valid.length > 0 ? joinRosters(valid.map((one) => one.roster as Roster)) : newRoster(firstDir, identity.groups);
  checkShape(firstDir, identity, shape);

  const present = new Set<number>();
  for (const [dir, one] of found) {
    const entry = roster.disks.find(({ id, path, isForgotten }) =>
      one.diskId === undefined ? path === dir && !isForgotten : id === one.diskId,
    );
    if (!entry || (one.diskId !== undefined && one.identity.storeId !== identity.storeId))
      throw new RefusedError(
        `${dirs.join(", ")} hold different stores. Only an empty directory can be added as a disk.`,
      );
    if (entry.isForgotten)
      throw new RefusedError(`${dir} is a disk that has been forgotten. Leave it out, or empty it.`);
    if (present.has(entry.id))
      throw new RefusedError(`${entry.path} and ${dir} are copies of one disk. Leave one out.`);
    present.add(entry.id);
    entry.path = dir;
  }
  const damage = [...found.values()].flatMap((one) => (one.damage ? [one.damage] : []));
  return { identity, roster, present, empty, failures, damage, isNew: false };
}
