import { BusyError, InputError, StoreError, TooLargeError } from "../../engine/errors.ts";

const MOST_REQUESTS = 16_384;
const MOST_UPLOAD_BYTES = 512 * 1024 * 1024;
const MOST_READING_BYTES = 64 * 1024 * 1024;
const MOST_DOWNLOAD_BYTES = 1024 * 1024 * 1024;

/** Bounds the memory that requests take. Past a bound, they get a 503. */
export class Load {
  /** Requests whose handlers have not returned. */
  handling = 0;
  readonly #unfinishedRequests: () => number;
  readonly #uploadBytes = { clients: 0, peers: 0 };

  readonly #waitingToRead: (() => void)[] = [];
  #readingBytes = 0;

  constructor(unfinishedRequests: () => number) {
    this.#unfinishedRequests = unfinishedRequests;
  }

  checkRequests(): void {
    if (this.#unfinishedRequests() > MOST_REQUESTS) throw new BusyError("Too many requests are under way.");
  }

  /** Bun keeps a response until a slow client has taken it, and tells only how many it keeps, not their sizes. */
  checkDownload(bytes: number): void {
    if ((this.#unfinishedRequests() - this.handling) * bytes > MOST_DOWNLOAD_BYTES) {
      throw new BusyError("Too many large downloads are under way.");
    }
  }

  /** Large reads take turns. */
  async withRoomToRead<T>(bytes: number, read: () => Promise<T>): Promise<T> {
    while (this.#readingBytes >= MOST_READING_BYTES)
      await new Promise<void>((resolve) => this.#waitingToRead.push(resolve));
    this.#readingBytes += bytes;
    try {
      this.checkDownload(bytes);
      return await read();
    } finally {
      this.#readingBytes -= bytes;
      this.#waitingToRead.shift()?.();
    }
  }

  /** Reads the whole body, and counts it until `use` is done with it. */
  async withBody<T>(request: Request, limit: BodyLimit, use: (body: Buffer) => Promise<T>): Promise<T> {
    const { pool = "clients" } = limit;
    let heldBytes = 0;
    const hold = (bytes: number): void => {
      if (heldBytes + bytes > limit.bytes) throw new TooLargeError(limit.message);
      if (this.#uploadBytes[pool] + bytes > MOST_UPLOAD_BYTES) throw new BusyError("Too many uploads are under way.");
      heldBytes += bytes;
      this.#uploadBytes[pool] += bytes;
    };
    try {
      const declared = request.headers.get("content-length");
      if (declared !== null) hold(Number(declared));
      const receiving = declared === null ? receivePieces(request, hold) : request.arrayBuffer();
      return await use(Buffer.from(await receiving.catch(endedEarly)));
    } finally {
      this.#uploadBytes[pool] -= heldBytes;
    }
  }
}

export interface BodyLimit {
  bytes: number;
  message: string;
  /** Peers have their own, or hosts that are full of their clients' uploads could not finish each other's. */
  pool?: "clients" | "peers";
}

/** For a body whose length is not known beforehand. */
async function receivePieces(request: Request, onPiece: (bytes: number) => void): Promise<ArrayBuffer> {
  const pieces: Uint8Array[] = [];
  for await (const piece of request.body ?? []) {
    onPiece(piece.length);
    pieces.push(piece);
  }
  return Bun.concatArrayBuffers(pieces);
}

function endedEarly(error: unknown): never {
  throw error instanceof StoreError ? error : new InputError("The request's body ended early. Nothing was stored.");
}
