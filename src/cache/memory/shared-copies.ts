/**
 * The cached blobs of a whole process. Each thread has a `SharedCopies` of its own on the same memory.
 *
 * Entries are appended to a circular log, and found through a hash table whose chains run through the entries. Room is made at the
 * log's oldest end. An entry there that has been read since it was appended gets a second chance, and is appended again.
 *
 * Writers take turns. A reader takes no lock: it copies the entry out, and then checks that its chain has not changed. That is enough
 * because an entry's bytes change only while its chain is marked as changing, or after the entry has left the chain.
 */
import { EntryHead, HEAD_BYTES } from "./entry-head.ts";
import { MappedRing, type Mapping, mapRing } from "./mapped-ring.ts";
import { SequenceLocks } from "./sequence-locks.ts";

const BYTES_PER_CHAIN = 2048;
/** No entry is this short, so each has a mark of its own. */
const BYTES_PER_MARK = 256;
const DROP_COUNTS = 65_536;
const LOCK_FREE_TRIES = 2;
/** To make room for an entry, at most this much and four times its own length is moved. That bounds the wait of other writers. */
const MOVE_BYTES = 1024 * 1024;
/** A link is an entry's place in the log plus one, so that untouched memory means `NOWHERE`. */
const NOWHERE = -1;
const [OLDEST_PLACE, USED_BYTES, LIVE_BYTES, LIVE_BLOBS] = [0, 1, 2, 3];

/** It can be sent to another thread. */
export interface CopiesMemory {
  log: Mapping;
  /** The link to the first entry of each chain. */
  chains: Mapping;
  /** A byte for each entry, which says whether it has been read. A reader that is overtaken may set another entry's. */
  marks: Mapping;
  locks: SharedArrayBuffer;
  drops: SharedArrayBuffer;
  totals: SharedArrayBuffer;
  /** It is random, so that nobody can choose names that share a chain. */
  seed: number;
}

/** What a reader has copied out of an entry. */
export interface Excerpt {
  headers: string;
  /** The length of the whole body. */
  bodyBytes: number;
  bytes: Uint8Array | undefined;
}

/** A store's answer, which is to be served to one credential until a certain time. */
export interface Admission {
  headers: string;
  body: Uint8Array;
  credential: string;
  freshUntilMs: number;
  /** What `dropsOf` returned before the store was asked. */
  drops: number;
}

/** Reserves about `sizeBytes` for the log and its index together. */
export function newCopiesMemory(sizeBytes: number, seed: number): CopiesMemory {
  const chainsBytes = 8 * Math.max(1, Math.floor(sizeBytes / BYTES_PER_CHAIN));
  const marksBytes = Math.max(1, Math.ceil(sizeBytes / BYTES_PER_MARK));
  return {
    log: mapRing(8 * Math.max(1, Math.floor((sizeBytes - chainsBytes - marksBytes) / 8))),
    chains: mapRing(chainsBytes),
    marks: mapRing(marksBytes),
    locks: SequenceLocks.newMemory(),
    drops: new SharedArrayBuffer(4 * DROP_COUNTS),
    totals: new SharedArrayBuffer(8 * 4),
    seed,
  };
}

export class SharedCopies {
  readonly #log: MappedRing;
  readonly #chains: MappedRing;
  readonly #marks: MappedRing;
  readonly #locks: SequenceLocks;
  readonly #drops: Int32Array;
  readonly #totals: Float64Array;
  readonly #seed: number;
  /** The head of the entry that was last looked at. */
  readonly #head = new EntryHead();
  readonly #newHead = new EntryHead();
  #text = Buffer.alloc(0);

  constructor({ log, chains, marks, locks, drops, totals, seed }: CopiesMemory) {
    this.#log = new MappedRing(log);
    this.#chains = new MappedRing(chains);
    this.#marks = new MappedRing(marks);
    this.#locks = new SequenceLocks(locks);
    this.#drops = new Int32Array(drops);
    this.#totals = new Float64Array(totals);
    this.#seed = seed;
  }

  get blobs(): number {
    return this.#totals[LIVE_BLOBS];
  }

  get sizeBytes(): number {
    return this.#totals[LIVE_BYTES];
  }

  /** Finds a blob that is fresh for the credential. Its body is copied to the start of `room`, if it fits there. */
  get(id: string, credential: string, nowMs: number, room: Uint8Array): Excerpt | undefined {
    return this.#read(id, (place, head) => {
      if (nowMs >= head.freshUntilMs(credential)) return undefined;
      this.#mark(place, 1);
      return this.#excerptOf(place, 0, head.bodyBytes <= room.length ? room.subarray(0, head.bodyBytes) : undefined);
    });
  }

  /** Copies as much of a range of a blob as fits in `room`, whatever its credentials and their times are. */
  peek(id: string, firstByte: number, room: Uint8Array): Excerpt | undefined {
    return this.#read(id, (place, { bodyBytes }) =>
      this.#excerptOf(place, firstByte, room.subarray(0, Math.max(0, bodyBytes - firstByte))),
    );
  }

  /** A number that changes whenever the blob is dropped, and rarely when another one is. */
  dropsOf(id: string): number {
    return Atomics.load(this.#drops, this.#hashOf(id) % DROP_COUNTS);
  }

  drop(id: string): void {
    const hash = this.#hashOf(id);
    this.#locks.exclusively(() => {
      Atomics.add(this.#drops, hash % DROP_COUNTS, 1);
      const place = this.#find(id, hash);
      if (place !== NOWHERE) this.#remove(place);
    });
  }

  /** Keeps a blob, unless it has been dropped since the store was asked. Equal headers must imply an equal body. */
  keep(id: string, { headers, body, credential, freshUntilMs, drops }: Admission): void {
    const hash = this.#hashOf(id);
    this.#locks.exclusively(() => {
      if (this.dropsOf(id) !== drops) return;
      const place = this.#find(id, hash);
      if (place !== NOWHERE && this.#excerptOf(place, 0, undefined).headers === headers) {
        this.#head.accept(credential, freshUntilMs);
        this.#locks.change(this.#chainOf(hash), () => this.#log.write(place, this.#head.bytes));
        this.#mark(place, 1);
        return;
      }
      if (place !== NOWHERE) this.#remove(place);
      this.#newHead.reset(hash, Buffer.byteLength(id), Buffer.byteLength(headers), body.length);
      this.#newHead.accept(credential, freshUntilMs);
      if (this.#newHead.entryBytes <= this.#log.lengthBytes) this.#append(this.#newHead, id + headers, body);
    });
  }

  #hashOf(id: string): number {
    return Bun.hash.xxHash32(id, this.#seed);
  }

  #chainOf(hash: number): number {
    return hash % (this.#chains.lengthBytes / 8);
  }

  /** `copyOut` may be given bytes that are being overwritten. Its result is then discarded, and it is called again. */
  #read(id: string, copyOut: (place: number, head: EntryHead) => Excerpt | undefined): Excerpt | undefined {
    const hash = this.#hashOf(id);
    const chain = this.#chainOf(hash);
    const attempt = (isIntact?: () => boolean): Excerpt | undefined => {
      const place = this.#find(id, hash, isIntact);
      return place === NOWHERE ? undefined : copyOut(place, this.#head);
    };
    for (let tries = 0; tries < LOCK_FREE_TRIES; tries++) {
      const sequence = this.#locks.sequenceOf(chain);
      if (sequence & 1) continue;
      const isIntact = (): boolean => this.#locks.sequenceOf(chain) === sequence;
      const excerpt = attempt(isIntact);
      if (isIntact()) return excerpt;
    }
    return this.#locks.exclusively(attempt);
  }

  /** Returns the entry's place, and leaves its head in `#head`. No link or length is used before `isIntact` has vouched for it. */
  #find(id: string, hash: number, isIntact = (): boolean => true): number {
    const head = this.#head;
    let place = this.#chains.numberAt(8 * this.#chainOf(hash)) - 1;
    if (!isIntact()) return NOWHERE;
    for (; place !== NOWHERE; place = head.link - 1) {
      this.#log.read(place, head.bytes);
      if (!isIntact()) return NOWHERE;
      if (head.hash === hash && this.#textAt(place + HEAD_BYTES, head.idBytes) === id) break;
    }
    return place;
  }

  #textAt(offsetBytes: number, lengthBytes: number): string {
    if (this.#text.length < lengthBytes) this.#text = Buffer.alloc(2 * lengthBytes);
    return this.#log.read(offsetBytes, this.#text.subarray(0, lengthBytes)).toString();
  }

  #excerptOf(place: number, firstByte: number, into: Uint8Array | undefined): Excerpt {
    const { idBytes, headersBytes, bodyBytes, bodyOffsetBytes } = this.#head;
    return {
      headers: this.#textAt(place + HEAD_BYTES + idBytes, headersBytes),
      bodyBytes,
      bytes: into && this.#log.read(place + bodyOffsetBytes + firstByte, into),
    };
  }

  /** Returns the previous mark. An equal one is not written, so that the readers of a popular blob share its cache line. */
  #mark(place: number, mark: 0 | 1): number {
    const at = Math.floor(place / BYTES_PER_MARK);
    const previous = this.#marks.byteAt(at);
    if (previous !== mark) this.#marks.setByte(at, mark);
    return previous;
  }

  get #endPlace(): number {
    return (this.#totals[OLDEST_PLACE] + this.#totals[USED_BYTES]) % this.#log.lengthBytes;
  }

  #append(head: EntryHead, text: string, body: Uint8Array): void {
    this.#makeRoom(head.entryBytes);
    const [place, chain] = [this.#endPlace, this.#chainOf(head.hash)];
    this.#log.write(place, head.bytes);
    this.#log.setNumber(place, this.#chains.numberAt(8 * chain));
    this.#log.write(place + HEAD_BYTES, Buffer.from(text));
    this.#log.write(place + head.bodyOffsetBytes, body);
    this.#mark(place, 0);
    this.#locks.change(chain, () => this.#chains.setNumber(8 * chain, place + 1));
    this.#totals[USED_BYTES] += head.entryBytes;
    this.#totals[LIVE_BYTES] += head.entryBytes;
    this.#totals[LIVE_BLOBS]++;
  }

  #makeRoom(neededBytes: number): void {
    const totals = this.#totals;
    let movableBytes = MOVE_BYTES + 4 * neededBytes;
    while (totals[USED_BYTES] + neededBytes > this.#log.lengthBytes) {
      const place = totals[OLDEST_PLACE];
      this.#log.read(place, this.#head.bytes);
      const { entryBytes, hash } = this.#head;
      const isLive = this.#previousOf(place, this.#chainOf(hash)) !== undefined;
      if (isLive && this.#mark(place, 0) === 1 && movableBytes > 0) {
        this.#moveToEnd(place);
        movableBytes -= entryBytes;
      } else {
        if (isLive) this.#remove(place);
        totals[USED_BYTES] -= entryBytes;
      }
      totals[OLDEST_PLACE] = (place + entryBytes) % this.#log.lengthBytes;
    }
  }

  /** Moves the oldest entry, whose head must be in `#head`. */
  #moveToEnd(place: number): void {
    const [end, chain] = [this.#endPlace, this.#chainOf(this.#head.hash)];
    this.#locks.change(chain, () => {
      this.#relink(place, chain, end + 1);
      this.#log.moveBack(place, end, this.#head.entryBytes);
    });
    this.#mark(end, 0);
  }

  /** Takes the entry whose head is in `#head` out of its chain. Its room is reused once it is the oldest. */
  #remove(place: number): void {
    const chain = this.#chainOf(this.#head.hash);
    this.#locks.change(chain, () => this.#relink(place, chain, this.#head.link));
    this.#totals[LIVE_BYTES] -= this.#head.entryBytes;
    this.#totals[LIVE_BLOBS]--;
  }

  /** Replaces the link that leads to the entry. */
  #relink(place: number, chain: number, link: number): void {
    const previous = this.#previousOf(place, chain) as number;
    if (previous === NOWHERE) this.#chains.setNumber(8 * chain, link);
    else this.#log.setNumber(previous, link);
  }

  /** The entry before this one in the chain. It is `NOWHERE` for the first, and undefined for one that is not in the chain. */
  #previousOf(place: number, chain: number): number | undefined {
    let previous = NOWHERE;
    for (let at = this.#chains.numberAt(8 * chain) - 1; at !== place; at = this.#log.numberAt(at) - 1) {
      if (at === NOWHERE) return undefined;
      previous = at;
    }
    return previous;
  }
}
