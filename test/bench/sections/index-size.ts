import { randomFillSync } from "node:crypto";
import { planLayout } from "../../../engine/merge/layout.ts";
import { ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { slotBytesOf } from "../../../engine/version/chunk.ts";
import { KeyFilter } from "../../../engine/version/key-filter.ts";
import { LayeredIndex, LayeredIndexBuilder } from "../../../engine/version/layered-index.ts";
import { figure } from "../report.ts";

/** The RAM per blob of one group's index and filter, built by the merge's own code from made-up keys and lengths. */
async function indexBytesPerBlob(count, needleBytesOf) {
  const prefixes = randomFillSync(new Uint32Array(count)).sort();
  const lengths = Uint32Array.from(prefixes, needleBytesOf);
  async function* needles() {
    for (let start = 0; start < count; start += 1000) {
      yield Array.from(prefixes.subarray(start, start + 1000), (prefix, at) => {
        return { key: prefix.toString(16).padStart(8, "0"), needleBytes: lengths[start + at], expiresMs: 0 };
      });
    }
  }
  const { alignment, sizeCode } = await planLayout(needles(), 12, ZERO_STAMP, async () => {});
  const builder = new LayeredIndexBuilder(count, sizeCode);
  for (let at = 0; at < count; at++) builder.add(prefixes[at], slotBytesOf(lengths[at], alignment) / alignment);
  return (new LayeredIndex(builder.finish()).sizeBytes + KeyFilter.sizedFor(count).bytes.length) / count;
}

export async function indexSize() {
  const bytes = await indexBytesPerBlob(4e6, () => 4096 + 90 + Math.floor(Math.random() * 100));
  figure("RAM for index and filter, 4 million synthetic needles in one group", bytes, " bytes per blob");
}
