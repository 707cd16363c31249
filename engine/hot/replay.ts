/**
 * Brings the hot index up to date with the volumes when a hot tier is opened. It reads whatever lies past the checkpoint, cuts
 * off the writes that a crash has torn, and closes every volume. A fault in bytes that are known to have been synced is
 * reported as damage, and is never cut off. A volume is never appended to after a restart, so no offset that the index knows is
 * ever reused.
 */
import type { DiskFile } from "../disk/disk.ts";
import { ReadAhead } from "../disk/read-ahead.ts";
import { readStart, withFile } from "../disk/whole-file.ts";
import { DamageError, DiskError, keepDamage, RefusedError } from "../errors.ts";
import { laneDir, parseVolumeName, volumePath } from "../file-names.ts";
import type { Log } from "../log.ts";
import type { Stamp } from "../needle/stamp.ts";
import { newVolumeState, type Volume } from "./volume.ts";
import { decodeSuperblock, encodeFrame, SUPERBLOCK_BYTES, saltOf } from "./volume-format.ts";
import { type Finding, scanVolume } from "./volume-scan.ts";
import type { VolumeContext, VolumeSet } from "./volume-set.ts";

export interface ReplayContext extends VolumeContext {
  log: Log;
  readOnly: boolean;
}

/** Is called for each record in turn, and enters its needle or its gap in the index. */
export type OnFinding = (volume: Volume, finding: Finding) => Promise<void> | undefined;

export async function replayVolumes(
  context: ReplayContext,
  present: readonly FoundVolume[],
  volumes: VolumeSet,
  onFinding: OnFinding,
): Promise<void> {
  for (const { lane, number, origin } of present)
    if (!volumes.has(number)) volumes.add(newVolumeState(lane, number, origin));
  for (const { number, origin, sizeBytes } of present) {
    const volume = volumes.get(number);
    volume.wasCutShort = sizeBytes < volume.state.indexedBytes;
    if (volume.state.closed) continue;
    const opening = context.disk.open(volume.path, context.readOnly ? "read" : "write");
    await withFile(opening, (file) => replayVolume(context, volume, file, origin !== undefined, onFinding));
    volume.state.closed = true;
  }
  const numbers = new Set(present.map(({ number }) => number));
  for (const volume of volumes.all()) {
    volume.state.closed = true;
    volume.wasMissing = !numbers.has(volume.state.number);
  }
}

export interface FoundVolume {
  lane: number;
  number: number;
  /** Undefined if the superblock is damaged. */
  origin?: Stamp;
  sizeBytes: number;
}

/** Lists the volumes on disk, oldest first, so that the later of two copies of a needle wins. */
export async function findVolumes({ disk, dataDir, diskId, identity }: VolumeContext): Promise<FoundVolume[]> {
  const found = new Map<number, FoundVolume>();
  for (let lane = 0; lane < identity.lanes; lane++) {
    for (const name of await disk.list(laneDir(dataDir, lane))) {
      const number = parseVolumeName(name);
      if (number === undefined) continue;
      const path = volumePath(dataDir, lane, number);
      const superblock = await readStart(disk, path, SUPERBLOCK_BYTES).then(decodeSuperblock).catch(keepDamage);
      const hasSuperblock = !(superblock instanceof DamageError);
      const isOurs =
        !hasSuperblock ||
        (superblock.storeId === identity.storeId &&
          superblock.diskId === diskId &&
          superblock.lane === lane &&
          superblock.volume === number);
      if (!isOurs || found.has(number)) {
        throw new RefusedError(
          `${path} belongs to another store or disk, or has been renamed. Move it out of the way.`,
        );
      }
      const sizeBytes = await withFile(disk.open(path, "read"), (file) => file.sizeBytes());
      found.set(number, { lane, number, origin: hasSuperblock ? superblock.origin : undefined, sizeBytes });
    }
  }
  return [...found.values()].sort((a, b) => a.number - b.number);
}

async function replayVolume(
  { identity, log, readOnly }: ReplayContext,
  volume: Volume,
  file: DiskFile,
  hasSuperblock: boolean,
  onFinding: OnFinding,
): Promise<void> {
  const { state, path } = volume;
  const sizeBytes = await file.sizeBytes();
  if (sizeBytes < state.indexedBytes) return;
  // After a kill, the last batch may be only in the page cache. Readers must not see it before it is durable.
  if (!readOnly) await file.sync();

  const salt = saltOf(identity.storeId, state.number);
  const scan = scanVolume({
    source: new ReadAhead(file),
    salt,
    startBytes: state.indexedBytes,
    sizeBytes,
    // Without its superblock the volume is damaged for certain, and no part of it may pass for a torn tail.
    syncedBytes: hasSuperblock ? state.indexedBytes : sizeBytes,
  });
  let endBytes = state.indexedBytes;
  let isMarked = endBytes === SUPERBLOCK_BYTES;
  for await (const finding of scan) {
    const { fault, offsetBytes } = finding;
    const isDamage = fault !== undefined && fault !== "hollow";
    if (isDamage) log.error({ file: path, offset: offsetBytes, fault }, "A volume is damaged. Run hayloft recover.");
    volume.hadFault ||= isDamage;
    endBytes = finding.endBytes;
    isMarked = !finding.needle && !fault;
    if (!isMarked) state.indexedBytes = endBytes;
    await onFinding(volume, finding);
  }
  if (readOnly) return;

  if (endBytes < sizeBytes)
    log.warn({ file: path, bytes: sizeBytes - endBytes }, "Removed an incomplete write that a crash left in a volume.");
  // Truncating also frees the unused part of the preallocated extent.
  await file.truncate(endBytes);
  try {
    if (!isMarked) await file.write(endBytes, [encodeFrame({ syncedBytes: endBytes }, salt, endBytes)]);
    // Without this sync, a power cut could bring the torn needles back after a checkpoint has passed them by.
    await file.sync();
  } catch (error) {
    // A full disk must still start and serve.
    if (!(error instanceof DiskError && error.isFull)) throw error;
    volume.isUnmarked = true;
  }
}
