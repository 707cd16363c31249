/**
 * Reads a bucket policy in S3's JSON. Whatever Hayloft would not enforce is refused: a policy that is silently weaker than it reads
 * is worse than none.
 */

import { ACTIONS, type Action, ruleOf } from "../terms/actions.ts";
import { conditionsOf } from "./conditions.ts";
import { entriesOf, MalformedPolicyError, shown, textsOf } from "./malformed.ts";
import type { Policy, Principals, Statement } from "./policy.ts";
import { matchesWildcard, USERNAME } from "./wildcard.ts";

export const MAX_POLICY_BYTES = 20 * 1024;

const ARN_START = "arn:aws:s3:::";
const ELEMENTS = /^(?:Sid|Effect|Condition|(?:Not)?(?:Principal|Action|Resource))$/;
const BUCKET_ACTIONS = (Object.keys(ACTIONS) as Action[]).filter((action) => ruleOf(action).on !== "host");
const NAMED_ACTIONS = BUCKET_ACTIONS.filter((action) => !ruleOf(action).isOwn);

/** Throws a `MalformedPolicyError` that names the first thing that is wrong. */
export function parsePolicy(text: string, bucket: string): Policy {
  const top = new Map(entriesOf(jsonIn(text), "A policy"));
  const other = [...top.keys()].find((name) => !["Version", "Id", "Statement"].includes(name));
  if (other !== undefined) throw new MalformedPolicyError(`A policy has no element ${shown(other)}.`);
  if (![undefined, "2012-10-17", "2008-10-17"].includes(top.get("Version") as string))
    throw new MalformedPolicyError('The Version must be "2012-10-17".');
  const given = [top.get("Statement") ?? []].flat();
  if (given.length === 0) throw new MalformedPolicyError("A policy needs at least one Statement.");
  const statements = given.map((statement, at) => {
    try {
      return statementOf(new Map(entriesOf(statement, "It")), bucket);
    } catch (error) {
      if (error instanceof MalformedPolicyError) error.message = `Statement ${at + 1}: ${error.message}`;
      throw error;
    }
  });
  return {
    statements,
    isPublic: statements.some(({ isPublic }) => isPublic),
    varies: statements.some(
      ({ actions, conditions }) => actions.has("GetObject") && conditions.some(({ varies }) => varies),
    ),
  };
}

function jsonIn(text: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw new MalformedPolicyError("The policy is not valid JSON.");
  }
  // `JSON.parse` keeps the last of two equal names, which would drop a condition or a whole list of statements without a word.
  const open: Set<string>[] = [];
  for (const [token, quoted, colon] of text.matchAll(/[{}]|("(?:[^"\\]|\\.)*")(\s*:)?/g)) {
    if (token === "{") open.push(new Set());
    else if (token === "}") open.pop();
    else if (colon && open[open.length - 1].size === open[open.length - 1].add(JSON.parse(quoted)).size)
      throw new MalformedPolicyError(`The policy has ${quoted.slice(0, 200)} twice in one object.`);
  }
  return value;
}

/** The value of the element, or of its opposite, such as NotAction. */
function either(elements: ReadonlyMap<string, unknown>, name: string): [value: unknown, isNegated: boolean] {
  const isNegated = elements.has(`Not${name}`);
  if (elements.has(name) === isNegated) throw new MalformedPolicyError(`It needs either ${name} or Not${name}.`);
  return [elements.get(isNegated ? `Not${name}` : name), isNegated];
}

function statementOf(elements: ReadonlyMap<string, unknown>, bucket: string): Statement {
  const other = [...elements.keys()].find((name) => !ELEMENTS.test(name));
  if (other !== undefined) throw new MalformedPolicyError(`It has the unknown element ${shown(other)}.`);
  const effect = elements.get("Effect");
  if (effect !== "Allow" && effect !== "Deny") throw new MalformedPolicyError('Its Effect must be "Allow" or "Deny".');
  const isDeny = effect === "Deny";
  const principals = principalsOf(...either(elements, "Principal"));
  if (principals.isNegated && !isDeny) throw new MalformedPolicyError("NotPrincipal goes only with Deny.");
  const actions = actionsOf(...either(elements, "Action"), isDeny);
  const [given, excludesResources] = either(elements, "Resource");
  const resources = textsOf(given, "Resource").map((resource) => patternOf(resource, bucket));
  const fits = (action: Action): boolean =>
    resources.some((pattern) =>
      ruleOf(action).on === "object" ? /[/*]/.test(pattern) : matchesWildcard(pattern, bucket),
    );
  if (!excludesResources && ![...actions].some(fits))
    throw new MalformedPolicyError(
      `No action applies to its Resource. The bucket is ${ARN_START}${bucket}, and its objects are ${ARN_START}${bucket}/*.`,
    );
  const conditions = elements.has("Condition") ? conditionsOf(elements.get("Condition")) : [];
  const blind = [...actions].find((action) => ruleOf(action).on === "object" && !ruleOf(action).seesBlob);
  if (blind && conditions.some(({ needsBlob }) => needsBlob))
    throw new MalformedPolicyError(`Hayloft does not enforce s3:ExistingObjectTag for s3:${blind}.`);
  const isPublic = !isDeny && principals.anyone && !conditions.some(({ isNarrow }) => isNarrow);
  return { isDeny, principals, actions, resources, excludesResources, conditions, isPublic };
}

function principalsOf(given: unknown, isNegated: boolean): Principals {
  const principals = { anyone: false, everyKey: false, names: new Set<string>(), isNegated };
  for (const [kind, values] of given === "*" ? [["AWS", "*"]] : entriesOf(given, 'A Principal other than "*"')) {
    if (kind !== "AWS") throw new MalformedPolicyError(`Hayloft has no principals of the kind ${shown(kind)}.`);
    for (const text of textsOf(values, "A Principal")) {
      const name = /^(?:arn:aws:iam::(?:hayloft)?:user\/)?([\w.@+=-]{1,128})$/.exec(text)?.[1];
      if (text === "*") principals.anyone = true;
      else if (/^arn:aws:iam::(?:hayloft)?:root$/.test(text)) principals.everyKey = true;
      else if (name) principals.names.add(name);
      else throw new MalformedPolicyError(`${shown(text)} names no key. Write arn:aws:iam::hayloft:user/NAME.`);
    }
  }
  return principals;
}

function actionsOf(given: unknown, isNegated: boolean, isDeny: boolean): Set<Action> {
  const named = new Set<string | undefined>();
  for (const pattern of textsOf(given, "Action")) {
    const own = NAMED_ACTIONS.filter((action) => matchesWildcard(pattern.toLowerCase(), `s3:${action.toLowerCase()}`));
    if (own.length === 0) throw new MalformedPolicyError(`Hayloft does not enforce the action ${shown(pattern)}.`);
    if (!isDeny && !isNegated && own.every((action) => ruleOf(action).right === "admin"))
      throw new MalformedPolicyError(`Only an admin may use ${shown(pattern)}, whatever a policy allows.`);
    for (const action of own) named.add(action);
  }
  return new Set(
    BUCKET_ACTIONS.filter((action) => (named.has(action) || named.has(ruleOf(action).like)) !== isNegated),
  );
}

/** A resource without the start of its ARN, so that it matches `BUCKET` or `BUCKET/NAME`. */
function patternOf(resource: string, bucket: string): string {
  const pattern = resource === "*" ? "*" : resource.startsWith(ARN_START) ? resource.slice(ARN_START.length) : "";
  if (matchesWildcard(pattern.split("/", 1)[0].replaceAll(USERNAME, "*"), bucket)) return pattern;
  throw new MalformedPolicyError(`The resource ${shown(resource)} is not ${ARN_START}${bucket}, or objects in it.`);
}
