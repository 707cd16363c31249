/** When the operator gives up a piece of a large blob, the blob goes with it, so that it answers 404 as a small one would. */
import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { keepFailure } from "../../../engine/errors.ts";
import { type AddressId, INNER_MARK } from "../../../engine/needle/address.ts";
import { isManifest } from "../../../engine/needle/summary.ts";
import type { BlobService } from "../service/blob-service.ts";
import { manifestIn, pieceId } from "./layout.ts";

const READS_AT_ONCE = 16;

/** Deletes the large blobs that lack a piece, and returns their number. A blob that cannot be checked stays. */
export async function deleteBrokenBlobs(blobs: BlobService): Promise<number> {
  let deleted = 0;
  for await (const page of blobs.pages({ startId: "", endId: INNER_MARK }))
    for (const { id } of page.filter(isManifest))
      if ((await deleteIfBroken(blobs, id).catch(keepFailure)) === true) deleted++;
  return deleted;
}

async function deleteIfBroken(blobs: BlobService, owner: AddressId): Promise<boolean> {
  const address = blobs.addressOf(owner);
  const found = await blobs.read(address, "all");
  const manifest = manifestIn(found);
  if (!found || !manifest) return false;
  const pieces = manifest.parts.flatMap(({ attempt, sizeBytes }) =>
    Array.from({ length: Math.ceil(sizeBytes / manifest.pieceBytes) }, (_, index) =>
      pieceId({ owner, id: manifest.upload }, attempt, index),
    ),
  );
  const isAbsent = await mapBounded(
    pieces,
    READS_AT_ONCE,
    async (id) => (await blobs.read(blobs.addressOf(id), "none").catch(keepFailure)) === undefined,
  );
  if (!isAbsent.includes(true)) return false;
  // A blob that has been replaced meanwhile lacks its pieces too, so delete only if the stamp is unchanged.
  const { stamp } = found.head.summary;
  return (
    (await blobs.amend(address, async (now) => (now?.summary.stamp === stamp ? { content: undefined } : undefined))) ===
    "written"
  );
}
