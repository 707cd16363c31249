/** The routes that export a bucket as a tar, and import a tar into a bucket. */

import { Gauge } from "../../engine/concurrency/gauges.ts";
import { BusyError, InputError } from "../../engine/errors.ts";
import { checkBucket } from "../../engine/needle/address.ts";
import type { Permit } from "../access/permit.ts";
import { ANY } from "../access/terms/question.ts";
import type { Storage } from "../blobs/storage.ts";
import { jsonReply, type Reply, type Request } from "../net/exchange.ts";
import type { Entry } from "../transfer/entries/entry.ts";
import { importTar } from "../transfer/import-tar.ts";
import { type ImportTarget, localTarget } from "../transfer/importer.ts";
import { readBucket } from "../transfer/read-bucket.ts";
import { BadTarError } from "../transfer/tar/bad-tar.ts";
import { tarOf } from "../transfer/tar/write-tar.ts";
import { Problem } from "../web/problem.ts";

/**
 * A transfer may hold a few batches of blobs in memory, so transfers have their own limit and take no room from other requests.
 */
const MOST_AT_ONCE = { exports: 16, imports: 8 };

/** An export is all or nothing, and has the blobs' cookies. So the caller must be allowed to read every blob that there could be. */
function checkExport(permit: Permit, bucket: string): void {
  permit.check({ action: "ListBucket", bucket, name: "" });
  for (const action of ["GetObject", "GetObjectTagging"] as const) permit.check({ action, bucket, name: ANY });
}

async function* whileAllowed<Item>(items: AsyncIterable<Item>, permit: Permit, bucket: string): AsyncGenerator<Item> {
  for await (const item of items) {
    await permit.renew();
    checkExport(permit, bucket);
    yield item;
  }
}

/** Checks each entry before it is stored. The first that is not allowed ends the import. */
function guarded(target: ImportTarget, permit: Permit): ImportTarget {
  const check = async (bucket: string, entries: readonly Entry[]): Promise<void> => {
    await permit.renew();
    try {
      for (const { name, description } of entries) permit.checkStore(bucket, name, description?.headers ?? []);
    } catch (error) {
      if (error instanceof Problem) error.message += " Other entries of the tar may be stored.";
      throw error;
    }
  };
  return {
    ...target,
    putBatch: (bucket, entries) => check(bucket, entries).then(() => target.putBatch(bucket, entries)),
    putLarge: (bucket, entry) => check(bucket, [entry]).then(() => target.putLarge(bucket, entry)),
  };
}

export class Transfers {
  readonly #storage: Storage;
  readonly #running = { exports: new Gauge("exports"), imports: new Gauge("imports") };

  constructor(storage: Storage) {
    this.#storage = storage;
  }

  async export({ method }: Request, bucket: string, permit: Permit): Promise<Reply> {
    const storage = this.#storage;
    checkExport(permit, bucket);
    // List first, so that a store that cannot be listed gives an error status instead of a truncated tar.
    await storage.blobs.list(bucket, { prefix: "", after: "", limit: 1 });
    if (!(await storage.buckets.find(bucket, false))) throw new Problem(404, `There is no bucket ${bucket}.`);
    const close = method === "HEAD" ? undefined : this.#admit("exports");
    const body = {
      [Symbol.asyncIterator]: () => tarOf(whileAllowed(readBucket(storage, bucket), permit, bucket)),
      close,
    };
    return { status: 200, headers: { "content-type": "application/x-tar" }, body };
  }

  async import({ body }: Request, bucket: string, permit: Permit): Promise<Reply> {
    checkBucket(bucket);
    const end = this.#admit("imports");
    try {
      return jsonReply(await importTar(guarded(localTarget(this.#storage), permit), body, { bucket }));
    } catch (error) {
      throw error instanceof BadTarError
        ? new InputError(`${error.message} The entries before that may be stored.`)
        : error;
    } finally {
      end();
    }
  }

  #admit(kind: "exports" | "imports"): () => void {
    if (!this.#running[kind].tryAdd(1, MOST_AT_ONCE[kind])) throw new BusyError(`Too many ${kind} are under way.`);
    return () => this.#running[kind].add(-1);
  }
}
