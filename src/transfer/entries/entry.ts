/**
 * What imports and exports share: the entries that they move, the omissions that they report, and the ledger that counts both.
 */

import { InputError } from "../../../engine/errors.ts";
import type { Description } from "../../blobs/large/uploads.ts";

/** A blob on its way into a bucket or out of one. */
export interface Entry<Body = Uint8Array | AsyncIterable<Uint8Array>> {
  name: string;
  alt: string;
  sizeBytes: number;
  /** The blob's bytes. If this is a stream, it must be consumed before the next entry is requested. */
  body: Body;
  /** The MD5 of the body, if it is known. */
  md5?: string;
  /** The blob's metadata. If there is none, the blob gets only the content type that its name implies. */
  description?: Description;
  modifiedMs?: number;
}

export type WholeEntry = Entry<Uint8Array> & { md5: string };

/** A file or blob that is left out. `failed` means that it should have been transferred, and is false for a harmless skip. */
export interface Omission {
  path: string;
  reason: string;
  failed: boolean;
}

/** One entry's stream has failed. The transfer can go on with the other entries. */
export class EntryError extends InputError {}

export function labelOf({ name, alt }: Pick<Entry, "name" | "alt">): string {
  return alt === "" ? name : `${name}?alt=${alt}`;
}

/** Whether the name, taken as a path, stays within a folder and means just that name there. */
export function isPlainPath(name: string): boolean {
  return !/\0|(?:^|\/)\.{0,2}(?:\/|$)/.test(name);
}

const MOST_LISTED_OMISSIONS = 10_000;
const MOST_LISTED_CHARACTERS = 2_000_000;
/** A longer text is clipped. The label of any valid blob is shorter than this. */
const LONGEST_TEXT = 1100;
const CLIPPED_TEXT = 200;

/** The result is a copy, since a slice of a string keeps all of the string in memory. */
function clipped(text: string): string {
  return Buffer.from(text.length > LONGEST_TEXT ? `${text.slice(0, CLIPPED_TEXT)}…` : text).toString();
}

/** The caller that follows an import or an export, and may cancel it. */
export interface Observer {
  signal?: AbortSignal;
  onProgress?(done: number, total: number): void;
  onOmission?(omission: Omission): void;
}

export interface Outcome {
  ok: boolean;
  skipped: number;
  failed: number;
  /** The skipped and failed entries. A long list is cut short. */
  omissions: Omission[];
  seconds: number;
}

/** Counts the entries and the omissions of an import or an export. */
export class Ledger {
  count = 0;
  bytes = 0;
  readonly #observer: Observer;
  readonly #startMs = performance.now();
  readonly #left = { skipped: 0, failed: 0, omissions: [] as Omission[] };
  #characters = 0;

  constructor(observer: Observer) {
    this.#observer = observer;
  }

  add({ sizeBytes }: Entry): void {
    this.count++;
    this.bytes += sizeBytes;
  }

  omit({ path, reason, failed }: Omission): void {
    const omission = { path: clipped(path), reason: clipped(reason), failed };
    this.#characters += omission.path.length + omission.reason.length;
    this.#left[omission.failed ? "failed" : "skipped"]++;
    if (this.#left.omissions.length < MOST_LISTED_OMISSIONS && this.#characters <= MOST_LISTED_CHARACTERS)
      this.#left.omissions.push(omission);
    this.#observer.onOmission?.(omission);
  }

  get outcome(): Outcome {
    return {
      ok: this.#left.failed === 0,
      ...this.#left,
      seconds: Math.round(performance.now() - this.#startMs) / 1000,
    };
  }
}
