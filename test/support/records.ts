/** Converts between the engine's lists of records and plain `[key, value]` pairs. An undefined value is a removal. */
import { keyIn, RecordBuffer, valueBytesOf, valueIn } from "../../engine/sort/records.ts";

/** Of pairs with one key, the last one counts. */
export function listOf(pairs) {
  const records = new RecordBuffer();
  for (const [key, value] of [...new Map(pairs)].sort(([a], [b]) => (a < b ? -1 : 1))) records.add(key, value);
  return records.list;
}

export function pairsOf({ bytes, offsets }) {
  return Array.from(offsets, (record) => [
    keyIn(bytes, record),
    valueBytesOf(bytes, record) > 0 ? Buffer.from(valueIn(bytes, record)) : undefined,
  ]);
}
