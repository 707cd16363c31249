import type { Pace } from "../concurrency/pace.ts";
import { mapBounded } from "../concurrency/settle.ts";
import { DamageError, keepDamage } from "../errors.ts";
import { COPY_BATCH_BYTES } from "../merge/inputs.ts";
import type { EncodedNeedle } from "../needle/needle.ts";
import { splitByBytes } from "../sort/merge-sorted.ts";
import type { Store } from "../store.ts";
import { recordBytesOf } from "./cipher.ts";
import { slotRunsOf } from "./files/key-file.ts";
import type { FullSlot } from "./warm-tier.ts";
import type { WarmVersion } from "./warm-version.ts";

type StoreParts = Pick<Store, "warm">;

const READS_AT_ONCE = 8;
/** Between sites, most of a read's time is the way there and back. */
const READS_AT_ONCE_IF_FAR = 256;

/** Thaws the chosen slots: yields their needles as they were before they were cooled. Returns whether all could be read. */
export async function* thawEach(
  { warm }: StoreParts,
  version: WarmVersion,
  isChosen: (slot: number) => boolean,
  pace: Pace,
): AsyncGenerator<EncodedNeedle[], boolean> {
  const keys = warm.keys.find(version);
  if (!keys) return false;
  const width = warm.map.sites.length > 1 ? READS_AT_ONCE_IF_FAR : READS_AT_ONCE;
  let isWhole = true;
  for (const [first, count] of slotRunsOf(version)) {
    const chosen = (await keys.block(first, count)).slots.filter((_, at) => isChosen(first + at));
    const full = chosen.filter((slot): slot is FullSlot => slot?.secret !== undefined);
    isWhole &&= full.length === chosen.length;
    for (const batch of splitByBytes(
      full.map((slot) => ({ slot, needleBytes: recordBytesOf(slot) })),
      COPY_BATCH_BYTES,
    )) {
      const thawed = await mapBounded(batch, width, ({ slot }) => warm.thaw(version, slot).catch(keepDamage));
      const needles = thawed.filter((needle): needle is EncodedNeedle => !(needle instanceof DamageError));
      isWhole &&= needles.length === batch.length;
      yield needles;
      await pace(batch.reduce((bytes, { needleBytes }) => bytes + needleBytes, 0));
    }
  }
  return isWhole;
}
