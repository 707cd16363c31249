import { BusyError, DiskError } from "../errors.ts";
import type { HotTier } from "../hot/hot-tier.ts";

/** With less room than this, a disk counts as full: it refuses all but the smallest blobs. */
const FULL_MARGIN_BYTES = 1024 * 1024;

/** One data directory, with a hot tier of its own. */
export class Drive {
  readonly id: number;
  readonly path: string;
  /** Why the disk is out of use, if it is. It stays out of use until the next start. */
  failure?: string;
  /** The disk's hot tier. It is undefined while the hot index is being rebuilt. */
  tier?: HotTier;
  capacityBytes = 0;
  freeBytes = 0;
  /** The space that is kept free for deletes and merges. */
  reserveBytes = 0;
  /** The space that clients may still fill, as of the last measurement. */
  roomBytes = 0;

  constructor(id: number, path: string) {
    this.id = id;
    this.path = path;
  }

  get hot(): HotTier {
    if (this.failure !== undefined) throw new DiskError("ENODEV", `The disk ${this.path} ${this.failure}.`);
    if (!this.tier) throw new BusyError("The hot index is being rebuilt.");
    return this.tier;
  }

  get isFull(): boolean {
    return this.freeBytes - this.reserveBytes < FULL_MARGIN_BYTES;
  }

  /** True from when damage shows in the hot index until it has been rebuilt. */
  get needsIndexRebuild(): boolean {
    return this.failure === undefined && (!this.tier || this.tier.index.damage !== undefined);
  }
}
