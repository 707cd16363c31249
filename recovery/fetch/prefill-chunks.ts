/**
 * Builds the chunks of a run that is being adopted from this host's own needles, so that few bytes cross the network. The
 * needles are laid out as the run's `needle_list` says, with zeros in place of those that this host lacks. Each block is
 * then compared with the version's hash for it, so a wrong or damaged needle only means that its blocks are fetched.
 */

import type { Pace } from "../../engine/concurrency/pace.ts";
import type { Task } from "../../engine/concurrency/task.ts";
import type { DiskFile } from "../../engine/disk/disk.ts";
import { withFile } from "../../engine/disk/whole-file.ts";
import { chunkName, NEEDLE_LIST } from "../../engine/file-names.ts";
import { COPY_BATCH_BYTES, Inputs, type InputsOrder, type Source } from "../../engine/merge/inputs.ts";
import { chunkOf, prefixOf } from "../../engine/needle/address.ts";
import { type Batches, Cursor, splitByBytes } from "../../engine/sort/merge-sorted.ts";
import { readAttributes } from "../../engine/version/attributes.ts";
import { chunkHeaderOf } from "../../engine/version/chunk.ts";
import { ChunkWriter } from "../../engine/version/chunk-writer.ts";
import { FileSetWriter } from "../../engine/version/file-set-writer.ts";
import { allBlocksOf, blockHashOf } from "../../engine/version/hashed-file.ts";
import { type ListedNeedle, readNeedleList } from "../../engine/version/needle-list.ts";
import type { DescribedRun } from "../../engine/version/run-list.ts";

export interface PrefillOrder extends InputsOrder {
  /** The directory to build in. It already holds the version's `attributes` and the run's `needle_list`. */
  dir: string;
  run: DescribedRun;
}

/** Returns, for each chunk, the blocks that still have to be fetched. The chunk files are synced. */
export const prefillChunks: Task<PrefillOrder, number[][]> = {
  name: "prefillChunks",
  run: (environment, order) =>
    Inputs.use(environment, order, (inputs) =>
      withFile(environment.disk.open(`${order.dir}/${order.run.prefix}${NEEDLE_LIST}`, "read"), (list) =>
        prefill(inputs, order, list, environment.pace),
      ),
    ),
};

async function prefill(
  inputs: Inputs,
  { dir, identity, run: { facts, prefix, chunks } }: PrefillOrder,
  list: DiskFile,
  pace: Pace,
): Promise<number[][]> {
  const { disk } = inputs.scratch;
  const { files } = await readAttributes(disk, dir);
  const listed = (): Batches<ListedNeedle> =>
    readNeedleList(list, files[prefix + NEEDLE_LIST], `${dir}/${prefix}${NEEDLE_LIST}`);
  const chunkNeedles = facts.chunkBytes.map(() => 0);
  for await (const needles of listed()) for (const { key } of needles) chunkNeedles[chunkOf(prefixOf(key), chunks)]++;

  const needles = await Cursor.open(ownBytes(inputs, listed(), pace));
  const written = new FileSetWriter(disk, dir);

  const lacking: number[][] = [];
  try {
    for (const [chunk, count] of chunkNeedles.entries()) {
      const header = chunkHeaderOf({ ...facts, groups: identity.groups, chunkNeedles }, chunk);

      const writer = new ChunkWriter(written.create(prefix + chunkName(chunk)), header);
      for (let added = 0; added < count; added++) {
        writer.add(needles.current as Buffer);

        const reading = needles.advance();
        if (reading === undefined) continue;
        await reading;
        await written.keepPace();
      }
      const [built, wanted] = [writer.file.finish(), files[prefix + chunkName(chunk)]];
      lacking.push(allBlocksOf(wanted).filter((block) => blockHashOf(built, block) !== blockHashOf(wanted, block)));
    }
    await written.sync();
    return lacking;
  } finally {
    await needles.close();
    await written.close();
  }
}

async function* ownBytes(inputs: Inputs, listed: Batches<ListedNeedle>, pace: Pace): AsyncGenerator<Buffer[]> {
  const own = await Cursor.open(inputs.withTombstones());
  try {
    for await (const needles of listed) {
      for (const batch of splitByBytes(needles, COPY_BATCH_BYTES)) {
        const sources: (Source | undefined)[] = [];
        for (const { key, stamp, needleBytes } of batch) {
          while (own.current && own.current.key < key) await own.advance();
          const { current } = own;
          sources.push(
            current?.key === key && current.stamp === stamp && current.needleBytes === needleBytes
              ? current
              : undefined,
          );
        }
        const read = await inputs.read(sources.filter((source) => source !== undefined));
        let next = 0;
        yield batch.map(({ needleBytes }, at) => (sources[at] ? read[next++].bytes : Buffer.alloc(needleBytes)));
        await pace(batch.reduce((bytes, needle) => bytes + needle.needleBytes, 0));
      }
    }
  } finally {
    await own.close();
  }
}
