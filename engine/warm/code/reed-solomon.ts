/**
 * The Reed-Solomon code of the warm tier. The first shards hold the data unchanged, so a healthy read needs no decoding. Parity
 * shard `p` has the factor 1 / (p XOR d) for data shard `d`. These factors form a Cauchy matrix, so any `data` of the shards
 * are enough to compute all the others.
 */
import type { Task } from "../../concurrency/task.ts";
import { InputError } from "../../errors.ts";
import { inverse, type Matrix, product, reciprocal } from "./galois.ts";
import { MOST_INPUTS, multiplyRows } from "./kernel.ts";

const MOST_PARITY = 16;
const MOST_KEPT_MATRICES = 1024;

/** The numbers of data and parity shards. Any `data` of the shards are enough to compute the others. */
export interface Code {
  data: number;
  parity: number;
  /** Set if the code is used three times, once within each of three sites. See parts.ts. */
  spansSites?: true;
}

export const DEFAULT_CODE: Code = { data: 10, parity: 4 };

export function parseCode(text: string): Code {
  const [, data, parity] = (/^(\d+)\s*\+\s*(\d+)$/.exec(text) ?? []).map(Number);
  if (data >= 1 && data <= MOST_INPUTS && parity >= 1 && parity <= MOST_PARITY) return { data, parity };
  throw new InputError(`A code is 1 to ${MOST_INPUTS} data shards and 1 to ${MOST_PARITY} for parity, such as 10+4.`);
}

export function codeText({ data, parity }: Code): string {
  return `${data}+${parity}`;
}

/** The numbers of the code's own shards. In a plain warm version, these are all its shards. */
export function columnsOf({ data, parity }: Code): number[] {
  return Array.from({ length: data + parity }, (_, column) => column);
}

const matrices = new Map<string, Matrix>();

function matrixFor(known: readonly number[], wanted: readonly number[]): Matrix {
  const rowOf = (shard: number): Uint8Array =>
    Uint8Array.from(known, (_, column) =>
      shard < known.length ? Number(shard === column) : reciprocal(shard ^ column),
    );
  const name = `${known} ${wanted}`;
  if (matrices.size >= MOST_KEPT_MATRICES) matrices.clear();
  const matrix = matrices.get(name) ?? product(wanted.map(rowOf), inverse(known.map(rowOf)));
  matrices.set(name, matrix);
  return matrix;
}

/** A request to compute the `wanted` shards. `bytes` has the same range of each `known` shard, of which there must be `data`. */
export interface Derivation {
  known: readonly number[];
  bytes: readonly Uint8Array[];
  wanted: readonly number[];
}

/** Computes shards from other shards, which serves both to encode and to decode. `into` has a row for each wanted shard. */
export function derive<Row extends Uint8Array>({ known, bytes, wanted }: Derivation, into: Row[]): Row[] {
  multiplyRows(matrixFor(known, wanted), bytes, into);
  return into;
}

export const deriveShards: Task<Derivation, Uint8Array[]> = {
  name: "deriveShards",
  run: async (_, order) =>
    derive(
      order,
      order.wanted.map(() => new Uint8Array(order.bytes[0].length)),
    ),
};
