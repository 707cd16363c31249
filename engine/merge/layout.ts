/**
 * Plans a run before its first byte is written: the size of each chunk, the alignment of the needles, and how the index
 * encodes their sizes. The alignment is the largest power of two, up to 512 bytes, that pads the data by at most 1%. The plan
 * depends only on the needles, the number of chunks and the cut, so the same input gives the same files on every host.
 */
import type { Pace } from "../concurrency/pace.ts";
import { chunkOf, prefixOf } from "../needle/address.ts";
import { type Stamp, timeMsOf } from "../needle/stamp.ts";
import type { Batches } from "../sort/merge-sorted.ts";
import type { RunFacts } from "../version/attributes.ts";
import { slotBytesOf } from "../version/chunk.ts";
import { chooseSizeCode, type SizeCode } from "../version/layered-index.ts";
import { DELETED_MS, type ListedNeedle } from "../version/needle-list.ts";

const ALIGNMENTS = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512];
/**
 * The most padding that alignment may add. This share is 41 bytes of a 4 KiB blob, while halving the alignment costs at most
 * one bit of RAM per blob.
 */
const PADDING_SHARE = 0.01;
/** Keys are hashes, so the first needles are a fair sample. */
const SAMPLE_NEEDLES = 4096;

/** What must be known of a run before its first byte is written. */
export interface Layout extends Pick<RunFacts, "needles" | "alignment" | "chunkBytes" | "firstExpiryMs" | "expiries"> {
  chunkNeedles: number[];
  sizeCode: SizeCode;
}

export async function planLayout(
  needles: Batches<ListedNeedle>,
  chunks: number,
  cut: Stamp,
  pace: Pace,
): Promise<Layout> {
  const chunkNeedles = new Array<number>(chunks).fill(0);
  const bytesByAlignment = ALIGNMENTS.map(() => new Array<number>(chunks).fill(0));
  const sample: number[] = [];
  const expiries = new ExpirySteps(timeMsOf(cut));
  let seen = 0;
  for await (const batch of needles) {
    for (const { key, needleBytes, expiresMs } of batch) {
      const chunk = chunkOf(prefixOf(key), chunks);
      chunkNeedles[chunk]++;
      for (let at = 0; at < ALIGNMENTS.length; at++)
        bytesByAlignment[at][chunk] += slotBytesOf(needleBytes, ALIGNMENTS[at]);
      if (sample.length < SAMPLE_NEEDLES) sample.push(needleBytes);
      if (expiresMs > DELETED_MS) expiries.add(expiresMs, needleBytes);
    }
    if (++seen % 16 === 0) await pace(0);
  }

  const limitBytes = sum(bytesByAlignment[0]) * (1 + PADDING_SHARE);
  const chosen = bytesByAlignment.findLastIndex((bytes) => sum(bytes) <= limitBytes);
  const alignment = ALIGNMENTS[chosen];
  return {
    needles: sum(chunkNeedles),
    alignment,
    chunkBytes: bytesByAlignment[chosen],
    firstExpiryMs: expiries.firstMs,
    expiries: expiries.steps(),
    chunkNeedles,
    sizeCode: chooseSizeCode(sample.map((needleBytes) => slotBytesOf(needleBytes, alignment) / alignment)),
  };
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** When a run's bytes expire, in at most 33 steps that double in length. */
class ExpirySteps {
  firstMs = 0;
  readonly #startMs: number;
  readonly #steps: [timeMs: number, bytes: number][] = [];

  constructor(startMs: number) {
    this.#startMs = startMs;
  }

  add(expiresMs: number, bytes: number): void {
    if (this.firstMs === 0 || expiresMs < this.firstMs) this.firstMs = expiresMs;
    const seconds = Math.min(Math.max(0, (expiresMs - this.#startMs) / 1000), 2 ** 31);
    const at = 32 - Math.clz32(seconds);
    const [timeMs, before] = this.#steps[at] ?? [0, 0];
    this.#steps[at] = [Math.max(timeMs, expiresMs), before + bytes];
  }

  steps(): [timeMs: number, bytes: number][] {
    return this.#steps.filter(() => true);
  }
}
