/**
 * The roster lists a store's disks and says which of them is each group's home. Every disk keeps a copy in its `store` file.
 * The copies can differ after a crash, or when a disk has been away, so each group has a count of its moves and the highest
 * count wins. Groups are spread over the disks in proportion to their capacity.
 */

/** Which disks a store has, and which of them is each group's home. */
export interface Roster {
  /** `path` is where the disk was last seen. A forgotten disk stays listed, so that no old roster can bring it back. */
  disks: { id: number; path: string; isForgotten: boolean }[];
  /** For each group, the id of its disk. */
  homes: number[];
  /** For each group, how often its home has changed. */
  moves: number[];
}

export const FIRST_DISK = 0;

export function newRoster(path: string, groups: number): Roster {
  return {
    disks: [{ id: FIRST_DISK, path, isForgotten: false }],
    homes: new Array<number>(groups).fill(FIRST_DISK),
    moves: new Array<number>(groups).fill(0),
  };
}

/** Combines the disks' copies of the roster. For each group, the copy with the latest move wins. */
export function joinRosters([first, ...others]: readonly Roster[]): Roster {
  const joined = structuredClone(first);
  for (const { disks, homes, moves } of others) {
    for (const disk of disks) {
      const known = joined.disks.find(({ id }) => id === disk.id);
      if (known) known.isForgotten ||= disk.isForgotten;
      else joined.disks.push({ ...disk });
    }
    for (const [group, count] of moves.entries()) {
      if (count <= joined.moves[group]) continue;
      joined.moves[group] = count;
      joined.homes[group] = homes[group];
    }
  }
  return joined;
}

export function setHome(roster: Roster, group: number, disk: number): void {
  roster.homes[group] = disk;
  roster.moves[group]++;
}

/** Sorts the disks by how many groups they have beyond their share of the capacity, lowest first. */
export function bySurplus<Disk extends { id: number; capacityBytes: number }>(
  homes: readonly number[],
  disks: readonly Disk[],
): { disk: Disk; surplus: number }[] {
  const counts = new Map(disks.map(({ id }) => [id, 0]));
  for (const home of homes) if (counts.has(home)) counts.set(home, (counts.get(home) as number) + 1);
  const groups = [...counts.values()].reduce((sum, count) => sum + count, 0);
  const allBytes = disks.reduce((sum, { capacityBytes }) => sum + capacityBytes, 0) || 1;
  return disks
    .map((disk) => ({ disk, surplus: (counts.get(disk.id) as number) - (groups * disk.capacityBytes) / allBytes }))
    .sort((a, b) => a.surplus - b.surplus);
}

/** The two disks between which moving a group evens things out most. Undefined if no move helps by a clear margin. */
export function nextMove<Disk extends { id: number; capacityBytes: number }>(
  homes: readonly number[],
  disks: readonly Disk[],
): { from: Disk; to: Disk } | undefined {
  const ranked = bySurplus(homes, disks);
  const [neediest, fullest] = [ranked[0], ranked[ranked.length - 1]];
  return ranked.length > 1 && fullest.surplus - neediest.surplus > 1.05
    ? { from: fullest.disk, to: neediest.disk }
    : undefined;
}
