import { Holds } from "../concurrency/holds.ts";
import type { CachedFile } from "../disk/file-cache.ts";
import { SUPERBLOCK_BYTES } from "./volume-format.ts";

/** What the checkpoint keeps of a volume. */
export interface VolumeState {
  number: number;
  lane: number;
  /** The index knows every needle below this offset, and all of them are synced. */
  indexedBytes: number;
  /** The records that the index points to. */
  liveBytes: number;
  /** Nothing will be appended, and nothing past `indexedBytes` counts. */
  closed: boolean;
  /** Damaged stretches that were met before the index knew what they held. */
  gaps: [offsetBytes: number, lengthBytes: number][];
}

export interface Volume {
  readonly state: VolumeState;
  readonly path: string;
  readonly file: CachedFile;
  readonly holds: Holds;
  /** Its file was not there at the start. */
  wasMissing?: boolean;
  /** The start has met damage in it. */
  hadFault?: boolean;
}

export function newVolumeState(lane: number, number: number): VolumeState {
  return { number, lane, indexedBytes: SUPERBLOCK_BYTES, liveBytes: 0, closed: false, gaps: [] };
}

export function volumeOf(state: VolumeState, path: string, file: CachedFile): Volume {
  return { state, path, file, holds: new Holds() };
}
