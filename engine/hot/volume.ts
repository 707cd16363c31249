import { Holds } from "../concurrency/holds.ts";
import type { CachedFile } from "../disk/file-cache.ts";
import type { Stamp } from "../needle/stamp.ts";
import type { Hole } from "./holes.ts";
import { SUPERBLOCK_BYTES } from "./volume-format.ts";

/** What the checkpoint keeps of a volume. */
export interface VolumeState {
  number: number;
  lane: number;
  /** As in the superblock. It is unknown if that is damaged, and in a checkpoint of release 0.1.0. */
  origin?: Stamp;
  /** The index knows every needle below this offset, and all of them are synced. */
  indexedBytes: number;
  /** The bytes of the records that the index points to. */
  liveBytes: number;
  /** The bytes that have been given back to the filesystem as holes. */
  punchedBytes: number;
  /** Once a volume is closed, nothing is appended to it, and nothing past `indexedBytes` counts. */
  closed: boolean;
  /** Damaged stretches that were met before the index knew what they held. */
  gaps: [offsetBytes: number, lengthBytes: number][];
}

export interface Volume {
  readonly state: VolumeState;
  readonly path: string;
  readonly file: CachedFile;
  holds: Holds;
  /** Dead needles' pages that are yet to be punched. A restart leaves them to compaction. */
  holes: Hole[];
  holesSinceMs?: number;
  /** When a merge last took over one of the volume's needles. */
  sweptAtMs?: number;
  /** True if the volume may lack a mark on disk after its last batch. */
  isUnmarked?: boolean;
  /** True if the volume's file was missing when the tier was opened. */
  wasMissing?: boolean;
  /** True if the volume's file was shorter than `indexedBytes` when the tier was opened. */
  wasCutShort?: boolean;
  /** True if the replay has found damage in the volume. */
  hadFault?: boolean;
}

export function newVolumeState(lane: number, number: number, origin?: Stamp): VolumeState {
  return {
    number,
    lane,
    origin,
    indexedBytes: SUPERBLOCK_BYTES,
    liveBytes: 0,
    punchedBytes: 0,
    closed: false,
    gaps: [],
  };
}

export function volumeOf(state: VolumeState, path: string, file: CachedFile): Volume {
  return { state, path, file, holds: new Holds(), holes: [] };
}
