/**
 * The `BlobSource` of a serving thread. It reads from the thread's view of the store, and in a cluster asks a second replica itself.
 * It encodes writes, and sends them to the owner for their stamps. Listings, and the reads that the view leaves open, are the owner's.
 */
import { type Address, bucketIn, type IdRange } from "../../../engine/needle/address.ts";
import { encodeNeedle } from "../../../engine/needle/needle.ts";
import type { ReadNeedle, Span } from "../../../engine/needle/read-needle.ts";
import { ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import type { StoreView } from "../../../engine/views/store-view.ts";
import type {
  AddressedWrite,
  BlobSource,
  Incoming,
  ListedBatch,
  Skipping,
  SourceWrite,
  WriteCondition,
} from "../../blobs/service/blob-source.ts";
import { folderIn, skipOf } from "../../blobs/service/folders.ts";
import type { QuickReads } from "../../cluster/quorum/quick-reads.ts";
import type { Line } from "../line.ts";
import type { Handle, OwnerCalls, ThreadCalls } from "./calls.ts";

export interface ThreadBlobsParts {
  line: Line<OwnerCalls>;
  view: StoreView;
  /** Only in a cluster. */
  quick?: QuickReads;
  knowsAbsence: boolean;
  nowMs(): number;
  hasQuota(bucket: string): boolean;
}

function onlyInOwner(): never {
  throw new Error("Only background work asks for this, and that runs in the main thread.");
}

export class ThreadBlobs implements BlobSource {
  readonly readers = { add: (upload: string) => this.#beginReading(upload) };
  readonly isDoneWithBodies = true;
  readonly isBeingRead = onlyInOwner;
  readonly readEverywhere = onlyInOwner;
  readonly amend = onlyInOwner;
  readonly #parts: ThreadBlobsParts;
  readonly #line: Line<OwnerCalls>;
  /** The conditions of the writes under way, each with the error by which it has refused. */
  readonly #conditions = new Map<Handle, { condition: WriteCondition; refusal?: unknown }>();
  #lastNumber = 0;

  constructor(parts: ThreadBlobsParts) {
    this.#parts = parts;
    this.#line = parts.line;
    parts.line.offer<Pick<ThreadCalls, "check">>({
      check: async ({ condition, head }) => {
        const asked = this.#conditions.get(condition);
        try {
          await asked?.condition(head);
          return asked !== undefined;
        } catch (error) {
          if (asked) asked.refusal = error;
          return false;
        }
      },
    });
  }

  hasSites(): boolean {
    return this.#parts.quick?.hasSites ?? false;
  }

  async learnTime(): Promise<void> {
    if (this.#parts.quick) await this.#line.call("learnTime", undefined);
  }

  lacksFiles(bucket: string): Promise<boolean> {
    return this.#line.call("lacksFiles", bucket);
  }

  checkRoom(incoming: Incoming): Promise<void> | undefined {
    return this.#parts.hasQuota(bucketIn(incoming.address.id)) ? this.#line.call("checkRoom", incoming) : undefined;
  }

  readCached(address: Address): ReadNeedle | undefined {
    const { view, quick } = this.#parts;
    return quick ? undefined : view.readCached(address);
  }

  async read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const { view, quick, knowsAbsence } = this.#parts;
    const reading = await (quick ?? view).read(address, span);
    if (reading && (reading.found || knowsAbsence)) return reading.found;
    const answer = await this.#line.call("read", { address, span });
    if (!answer) return undefined;
    const { head, blobs, bodyStartBytes, isHot } = answer;
    return { head, body: blobs[0] as Buffer, bodyStartBytes, isHot };
  }

  async write(writes: readonly SourceWrite[], condition?: WriteCondition): Promise<void> {
    let places = "";
    const blobs: Uint8Array[] = [];
    for (const { address, content } of writes as readonly AddressedWrite[]) {
      places += address.key + String.fromCharCode(address.group);
      blobs.push(...encodeNeedle(address.id, ZERO_STAMP, content).parts);
    }
    if (!condition) {
      await this.#line.call("write", { places, blobs }, true);
      return;
    }
    const [handle, asked] = [++this.#lastNumber, { condition, refusal: undefined }];
    this.#conditions.set(handle, asked);
    try {
      if (!(await this.#line.call("write", { places, blobs, condition: handle }, true))) throw asked.refusal;
    } finally {
      this.#conditions.delete(handle);
    }
  }

  /**
   * The owner cannot call `skipping.skip`, so it skips by the delimiter alone. Where that passes over more than `skip` would, the
   * listing starts again just after that needle.
   */
  async *list(range: IdRange, expected: number, skipping?: Skipping): AsyncGenerator<ListedBatch> {
    const delimiter = skipping?.mark ? { prefixBytes: skipping.prefixBytes, mark: skipping.mark } : undefined;
    const nowMs = this.#parts.nowMs();
    const guess = delimiter && skipOf((id) => folderIn(id, delimiter), nowMs);
    for (let startId: string | undefined = range.startId; startId !== undefined; ) {
      const own: IdRange = { startId, endId: range.endId };
      const cursor: Handle = await this.#line.call("list", { range: own, expected, delimiter, nowMs });
      startId = undefined;
      for await (const batch of itemsOf<ListedBatch>(this.#line, cursor)) {
        const at = batch.needles.findIndex((needle) => (guess?.(needle) ?? "") > (skipping?.skip(needle) ?? ""));
        yield at < 0 ? batch : { ...batch, needles: batch.needles.slice(0, at + 1) };
        if (at < 0) continue;
        startId = `${batch.needles[at].id}\0`;
        break;
      }
    }
  }

  #beginReading(upload: string): () => void {
    const reading = ++this.#lastNumber;
    this.#line.tell("beginReading", { upload, reading });
    return () => this.#line.tell("endReading", reading);
  }
}

/** The items of a cursor, which is closed when they end or are no longer wanted. */
export async function* itemsOf<Item>(line: Line<OwnerCalls>, cursor: Handle): AsyncGenerator<Item> {
  try {
    for (let item = await line.call("next", cursor); item !== undefined; item = await line.call("next", cursor))
      yield item as Item;
  } finally {
    line.tell("close", cursor);
  }
}
