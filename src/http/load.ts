import { BusyError, InputError, StoreError, TooLargeError } from "../../engine/errors.ts";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import { MAX_REQUEST_BYTES } from "../blobs/blob-service.ts";
import { Gathered } from "../blobs/gathered.ts";
import type { Bytes } from "../blobs/large/pieces.ts";

const MOST_REQUESTS = 16_384;
const MOST_UPLOAD_BYTES = 512 * 1024 * 1024;
const MOST_READING_BYTES = 64 * 1024 * 1024;
const MOST_DOWNLOAD_BYTES = 1024 * 1024 * 1024;

export const STREAM_LIMIT: BodyLimit = {
  bytes: MAX_REQUEST_BYTES,
  mostHeldBytes: MAX_BODY_BYTES,
  message: `One request stores at most 5 GiB (${MAX_REQUEST_BYTES} bytes). A larger blob takes S3's multipart upload.`,
};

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
  withBody<T>(request: Request, limit: BodyLimit, use: (body: Buffer) => Promise<T>): Promise<T> {
    return this.withUpload(limit, async (count) => {
      const declared = request.headers.get("content-length");
      if (declared !== null) count(Number(declared));
      const receiving = declared === null ? receivePieces(request, count) : request.arrayBuffer();
      return use(Buffer.from(await receiving.catch(endedEarly)));
    });
  }

  /** For a body that is stored as it comes. */
  withStream<T>(
    source: Bytes,
    declaredBytes: number | undefined,
    use: (source: AsyncIterable<Uint8Array>) => Promise<T>,
  ): Promise<T> {
    return this.withUpload(STREAM_LIMIT, (count) => {
      count(declaredBytes ?? 0);
      return use(counted(source, declaredBytes === undefined ? count : () => {}));
    });
  }

  /** `use` counts the bytes of a body before it takes them. They stay counted until it is done. */
  async withUpload<T>(limit: BodyLimit, use: (count: (bytes: number) => void) => Promise<T>): Promise<T> {
    const { pool = "clients", mostHeldBytes = limit.bytes } = limit;
    let countedBytes = 0;
    let heldBytes = 0;
    const count = (bytes: number): void => {
      countedBytes += bytes;
      if (countedBytes > limit.bytes) throw new TooLargeError(limit.message);
      const moreBytes = Math.min(countedBytes, mostHeldBytes) - heldBytes;
      if (this.#uploadBytes[pool] + moreBytes > MOST_UPLOAD_BYTES)
        throw new BusyError("Too many uploads are under way.");
      heldBytes += moreBytes;
      this.#uploadBytes[pool] += moreBytes;
    };
    try {
      return await use(count);
    } finally {
      this.#uploadBytes[pool] -= heldBytes;
    }
  }
}

export interface BodyLimit {
  bytes: number;
  message: string;
  /** Of a body that is stored as it comes, this much is in memory. */
  mostHeldBytes?: number;
  /** Peers have their own, or hosts that are full of their clients' uploads could not finish each other's. */
  pool?: "clients" | "peers";
}

/** For a body whose length is not known beforehand. */
async function receivePieces(request: Request, onPiece: (bytes: number) => void): Promise<ArrayBuffer> {
  const body = new Gathered();
  for await (const piece of request.body ?? []) {
    onPiece(piece.length);
    body.add(piece);
  }
  return Bun.concatArrayBuffers(body.takeRuns());
}

async function* counted(source: Bytes, count: (bytes: number) => void): AsyncGenerator<Uint8Array> {
  for await (const bytes of source) {
    count(bytes.length);
    yield bytes;
  }
}

/** Names the failure of a client's connection as that. */
export async function* fromClient(body: Bytes): AsyncGenerator<Uint8Array> {
  try {
    yield* body;
  } catch (error) {
    endedEarly(error);
  }
}

function endedEarly(error: unknown): never {
  throw error instanceof StoreError ? error : new InputError("The request's body ended early. Nothing was stored.");
}
