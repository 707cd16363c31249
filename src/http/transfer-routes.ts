/** The routes that export a bucket as a tar, and import a tar into a bucket. */

import { Gauge } from "../../engine/concurrency/gauges.ts";
import { BusyError, InputError } from "../../engine/errors.ts";
import { checkBucket } from "../../engine/needle/address.ts";
import type { Storage } from "../blobs/storage.ts";
import { jsonReply, type Reply, type Request } from "../net/exchange.ts";
import { importTar } from "../transfer/import-tar.ts";
import { localTarget } from "../transfer/importer.ts";
import { readBucket } from "../transfer/read-bucket.ts";
import { BadTarError } from "../transfer/tar/bad-tar.ts";
import { tarOf } from "../transfer/tar/write-tar.ts";
import { Problem } from "../web/problem.ts";

/**
 * A transfer may hold a few batches of blobs in memory, so transfers have their own limit and take no room from other requests.
 */
const MOST_AT_ONCE = { exports: 16, imports: 8 };

export class Transfers {
  readonly #storage: Storage;
  readonly #running = { exports: new Gauge("exports"), imports: new Gauge("imports") };

  constructor(storage: Storage) {
    this.#storage = storage;
  }

  async export({ method }: Request, bucket: string): Promise<Reply> {
    const storage = this.#storage;
    // List first, so that a store that cannot be listed gives an error status instead of a truncated tar.
    await storage.blobs.list(bucket, { prefix: "", after: "", limit: 1 });
    if (!(await storage.buckets.find(bucket, false))) throw new Problem(404, `There is no bucket ${bucket}.`);
    const close = method === "HEAD" ? undefined : this.#admit("exports");
    const body = { [Symbol.asyncIterator]: () => tarOf(readBucket(storage, bucket)), close };
    return { status: 200, headers: { "content-type": "application/x-tar" }, body };
  }

  async import({ body }: Request, bucket: string): Promise<Reply> {
    checkBucket(bucket);
    const end = this.#admit("imports");
    try {
      return jsonReply(await importTar(localTarget(this.#storage), body, { bucket }));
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
