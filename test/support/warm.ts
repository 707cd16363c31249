/** Looks at the warm tier's files as docs/reference/formats.md describes them, with none of the engine's code. */
import { createHash } from "node:crypto";

/** The secrets that the key files hold for that blob of the bucket "test". */
export function secretsOf(keyFiles, name) {
  const keyStart = createHash("sha256").update(`test\0${name}\0`).digest().subarray(0, 10);
  const slots = keyFiles.flatMap((bytes) =>
    Array.from({ length: bytes.length / 64 - 1 }, (_, at) => bytes.subarray(64 * (at + 1), 64 * (at + 2))),
  );
  return slots.flatMap((slot) =>
    slot.subarray(32, 42).equals(keyStart) && slot.subarray(0, 32).some(Boolean) ? [slot.subarray(0, 32)] : [],
  );
}

export function keyFilesOn(disk) {
  return disk.paths().flatMap((path) => (path.endsWith(".keys") ? [disk.contents(path)] : []));
}
