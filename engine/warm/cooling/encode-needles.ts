/**
 * The heavy half of cooling. It encrypts each old needle under a new random key, and erasure-codes the stream into one scratch
 * file per shard. It also writes and syncs the key file, and prepares a stub for each needle. A damaged needle is never cooled.
 */
import { randomBytes } from "node:crypto";
import type { Task } from "../../concurrency/task.ts";
import type { DiskFile } from "../../disk/disk.ts";
import type { BuildOrder } from "../../merge/build-version.ts";
import { writeCopies } from "../../merge/copies.ts";
import { COPY_BATCH_BYTES, type Copies, Inputs, isCopy } from "../../merge/inputs.ts";
import { storedMsOf } from "../../needle/blob-time.ts";
import { decodeHead, type EncodedNeedle, type NeedleHead } from "../../needle/needle.ts";
import { timeMsOf } from "../../needle/stamp.ts";
import { isExpired } from "../../needle/summary.ts";
import { splitByBytes } from "../../sort/merge-sorted.ts";
import { readSpill, writeSpill } from "../../sort/spill.ts";
import { encryptNeedle, SECRET_BYTES } from "../cipher.ts";
import { shardsOf } from "../code/parts.ts";
import { encodeKeysHeader, keyStartOf, SlotCodec, slotOffsetOf } from "../files/key-slots.ts";
import { encodeStub, mayCool } from "../stub.ts";
import type { WarmVersion } from "../warm-version.ts";
import { type StripeShape, StripeWriter } from "./stripe-writer.ts";

/** The input of `encodeNeedles`. Its `copies` are thawed needles, which are cooled again whatever their age. */
export interface EncodeOrder extends BuildOrder {
  shape: StripeShape;
  beforeMs: number;
  /** Whether some needle may have been written before the time in its stamp. Then the head of each has to be read. */
  hasWriteTimes: boolean;
  keysPath: string;
}

export const scratchShardPath = (scratchDir: string, shard: number): string => `${scratchDir}/shard-${shard}`;

/** Returns the new warm version and its stubs, or undefined if no needle could be cooled. */
export const encodeNeedles: Task<EncodeOrder, { version: WarmVersion; stubs: Copies } | undefined> = {
  name: "encodeNeedles",
  run: (environment, order) =>
    Inputs.use(environment, order, async (inputs) => {
      const { disk, pace } = environment;
      const { shape, scratchDir, beforeMs, nowMs } = order;
      const files: DiskFile[] = [];
      try {
        for (const path of [order.keysPath, ...shardsOf(shape).map((shard) => scratchShardPath(scratchDir, shard))])
          files.push(await disk.open(path, "create"));
        const [keys, ...shards] = files;
        const [stream, codec] = [new StripeWriter(shape, shards), new SlotCodec(shape)];
        let count = 0;

        async function* encrypt(): AsyncGenerator<NeedleHead[]> {
          for await (const sources of inputs.latest()) {
            const old = sources.filter(
              (source) =>
                !isExpired(source, nowMs) &&
                (timeMsOf(source.stamp) < beforeMs || isCopy(source) || order.hasWriteTimes),
            );
            for (const batch of splitByBytes(old, COPY_BATCH_BYTES)) {
              const needles = (await inputs.read(batch)).filter(
                ({ intact, summary, listed }) =>
                  intact && summary && mayCool(summary) && (storedMsOf(summary) < beforeMs || isCopy(listed)),
              );
              const secrets = randomBytes(needles.length * SECRET_BYTES);
              const heads = needles.map(({ bytes }) => decodeHead(bytes));
              const slots: Buffer[] = [];
              for (const [at, { bytes, listed }] of needles.entries()) {
                const { headBytes, summary } = heads[at];
                const secret = secrets.subarray(at * SECRET_BYTES, (at + 1) * SECRET_BYTES);
                const place = { headBytes, bodyBytes: summary.sizeBytes, offsetBytes: stream.sizeBytes };
                slots.push(
                  codec.encode(count + at, {
                    ...place,
                    secret,
                    keyStart: keyStartOf(listed.key),
                    expiresMs: summary.expiresMs,
                  }),
                );
                await stream.add(encryptNeedle(secret, bytes, headBytes));
              }
              if (slots.length > 0) await keys.write(slotOffsetOf(count), slots);
              count += slots.length;
              yield heads;
              await pace(batch.reduce((bytes, source) => bytes + source.needleBytes, 0));
            }
          }
        }

        // A stub says how large the warm version is, so the stubs come last.
        const heads = await writeSpill(disk, `${scratchDir}/cooled`, encrypt());
        const version = await stream.finish(count);
        await keys.write(0, [encodeKeysHeader(version)]);
        await keys.sync();

        async function* stubsOf(): AsyncGenerator<EncodedNeedle[]> {
          let slot = 0;
          for await (const batch of readSpill<NeedleHead>(disk, heads))
            yield batch.map((head) => encodeStub(head, { version, slot: slot++ }));
        }
        const stubs = await writeCopies(disk, `${scratchDir}/stubs`, stubsOf());
        return stubs && { version, stubs };
      } finally {
        for (const file of files) await file.close();
      }
    }),
};
