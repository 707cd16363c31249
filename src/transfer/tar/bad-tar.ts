/** The error for a tar that cannot be read any further. */
import { StoreError } from "../../../engine/errors.ts";

/** The tar as a whole is unreadable. This is not a usage error. */
export class BadTarError extends StoreError {}

export function damagedTar(why: string): BadTarError {
  return new BadTarError(`The tar is damaged, cut short, or no tar: ${why}.`);
}
