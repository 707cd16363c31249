/** Arithmetic in GF(2⁸) modulo x⁸ + x⁴ + x³ + x² + 1. Adding is XOR. */
import { assert } from "../../errors.ts";

export type Matrix = readonly Uint8Array[];

const POWERS = new Uint8Array(2 * 255);
const LOGS = new Uint8Array(256);
for (let power = 0, value = 1; power < 255; power++, value = (value << 1) ^ (value & 0x80 ? 0x11d : 0)) {
  POWERS[power] = value;
  POWERS[power + 255] = value;
  LOGS[value] = power;
}

export function multiply(a: number, b: number): number {
  return a === 0 || b === 0 ? 0 : POWERS[LOGS[a] + LOGS[b]];
}

export function reciprocal(value: number): number {
  return POWERS[255 - LOGS[value]];
}

function addMultiple(row: Uint8Array, factor: number, other: Uint8Array): void {
  for (let at = 0; at < row.length; at++) row[at] ^= multiply(factor, other[at]);
}

export function product(left: Matrix, right: Matrix): Matrix {
  return left.map((factors) => {
    const row = new Uint8Array(right[0].length);
    for (const [at, factor] of factors.entries()) addMultiple(row, factor, right[at]);
    return row;
  });
}

/** Inverts a matrix by Gauss-Jordan elimination. */
export function inverse(square: Matrix): Matrix {
  const size = square.length;
  const rows = square.map((row, at) => Uint8Array.from([...row, ...row.map((_, column) => Number(column === at))]));
  for (let column = 0; column < size; column++) {
    const found = rows.findIndex((row, at) => at >= column && row[column] !== 0);
    assert(found >= 0, "the matrix has an inverse");
    const factor = reciprocal(rows[found][column]);
    const pivot = rows[found].map((value) => multiply(value, factor));
    rows[found] = rows[column];
    rows[column] = pivot;
    for (const row of rows) if (row !== pivot) addMultiple(row, row[column], pivot);
  }
  return rows.map((row) => row.slice(size));
}
