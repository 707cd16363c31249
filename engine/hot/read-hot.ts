/** Reads and copies the needle that an entry of the hot index points to, and checks that it is the expected needle. */
import type { BadSectors } from "../disk/bad-sectors.ts";
import { DamageError } from "../errors.ts";
import type { Address } from "../needle/address.ts";
import { carryNeedle } from "../needle/carry.ts";
import { decodeHead, type NeedleHead } from "../needle/needle.ts";
import { firstReadBytes, type ReadNeedle, readBody, type Span, wholeNeedle } from "../needle/read-needle.ts";
import { summaryOf } from "../needle/summary.ts";
import type { HotEntry } from "./index-records.ts";
import type { AddressedNeedle } from "./lane.ts";
import type { Volume } from "./volume.ts";

/** A needle that has been read in order to be copied. `isAbsent` is set if its volume is missing or ends before it. */
export type CopiedNeedle = AddressedNeedle & { isAbsent?: boolean };

export type OpenedVolume = Pick<Volume, "file" | "holds">;
type Place = Pick<HotEntry, "id" | "stamp" | "offsetBytes" | "needleBytes">;

export async function readHot({ file, holds }: OpenedVolume, entry: Place, span: Span): Promise<ReadNeedle> {
  holds.take();
  try {
    const first = await file.read(entry.offsetBytes, firstReadBytes(entry.needleBytes, span));
    return asHot(await readBody(file, entry.offsetBytes, first, headOf(entry, first), span));
  } finally {
    holds.release();
  }
}

/** Reads a needle from the page cache. Returns undefined if the read would have to wait for the disk. */
export function readHotCached({ file }: OpenedVolume, entry: Place): ReadNeedle | undefined {
  const bytes = file.readCached(entry.offsetBytes, entry.needleBytes);
  return bytes && asHot(wholeNeedle(bytes, 0, headOf(entry, bytes)));
}

/** Reads a needle in order to append it elsewhere. Damage does not throw: the copy is marked as damaged instead. */
export async function copyHot(
  { file, path, holds }: Volume,
  entry: HotEntry,
  address: Address,
  badSectors: BadSectors,
): Promise<CopiedNeedle> {
  const { stamp, offsetBytes, needleBytes } = entry;
  holds.take();
  try {
    const read = await badSectors.tolerate(file, path).read(offsetBytes, needleBytes);
    const { bytes, intact, isAbsent } = carryNeedle(read, { key: address.key, stamp, needleBytes });
    return { address, summary: summaryOf(entry), needleBytes, parts: [bytes], knownDamaged: !intact, isAbsent };
  } finally {
    holds.release();
  }
}

function headOf({ id, stamp }: Place, bytes: Buffer): NeedleHead {
  const head = decodeHead(bytes, 0, id);
  if (head.summary.id === id && head.summary.stamp === stamp) return head;
  throw new DamageError("Another needle lies in the needle's place.");
}

function asHot(found: ReadNeedle): ReadNeedle {
  found.isHot = true;
  return found;
}
