/**
 * Replaces two of the product's imports while a simulation runs, and leaves them as they are at other times.
 *
 * `randomBytes` follows the seed, because upload ids decide where needles go and one seed has to replay exactly.
 *
 * Messages between hosts may travel as copies of their values instead of as CBOR, whose encoding and decoding would take
 * a third of a simulation's time. A seed lives the same life either way, which simulation.test.ts checks.
 */
import { mock } from "bun:test";
import * as crypto from "node:crypto";
import { decodeCbor, encodeCbor } from "../../engine/disk/file-header.ts";
import * as message from "../../src/cluster/wire/message.ts";
import { Random } from "../support/random.ts";

const real = { crypto: { ...crypto }, message: { ...message } };
let seeded;
let skipsCodec = false;

/** A message that has not been encoded. */
class Parcel {
  constructor(value) {
    this.value = copyOf(value);
  }
}

/** Shares nothing with the original, so that neither host sees what the other changes later. */
function copyOf(value) {
  if (Array.isArray(value)) {
    const copy = value.slice();
    for (let at = 0; at < copy.length; at++) if (isObject(copy[at])) copy[at] = copyOf(copy[at]);
    return copy;
  }
  if (value instanceof Uint8Array) return Buffer.from(value);
  if (Object.getPrototypeOf(value) !== Object.prototype) return decodeCbor(Buffer.from(encodeCbor(value)), "A value");
  const copy = { ...value };
  for (const key in copy) if (isObject(copy[key])) copy[key] = copyOf(copy[key]);
  return copy;
}

function isObject(value) {
  return typeof value === "object" && value !== null;
}

/** What arrives when the network delivers a message a second time. */
export function duplicateOf(sent) {
  return sent instanceof Parcel ? new Parcel(sent.value) : Buffer.from(sent);
}

mock.module("node:crypto", () => ({
  ...real.crypto,
  randomBytes: (count, ...rest) => (seeded ? seeded.bytes(count) : real.crypto.randomBytes(count, ...rest)),
}));

mock.module("../../src/cluster/wire/message.ts", () => ({
  ...real.message,
  encodeMessage: (value, ...rest) => (skipsCodec ? new Parcel(value) : real.message.encodeMessage(value, ...rest)),
  decodeMessage: (sent, ...rest) => (sent instanceof Parcel ? sent.value : real.message.decodeMessage(sent, ...rest)),
}));

/** Only one action may run at a time. */
export async function withStandIns(seed, { encodesMessages }, action) {
  seeded = new Random(`crypto ${seed}`);
  skipsCodec = !encodesMessages;
  try {
    return await action();
  } finally {
    seeded = undefined;
    skipsCodec = false;
  }
}
