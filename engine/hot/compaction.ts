/**
 * Frees the space of dead needles in volumes. Compaction appends a volume's live needles to the lane again, and removes the
 * volume only when the index points to nothing in it. A copy keeps its stamp, so it cannot replace a write that arrives in the
 * meantime. In volumes that stay, the bodies of dead needles are punched out instead (see holes.ts).
 */
import { Holds } from "../concurrency/holds.ts";
import type { Pace } from "../concurrency/pace.ts";
import { mapBounded } from "../concurrency/settle.ts";
import type { TaskRunner } from "../concurrency/task.ts";
import { BadSectors } from "../disk/bad-sectors.ts";
import { DamageError, keepFailure, StoreError } from "../errors.ts";
import { splitByBytes } from "../sort/merge-sorted.ts";
import { punchHoles } from "./holes.ts";
import type { HotTier } from "./hot-tier.ts";
import type { HotEntry } from "./index-records.ts";
import type { Volume, VolumeState } from "./volume.ts";
import { SUPERBLOCK_BYTES } from "./volume-format.ts";

const COPY_BATCH_BYTES = 2 * 1024 * 1024;
const PARALLEL_READS = 8;
/** An open volume is closed for compaction only once that frees this much. */
const WORTHWHILE_BYTES = 16 * 1024 * 1024;
/** Each start leaves a short volume behind. When a lane has more short volumes than this, they are compacted together. */
const MOST_SHORT_VOLUMES = 8;
/** An allowance for marks, which take space in every volume and are never live. */
const MARKS_BYTES = 4096;
/** A volume that merges have drawn from within this time is not compacted. They will soon have emptied it, with no copying. */
const DRAINING_MS = 120_000;
/** A volume with this many live bytes is first read from front to back, in pieces of the second size. */
const [READ_THROUGH_BYTES, READ_PIECE_BYTES] = [4 * 1024 * 1024, 4 * 1024 * 1024];
export const SHORT_VOLUME_BYTES = 1024 * 1024;

function deadBytesOf({ indexedBytes, liveBytes }: VolumeState): number {
  return indexedBytes - SUPERBLOCK_BYTES - liveBytes;
}

/**
 * The volumes that are worth compacting: those that are more than half dead, so that no more is copied than is freed, and the
 * short volumes of a lane that has too many. With `eager`, an open volume is included however little it frees, and so is one
 * that merges are emptying.
 */
export function wastefulVolumes(hot: HotTier, eager: boolean, nowMs: number): Volume[] {
  // A gap is the only record that something was lost, so its volume stays until the operator accepts the loss.
  const volumes = hot.volumes.all().filter(({ state }) => state.gaps.length === 0);
  const short = volumes.filter(({ state }) => state.closed && state.indexedBytes < SHORT_VOLUME_BYTES);
  const crowded = [...Map.groupBy(short, ({ state }) => state.lane).values()]
    .filter((ofLane) => ofLane.length > MOST_SHORT_VOLUMES)
    .flat();
  const mostlyDead = volumes.filter(({ state, sweptAtMs }) => {
    const deadBytes = deadBytesOf(state);
    if (state.liveBytes === 0) return state.closed || deadBytes > 0;
    if (!eager && sweptAtMs !== undefined && nowMs - sweptAtMs < DRAINING_MS) return false;
    return deadBytes > state.liveBytes && (state.closed || eager || deadBytes >= WORTHWHILE_BYTES);
  });
  return [...new Set([...mostlyDead, ...crowded])];
}

/** The volumes whose compaction would free more than `share` of their space, with the largest share first. */
export function mostlyDeadFirst(hot: HotTier, share: number): Volume[] {
  const shareOf = ({ state }: Volume): number =>
    (deadBytesOf(state) - state.punchedBytes - MARKS_BYTES) / (state.indexedBytes - state.punchedBytes);
  return hot.volumes
    .all()
    .filter((volume) => volume.state.gaps.length === 0 && shareOf(volume) > share)
    .sort((a, b) => shareOf(b) - shareOf(a));
}

/** Copies the volumes' live needles forward and removes the volumes, while reads and writes go on. */
export async function compact(hot: HotTier, victims: readonly Volume[], pace: Pace): Promise<void> {
  for (const { state } of victims) if (!state.closed) await hot.lanes[state.lane].closeVolume();
  // Remove the empty volumes first: on a full disk, that makes room for copying the rest.
  const remaining = await removeEmpty(hot, victims);

  const badSectors = new BadSectors(hot.disk);
  const stuck: Volume[] = [];
  for (const [lane, ofLane] of Map.groupBy(remaining, ({ state }) => state.lane)) {
    const numbers = new Set(ofLane.map(({ state }) => state.number));
    for (const volume of ofLane) await readThrough(volume, pace);
    for (let group = lane; group < hot.index.tallies.length; group += hot.lanes.length) {
      await copyEntries(hot, group, (entry) => numbers.has(entry.volume), hot, pace, badSectors);
    }
    stuck.push(...(await removeEmpty(hot, ofLane)));
  }
  if (stuck.length > 0) throw new DamageError(`${stuck[0].path} is missing or cut short, and holds live blobs.`);
}

/**
 * Appends the chosen hot needles of a group to `to`, and returns how many could not be copied. Those are in volumes that are
 * missing or cut short. They stay where they are, because such a volume may yet be restored.
 */
export async function copyEntries(
  hot: HotTier,
  group: number,
  isChosen: (entry: HotEntry) => boolean,
  to: HotTier,
  pace: Pace,
  badSectors = new BadSectors(hot.disk),
): Promise<number> {
  let absent = 0;
  await hot.sweep(group);
  for await (const entries of hot.index.walk(group)) {
    for (const batch of splitByBytes(entries.filter(isChosen), COPY_BATCH_BYTES)) {
      // A copy keeps its stamp, so it loses to any write that has come meanwhile.
      const copies = await mapBounded(batch, PARALLEL_READS, (entry) => hot.copyOf(entry, badSectors));
      absent += copies.filter((copy) => copy.isAbsent).length;
      await to.append(copies.filter((copy) => !copy.isAbsent));
      await pace(batch.reduce((bytes, entry) => bytes + entry.needleBytes, 0));
    }
    await pace(0);
  }
  return absent;
}

/** Brings a volume into the page cache. Its needles are copied in the order of their names, which would cost one seek each. */
async function readThrough({ state, file }: Volume, pace: Pace): Promise<void> {
  if (state.liveBytes < READ_THROUGH_BYTES || 2 * state.punchedBytes > state.indexedBytes) return;
  const room = Buffer.allocUnsafe(READ_PIECE_BYTES);
  for (let offsetBytes = 0; offsetBytes < state.indexedBytes; offsetBytes += room.length) {
    // Whatever goes wrong here shows again when the needle is read.
    if ((await file.read(offsetBytes, room.length, room).catch(keepFailure)) instanceof StoreError) return;
    await pace(0);
  }
}

async function removeEmpty(hot: HotTier, volumes: readonly Volume[]): Promise<Volume[]> {
  const remaining: Volume[] = [];
  for (const volume of volumes) {
    // A broken index has stopped counting live bytes, so a count of zero means nothing.
    if (hot.index.damage) throw hot.index.damage;
    if (volume.state.liveBytes === 0) await hot.removeVolume(volume);
    else remaining.push(volume);
  }
  return remaining;
}

/** Holes are punched only after this delay, because a merge or a compaction may free the whole volume meanwhile. */
export const DELAY_MS = 1000;

/**
 * Punches the bodies of dead needles out of the volumes. The caller has claimed their lanes' groups, so no merge is reading a
 * needle that has died since it was listed.
 */
export async function punchDeadNeedles(
  hot: HotTier,
  volumes: readonly Volume[],
  runTask: TaskRunner,
  eager: boolean,
  nowMs: number,
): Promise<void> {
  for (const volume of volumes) {
    if (volume.holes.length === 0) continue;
    volume.holesSinceMs ??= nowMs;
    if (!eager && nowMs - volume.holesSinceMs < DELAY_MS) continue;
    const holes = hot.takeHoles(volume);
    // Without a mark after it on disk, a hollow needle would look like a torn write, and a replay would drop the needles that
    // follow it.
    if (!volume.state.closed) await hot.lanes[volume.state.lane].markDurably();
    if (volume.isUnmarked || volume.wasMissing) continue;
    const readers = volume.holds;
    volume.holds = new Holds();
    await readers.drained();
    volume.state.punchedBytes += await runTask(punchHoles, { path: volume.path, holes }, {});
  }
}
