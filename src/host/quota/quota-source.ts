/**
 * Holds clients' writes to their buckets' quotas. Every write of either API and of every thread passes through here. Deletes do
 * not count, and neither do Hayloft's own changes, such as a migration.
 */

import type { Clock } from "../../../engine/clock.ts";
import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { DamageError, keepDamage } from "../../../engine/errors.ts";
import { type Address, type AddressId, bucketIn, splitInner } from "../../../engine/needle/address.ts";
import type { Amount } from "../../../engine/usage/bucket-usage.ts";
import { ALL_PARTS, PIECE_BYTES } from "../../blobs/large/layout.ts";
import type { BlobSource, Incoming, SourceWrite } from "../../blobs/service/blob-source.ts";
import type { Topology } from "../../cluster/topology.ts";
import { BucketRoom, type Claim } from "./bucket-room.ts";
import { PartSizes } from "./part-sizes.ts";
import type { Quotas } from "./quotas.ts";

const READS_AT_ONCE = 32;

export interface QuotaParts {
  store: { clock: Clock; locate(id: AddressId): Address };
  topology: Pick<Topology, "blobs" | "usage">;
  quotas(): Quotas;
}

export function withQuotas(source: BlobSource, { store, topology, quotas }: QuotaParts): BlobSource {
  const rooms = new Map<string, BucketRoom>();
  const partSizes = new PartSizes();

  function roomOf(bucket: string): BucketRoom {
    return rooms.getOrInsertComputed(bucket, () => {
      for (const other of rooms.keys()) if (!quotas().has(other)) rooms.delete(other);
      const count = async (): Promise<Amount> =>
        (await topology.usage({ names: [bucket] })).buckets[0] ?? { blobs: 0, bytes: 0 };
      return new BucketRoom(bucket, store.clock, count);
    });
  }

  /** Of several blobs with one address, the last is the one that stays. */
  function claimOf(quota: Partial<Amount>, incoming: readonly Incoming[]): Claim {
    const blobs = [...new Map(incoming.map((blob) => [blob.address.id, blob])).values()];
    const most = { blobs: blobs.length, bytes: blobs.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0) };
    const growth = async (): Promise<Amount> => {
      const found = await mapBounded(blobs, READS_AT_ONCE, ({ address }) =>
        topology.blobs.read(address, "none").catch(keepDamage),
      );
      const sizes = found.map((old) => (!old || old instanceof DamageError ? undefined : old.head.summary.blobBytes));
      // A blob that shrinks makes no room for the others, because writes that race would each count on that room.
      const bytes = blobs.reduce((sum, { sizeBytes }, at) => sum + Math.max(0, sizeBytes - (sizes[at] ?? 0)), 0);
      return { blobs: sizes.filter((size) => size === undefined).length, bytes };
    };
    return { quota, most, growth };
  }

  function checkRoom({ address, sizeBytes, part }: Incoming): Promise<void> | undefined {
    const bucket = bucketIn(address.id);
    const quota = quotas().get(bucket);
    if (!quota) return undefined;
    const allBytes = part ? partSizes.set(part.upload, part.number, sizeBytes) : sizeBytes;
    return roomOf(bucket)
      .admit(claimOf(quota, [{ address, sizeBytes: allBytes }]))
      .catch((error) => {
        if (part) partSizes.set(part.upload, part.number, 0);
        throw error;
      });
  }

  /** A piece does not count. But it shows how large its blob is at least, so an upload of unknown length is stopped early. */
  function checkPiece({ address: { id }, content }: SourceWrite): Promise<void> | undefined {
    const { owner, label } = splitInner(id);
    const index = label.split(".")[2];
    if (!content || index === undefined || !quotas().has(bucketIn(owner))) return undefined;
    return checkRoom({ address: store.locate(owner), sizeBytes: Number(index) * PIECE_BYTES + sizeOf(content) });
  }

  return {
    ...source,
    checkRoom,
    write(writes, condition) {
      const all = quotas();
      if (all.size === 0) return source.write(writes, condition);
      let write = (): Promise<void> => source.write(writes, condition);
      for (const [bucket, own] of Map.groupBy(writes, ({ address, content }) => content && bucketIn(address.id))) {
        const [quota, next] = [bucket && all.get(bucket), write];
        if (bucket && quota) write = () => roomOf(bucket).admit(claimOf(quota, own.flatMap(incomingOf)), next);
        else if (`${bucket}\0` === ALL_PARTS) write = () => Promise.all(own.map(checkPiece)).then(next);
      }
      return write();
    },
  };
}

function incomingOf({ address, content }: SourceWrite): Incoming[] {
  return content ? [{ address, sizeBytes: sizeOf(content) }] : [];
}

function sizeOf(content: NonNullable<SourceWrite["content"]>): number {
  return "needle" in content ? content.needle.summary.blobBytes : (content.blobBytes ?? content.body.length);
}
