/**
 * The layout of one cached blob in memory. Numbers are little-endian.
 *
 *     0  the link to the next entry of its chain (f64)
 *     8  the hash of its id    12  the id's length    16  the headers' length    20  the body's length    (u32 each)
 *    24  eight credentials, each as 24 characters and the time until which it may be served (f64)
 *   280  the id, the headers, the body, and padding to a multiple of eight bytes
 */

export const HEAD_BYTES = 280;
/** A credential is a digest of this many ASCII characters. */
export const CREDENTIAL_LENGTH = 24;

const [HASH, ID_BYTES, HEADERS_BYTES, BODY_BYTES, CREDENTIALS] = [8, 12, 16, 20, 24];
const SLOT_BYTES = CREDENTIAL_LENGTH + 8;

/** A thread's own copy of the fixed part of an entry. */
export class EntryHead {
  readonly bytes = Buffer.alloc(HEAD_BYTES);

  /** Makes this the head of a new entry, which has no link and no credential. */
  reset(hash: number, idBytes: number, headersBytes: number, bodyBytes: number): void {
    this.bytes.fill(0);
    this.bytes.writeUInt32LE(hash, HASH);
    this.bytes.writeUInt32LE(idBytes, ID_BYTES);
    this.bytes.writeUInt32LE(headersBytes, HEADERS_BYTES);
    this.bytes.writeUInt32LE(bodyBytes, BODY_BYTES);
  }

  get link(): number {
    return this.bytes.readDoubleLE(0);
  }

  get hash(): number {
    return this.bytes.readUInt32LE(HASH);
  }

  get idBytes(): number {
    return this.bytes.readUInt32LE(ID_BYTES);
  }

  get headersBytes(): number {
    return this.bytes.readUInt32LE(HEADERS_BYTES);
  }

  get bodyBytes(): number {
    return this.bytes.readUInt32LE(BODY_BYTES);
  }

  get bodyOffsetBytes(): number {
    return HEAD_BYTES + this.idBytes + this.headersBytes;
  }

  get entryBytes(): number {
    return 8 * Math.ceil((this.bodyOffsetBytes + this.bodyBytes) / 8);
  }

  /** Zero if no store has accepted the credential. */
  freshUntilMs(credential: string): number {
    const slot = this.#slotOf(credential);
    return slot === undefined ? 0 : this.#timeIn(slot);
  }

  /** If all slots are taken, the credential that goes stale first loses its own. */
  accept(credential: string, freshUntilMs: number): void {
    let stalest = CREDENTIALS;
    for (let slot = CREDENTIALS; slot < HEAD_BYTES; slot += SLOT_BYTES)
      if (this.#timeIn(slot) < this.#timeIn(stalest)) stalest = slot;
    const slot = this.#slotOf(credential) ?? stalest;
    this.bytes.write(credential, slot, CREDENTIAL_LENGTH, "latin1");
    this.bytes.writeDoubleLE(freshUntilMs, slot + CREDENTIAL_LENGTH);
  }

  #slotOf(credential: string): number | undefined {
    for (let slot = CREDENTIALS; slot < HEAD_BYTES; slot += SLOT_BYTES)
      if (this.bytes.toString("latin1", slot, slot + CREDENTIAL_LENGTH) === credential) return slot;
    return undefined;
  }

  #timeIn(slot: number): number {
    return this.bytes.readDoubleLE(slot + CREDENTIAL_LENGTH);
  }
}
