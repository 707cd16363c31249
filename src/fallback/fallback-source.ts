/**
 * Serves a bucket together with its old tree of files (`--fallback-dir`) while that tree is migrated. A blob in the store
 * always wins over a file of the same name. A delete first marks the name as gone, so the file cannot reappear once a merge has
 * dropped the tombstone. Listings merge the names of both.
 */

import { mapBounded } from "../../engine/concurrency/settle.ts";
import { DiskError } from "../../engine/errors.ts";
import type { IdRange } from "../../engine/needle/address.ts";
import { type Address, type AddressId, addressOf, idBytesOf, MAX_NAME_BYTES } from "../../engine/needle/address.ts";
import type { NeedleHead } from "../../engine/needle/needle.ts";
import type { ReadNeedle, Span } from "../../engine/needle/read-needle.ts";
import { stampAt } from "../../engine/needle/stamp.ts";
import type { NamedSummary } from "../../engine/needle/summary.ts";
import { Cursor } from "../../engine/sort/merge-sorted.ts";
import { md5Of } from "../blobs/service/blob-service.ts";
import type { BlobSource, ListedBatch, SourceWrite, WriteCondition } from "../blobs/service/blob-source.ts";
import { WriteOrder } from "../blobs/service/write-order.ts";
import type { Entry } from "../transfer/entries/entry.ts";
import { NOT_UTF8, walk } from "../transfer/entries/walk.ts";
import { descriptionOf } from "../transfer/importer.ts";
import type { Migration } from "./migration.ts";
import type { Tree } from "./tree.ts";

const LISTED_AT_ONCE = 64;
const READS_AT_ONCE = 8;

/** Wraps a source so that the buckets being migrated fall back to their old trees. */
export function withFallbacks(source: BlobSource, migrations: readonly Migration[], groups: number): BlobSource {
  if (migrations.length === 0) return source;
  const byBucket = new Map(migrations.map((migration) => [migration.bucket, migration]));
  const order = new WriteOrder();
  const migrationOf = (id: AddressId): Migration | undefined => {
    const migration = byBucket.get(id.slice(0, Math.max(0, id.indexOf("\0"))));
    return migration?.isOver ? undefined : migration;
  };

  async function read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const migration = migrationOf(address.id);
    // Get the tree before reading the store. Otherwise a migration that ended in between would hide a file that it has just
    // moved.
    const tree = await migration?.activeTree();
    const stored = await source.read(address, span);
    if (stored || !migration || !tree) return stored;
    const entry = await migration.fileOf(address, tree);
    if (entry?.body instanceof Uint8Array)
      return { head: headOf(address.id, entry), body: entry.body as Buffer, bodyStartBytes: 0 };
    // A large file is moved into the store first, since computing its ETag means reading all of it anyway.
    if (entry) await migration.moveInOnce(address, entry);
    return source.read(address, span);
  }

  async function write(
    migration: Migration,
    writes: readonly SourceWrite[],
    condition?: WriteCondition,
  ): Promise<void> {
    const own = writes.filter(({ address }) => migrationOf(address.id) === migration);
    await migration.activeTree();
    if (!condition) {
      await migration.markGone(own.flatMap(({ address, content }) => (content ? [] : [address])));
      await source.write(writes);
    } else {
      const heads = await mapBounded(writes, READS_AT_ONCE, async ({ address }) => (await read(address, "none"))?.head);
      for (const head of heads) await condition(head);
      await migration.markGone(own.flatMap(({ address, content }) => (content ? [] : [address])));
      await mapBounded([...writes.keys()], READS_AT_ONCE, (at) => {
        const inTree = heads[at]?.headBytes === 0 ? heads[at] : undefined;
        return source.write([writes[at]], (current) => condition(current ?? inTree));
      });
    }
    // A blob that will expire must hide its file too. Mark it only after the write, or a failed write would have deleted the
    // file.
    await migration.markGone(own.flatMap(({ address, content }) => (content?.expiresMs ? [address] : [])));
  }

  return {
    ...source,
    read: (address, span) => (migrationOf(address.id) ? read(address, span) : source.read(address, span)),

    write(writes, condition) {
      // A call's blobs are all of one bucket.
      const migration = writes.length > 0 ? migrationOf(writes[0].address.id) : undefined;
      if (!migration) return source.write(writes, condition);
      return order.run(
        writes.map(({ address }) => address.id),
        () => write(migration, writes, condition),
      );
    },

    amend: (address, decide, floor) =>
      source.amend(
        address,
        async (current) => {
          const change = await decide(current);
          if (change && !change.content) await migrationOf(address.id)?.markGone([address]);
          return change;
        },
        floor,
      ),

    lacksFiles: async (bucket) => (await byBucket.get(bucket)?.lacksFiles()) ?? false,

    async *list(range, expected, skipping) {
      const migration = migrationOf(range.startId);
      const tree = range.endId.startsWith(`${migration?.bucket}\0`) && (await migration?.activeTree());
      yield* migration && tree
        ? listBoth(source.list(range, expected), migration, tree, range, groups)
        : source.list(range, expected, skipping);
    },
  };
}

/** Describes a file as a needle's head. `headBytes` is 0, which shows that there is no real needle. */
function headOf(id: AddressId, entry: Entry): NeedleHead {
  const { sizeBytes, modifiedMs = 0 } = entry;
  // A large file is not read for a listing. An ETag with a part count tells clients that it is not an MD5.
  const md5 = entry.md5 ?? md5Of(Buffer.from(`${sizeBytes} ${modifiedMs}`));
  const summary = {
    id,
    stamp: stampAt(modifiedMs),
    flags: 0,
    sizeBytes,
    expiresMs: 0,
    md5,
    blobBytes: sizeBytes,
    partCount: entry.md5 ? 0 : 1,
  };
  return { ...descriptionOf(entry), summary, headBytes: 0, blockCrcs: [] };
}

async function* idsIn(tree: Tree, bucket: string, { startId, endId }: IdRange): AsyncGenerator<AddressId[]> {
  for await (const batch of walk(tree.root, { from: startId.split("\0")[1] })) {
    const ids: AddressId[] = [];
    for (const found of batch) {
      const id = `${bucket}\0${idBytesOf(found.path)}\0`;
      if ("reason" in found) {
        if (found.failed && found.reason !== NOT_UTF8 && (found.path === "." || id < endId))
          throw new DiskError("EIO", `The folder ${found.path} of ${tree.root} ${found.reason}.`);
      } else if (id >= endId) {
        return yield ids;
      } else if (id >= startId && Buffer.byteLength(found.path) <= MAX_NAME_BYTES) {
        ids.push(id);
      }
    }
    yield ids;
  }
  await tree.checkPresent();
}

async function* listBoth(
  stored: AsyncIterable<ListedBatch>,
  migration: Migration,
  tree: Tree,
  range: IdRange,
  groups: number,
): AsyncGenerator<ListedBatch> {
  let hasUnnamedLosses = false;
  async function* needles(): AsyncGenerator<readonly NamedSummary[]> {
    for await (const batch of stored) {
      hasUnnamedLosses ||= batch.hasUnnamedLosses;
      yield batch.needles;
    }
  }
  const summaryOf = async (item: NamedSummary | AddressId): Promise<NamedSummary[]> => {
    if (typeof item !== "string") return [item];
    const entry = await migration.fileOf(addressOf(item, groups), tree);
    return entry ? [headOf(item, entry).summary] : [];
  };
  const files = await Cursor.open(idsIn(tree, migration.bucket, range));
  const blobs = await Cursor.open(needles());
  try {
    do {
      const items: (NamedSummary | AddressId)[] = [];
      while (items.length < LISTED_AT_ONCE && (blobs.current ?? files.current) !== undefined) {
        const [blob, file] = [blobs.current, files.current];
        const isBlob = blob !== undefined && (file === undefined || blob.id <= file);
        items.push(isBlob ? blob : (file as AddressId));
        if (isBlob) await blobs.advance();
        if (!isBlob || blob.id === file) await files.advance();
      }
      yield { needles: (await mapBounded(items, READS_AT_ONCE, summaryOf)).flat(), hasUnnamedLosses };
    } while ((blobs.current ?? files.current) !== undefined);
  } finally {
    await blobs.close();
    await files.close();
  }
}
