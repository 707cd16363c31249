/** The error for a tar that cannot be read any further. */
import { StoreError } from "../../../engine/errors.ts";

/** A failure of the tar as a whole. It is no fault of the command line. */
export class BadTarError extends StoreError {}

export function damagedTar(why: string): BadTarError {
  return new BadTarError(`The tar is damaged, cut short, or no tar: ${why}.`);
}
