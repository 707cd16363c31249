/** Keeps root from writing to a store that another user's service runs on, since that user could not change root's files. */
import { type Stats, statSync } from "node:fs";
import { RefusedError } from "../../../engine/errors.ts";
import { hashDir } from "../../../engine/file-names.ts";

function statsOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    // The error is reported later, when the store is opened.
    return undefined;
  }
}

/**
 * Refuses root a store that belongs to another user. A serving host may create a new store in anyone's directory, because it is
 * then the service itself. A command may not.
 */
export function checkOwners(dataDirs: readonly string[], isServing: boolean): void {
  if (process.geteuid?.() !== 0) return;
  for (const dir of dataDirs) {
    const uid = (statsOf(hashDir(dir)) ?? (isServing ? undefined : statsOf(dir)))?.uid ?? 0;
    if (uid === 0) continue;
    throw new RefusedError(
      `${dir} belongs to user ${uid}, who could not change the files that root would write there. Nothing was changed. Run this as that user: sudo -u '#${uid}' hayloft ...`,
    );
  }
}
