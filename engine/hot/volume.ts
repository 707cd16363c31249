import { Holds } from "../concurrency/holds.ts";
import type { CachedFile } from "../disk/file-cache.ts";
import type { Hole } from "./holes.ts";
import { SUPERBLOCK_BYTES } from "./volume-format.ts";

/** What the checkpoint keeps of a volume. */
export interface VolumeState {
  number: number;
  lane: number;
  /** The index knows every needle below this offset, and all of them are synced. */
  indexedBytes: number;
  /** The records that the index points to. */
  liveBytes: number;
  /** Given back to the filesystem. */
  punchedBytes: number;
  /** Nothing will be appended, and nothing past `indexedBytes` counts. */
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
  /** No mark on disk may vouch for its last batch. */
  isUnmarked?: boolean;
  /** Its file was not there at the start. */
  wasMissing?: boolean;
  /** Its file was shorter at the start than the index knows it. */
  wasCutShort?: boolean;
  /** The start has met damage in it. */
  hadFault?: boolean;
}

export function newVolumeState(lane: number, number: number): VolumeState {
  return { number, lane, indexedBytes: SUPERBLOCK_BYTES, liveBytes: 0, punchedBytes: 0, closed: false, gaps: [] };
}

export function volumeOf(state: VolumeState, path: string, file: CachedFile): Volume {
  return { state, path, file, holds: new Holds(), holes: [] };
}
