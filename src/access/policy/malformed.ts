/** The error for a policy that is refused, and the checks of its JSON that statements and conditions share. */

import { InputError } from "../../../engine/errors.ts";
import { USERNAME } from "./wildcard.ts";

export class MalformedPolicyError extends InputError {}

/** A value from the policy, for an error's message. */
export function shown(value: unknown): string {
  return (JSON.stringify(value) ?? "nothing").slice(0, 200);
}

export function entriesOf(value: unknown, what: string): [string, unknown][] {
  const entries = typeof value === "object" && !Array.isArray(value) ? Object.entries(value ?? {}) : [];
  if (entries.length === 0) throw new MalformedPolicyError(`${what} must be a JSON object that is not empty.`);
  return entries;
}

/** Takes one value or a list of them. */
export function textsOf(value: unknown, what: string): string[] {
  const values = Array.isArray(value) ? value : [value];
  if (values.length === 0 || values.some((one) => typeof one === "object" || one === undefined))
    throw new MalformedPolicyError(`${what} must be a string, or a list of strings that is not empty.`);
  const texts = values.map(String);
  const other = texts.find((text) => text.replaceAll(USERNAME, "").includes("${"));
  if (other !== undefined)
    throw new MalformedPolicyError(`The only variable is ${USERNAME}, and ${shown(other)} has another.`);
  return texts;
}
