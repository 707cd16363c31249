/**
 * A circle of bytes that every thread of the process can read and write. It takes RAM only where it has been written to.
 *
 * It is mapped from the kernel and reached by copying, because a `SharedArrayBuffer` would not do. That holds at most 4 GiB, and the
 * collector counts its whole length as heap in every thread, and so lets garbage pile up in proportion to it.
 */
import { dlopen, type Pointer, read } from "bun:ffi";
import { RefusedError } from "../../../engine/errors.ts";

const { symbols } = dlopen("libc.so.6", {
  mmap: { args: ["ptr", "u64", "i32", "i32", "i32", "i64"], returns: "i64" },
  memcpy: { args: ["ptr", "ptr", "u64"], returns: "void" },
});

const READ_AND_WRITE = 0x1 | 0x2;
const PRIVATE_ANONYMOUS_UNRESERVED = 0x2 | 0x20 | 0x4000;

const oneNumber = new Float64Array(1);
const oneNumberBytes = new Uint8Array(oneNumber.buffer);
const oneByte = new Uint8Array(1);
const piece = new Uint8Array(64 * 1024);

/** Where a ring is. It can be sent to another thread. */
export interface Mapping {
  address: number;
  lengthBytes: number;
}

/** Maps zeros, which stay mapped until the process ends. */
export function mapRing(lengthBytes: number): Mapping {
  const address = Number(symbols.mmap(null, lengthBytes, READ_AND_WRITE, PRIVATE_ANONYMOUS_UNRESERVED, -1, 0));
  if (address === -1) throw new RefusedError("The system refuses to reserve that much memory. Give a smaller --size.");
  return { address, lengthBytes };
}

/** Every offset is taken modulo the ring's length, so no call reaches other memory. */
export class MappedRing {
  readonly lengthBytes: number;
  readonly #address: number;

  constructor({ address, lengthBytes }: Mapping) {
    this.#address = address;
    this.lengthBytes = lengthBytes;
  }

  /** Fills `into`, and returns it. */
  read<Bytes extends Uint8Array>(offsetBytes: number, into: Bytes): Bytes {
    const count = Math.min(into.length, this.lengthBytes - (offsetBytes % this.lengthBytes));
    if (count > 0) symbols.memcpy(into, this.#pointerTo(offsetBytes), count);
    if (count < into.length) this.read(0, into.subarray(count));
    return into;
  }

  write(offsetBytes: number, bytes: Uint8Array): void {
    const count = Math.min(bytes.length, this.lengthBytes - (offsetBytes % this.lengthBytes));
    if (count > 0) symbols.memcpy(this.#pointerTo(offsetBytes), bytes, count);
    if (count < bytes.length) this.write(0, bytes.subarray(count));
  }

  /** Copies bytes to a place that lies before them. The two may overlap. */
  moveBack(fromBytes: number, toBytes: number, lengthBytes: number): void {
    for (let done = 0; done < lengthBytes; done += piece.length)
      this.write(toBytes + done, this.read(fromBytes + done, piece.subarray(0, lengthBytes - done)));
  }

  /** A number takes eight bytes. Its offset and the ring's length must be multiples of eight. */
  numberAt(offsetBytes: number): number {
    return read.f64(this.#pointerTo(offsetBytes), 0);
  }

  setNumber(offsetBytes: number, value: number): void {
    oneNumber[0] = value;
    this.write(offsetBytes, oneNumberBytes);
  }

  byteAt(offsetBytes: number): number {
    return read.u8(this.#pointerTo(offsetBytes), 0);
  }

  setByte(offsetBytes: number, value: number): void {
    oneByte[0] = value;
    this.write(offsetBytes, oneByte);
  }

  #pointerTo(offsetBytes: number): Pointer {
    if (!(offsetBytes >= 0)) throw new RangeError(`${offsetBytes} is no offset.`);
    return (this.#address + (offsetBytes % this.lengthBytes)) as Pointer;
  }
}
