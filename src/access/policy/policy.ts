/** A bucket's policy in its compiled form, and the test of whether one of its statements applies to a request. */

import { type Action, ruleOf } from "../terms/actions.ts";
import type { Caller } from "../terms/caller.ts";
import { ANY, LATER } from "../terms/question.ts";
import type { Case, Condition, Outcome } from "./conditions.ts";
import { matchesWildcard, withUsername } from "./wildcard.ts";

export interface Principals {
  /** With or without a credential. */
  anyone: boolean;
  everyKey: boolean;
  names: ReadonlySet<string>;
  /** The statement is for everybody else. */
  isNegated: boolean;
}

export interface Statement {
  isDeny: boolean;
  principals: Principals;
  actions: ReadonlySet<Action>;
  /** Patterns for `BUCKET` and `BUCKET/NAME`. */
  resources: readonly string[];
  excludesResources: boolean;
  conditions: readonly Condition[];
  /** It allows something to anyone, from anywhere. */
  isPublic: boolean;
}

export interface Policy {
  statements: readonly Statement[];
  isPublic: boolean;
  /** Whether one credential may be allowed to read a blob in one request, and denied in the next. A cache must then keep nothing. */
  varies: boolean;
}

/** A doubt that will be settled later counts in the caller's favour, and one that will not counts against them. */
export function applies(statement: Statement, found: Case): boolean {
  const { isDeny, principals, actions, conditions } = statement;
  const holds = (outcome: Outcome): boolean => (outcome === LATER ? !isDeny : outcome === ANY ? isDeny : outcome);
  return (
    actions.has(found.question.action) &&
    includes(principals, found.caller) &&
    holds(coversResource(statement, found)) &&
    conditions.every((condition) => holds(condition.holdsIn(found)))
  );
}

function includes({ anyone, everyKey, names, isNegated }: Principals, caller: Caller | undefined): boolean {
  const isNamed = caller !== undefined && (everyKey || (caller.name !== undefined && names.has(caller.name)));
  return (anyone || isNamed) !== isNegated;
}

function coversResource({ resources, excludesResources }: Statement, { caller, question }: Case): Outcome {
  const { action, bucket, name = ANY } = question;
  const patterns = resources.flatMap((resource) => withUsername(resource, caller?.name) ?? []);
  const matches = (text: string, among = patterns): boolean => among.some((pattern) => matchesWildcard(pattern, text));
  if (ruleOf(action).on !== "object") return matches(bucket) !== excludesResources;
  if (typeof name === "string") return matches(`${bucket}/${name}`) !== excludesResources;
  const openEnded = patterns.filter((pattern) => pattern.endsWith("*"));
  return matches(`${bucket}/`, openEnded) ? !excludesResources : name;
}
