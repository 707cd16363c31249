/** Compiles the `Condition` of a statement. An operator or a key that is not listed here is refused. */

import { BlockList, isIP } from "node:net";
import { tagsOf } from "../../blobs/tags.ts";
import { ruleOf } from "../terms/actions.ts";
import type { Caller } from "../terms/caller.ts";
import { ANY, type Circumstances, LATER, type Question } from "../terms/question.ts";
import { entriesOf, MalformedPolicyError, shown, textsOf } from "./malformed.ts";
import { matchesWildcard, withUsername } from "./wildcard.ts";

/** Everything that a statement is judged by. */
export interface Case {
  caller: Caller | undefined;
  question: Question;
  circumstances: Circumstances;
}

/** Whether something holds. It is `LATER` or `ANY` if it depends on a value that is. */
export type Outcome = boolean | typeof LATER | typeof ANY;
type Value = string | undefined | typeof LATER | typeof ANY;
type Kind = "text" | "number" | "time" | "truth" | "address";

interface Key {
  kinds: Kind[];
  valueIn(found: Case): Value;
  /** The value can differ between two requests with the same credential for the same blob. */
  varies?: true;
  needsBlob?: true;
  /** Brings a policy's value into the form that `valueIn` gives. */
  normalised?(wanted: string): string;
}

export interface Condition extends Pick<Key, "varies" | "needsBlob"> {
  holdsIn(found: Case): Outcome;
  /** It names the addresses or the keys that it lets in, so the statement is not open to the public. */
  isNarrow: boolean;
}

const text = (valueIn: Key["valueIn"]): Key => ({ kinds: ["text"], valueIn });
const sent = (name: string): Key => text(({ question }) => question.headers?.get(name));
const ofListing =
  (valueIn: (question: Question) => Value): Key["valueIn"] =>
  ({ question }) =>
    ruleOf(question.action).on === "listing" ? valueIn(question) : undefined;
const varying = (kinds: Kind[], valueIn: (circumstances: Circumstances) => Value): Key => ({
  kinds,
  valueIn: ({ circumstances }) => valueIn(circumstances),
  varies: true,
});

const KEYS: Record<string, Key> = {
  "aws:sourceip": varying(["address"], (found) => found.client()?.address ?? ANY),
  "aws:securetransport": varying(["truth", "text"], (found) => found.client()?.isTls.toString() ?? ANY),
  "aws:referer": varying(["text"], (found) => found.header("referer")),
  "aws:useragent": varying(["text"], (found) => found.header("user-agent")),
  "aws:currenttime": varying(["time"], (found) => new Date(found.nowMs()).toISOString()),
  "aws:epochtime": varying(["time", "number"], (found) => String(Math.floor(found.nowMs() / 1000))),
  "aws:username": text(({ caller }) => caller?.name),
  "s3:prefix": text(ofListing(({ name }) => name ?? "")),
  "s3:delimiter": text(ofListing(({ query }) => query?.get("delimiter"))),
  "s3:max-keys": { kinds: ["number", "text"], valueIn: ofListing(({ query }) => query?.get("max-keys")) },
  "s3:x-amz-acl": sent("x-amz-acl"),
  "s3:x-amz-copy-source": { ...sent("x-amz-copy-source"), normalised: (wanted) => wanted.replace(/^\//, "") },
  "s3:x-amz-metadata-directive": sent("x-amz-metadata-directive"),
};

function keyNamed(name: string): Key {
  const [, family, tag] = /^s3:(existing|request)objecttag\/(.+)$/is.exec(name) ?? [];
  if (family?.toLowerCase() === "request")
    return text(({ question: { name: own, newTags } }) =>
      own === LATER || newTags === LATER ? LATER : newTags?.get(tag),
    );
  if (family) {
    const valueIn = ({ question: { name: own, blob } }: Case): Value =>
      own === ANY ? ANY : blob === LATER ? LATER : blob && tagsOf(blob).get(tag);
    return { ...text(valueIn), needsBlob: true };
  }
  if (Object.hasOwn(KEYS, name.toLowerCase())) return KEYS[name.toLowerCase()];
  throw new MalformedPolicyError(`Hayloft does not enforce the condition key ${shown(name)}.`);
}

type Test = (value: string, found: Case) => boolean;

interface Operator {
  kind: Kind;
  /** Undefined if the policy's value is not of the operator's kind. */
  testOf(wanted: string): Test | undefined;
  isNegated?: true;
}

function onText(holds: (wanted: string, value: string) => boolean): Operator {
  return {
    kind: "text",
    testOf:
      (pattern) =>
      (value, { caller }) => {
        const wanted = withUsername(pattern, caller?.name);
        return wanted !== undefined && holds(wanted, value);
      },
  };
}

const PARSERS = {
  number: (given: string): number => (/^-?\d+(\.\d+)?$/.test(given) ? Number(given) : Number.NaN),
  time(given: string): number {
    if (/^\d+$/.test(given)) return Number(given) * 1000;
    return /^\d{4}-\d\d-\d\d(T[\d:.]+(Z|[+-]\d\d:\d\d))?$/.test(given) ? Date.parse(given) : Number.NaN;
  },
};

function ordered(name: string, kind: keyof typeof PARSERS): Record<string, Operator> {
  const parse = PARSERS[kind];
  const by = (holds: (difference: number) => boolean): Operator => ({
    kind,
    testOf(given) {
      const wanted = parse(given);
      return Number.isNaN(wanted) ? undefined : (value) => holds(parse(value) - wanted);
    },
  });
  return {
    ...withOpposite(
      `${name}Equals`,
      `${name}NotEquals`,
      by((difference) => difference === 0),
    ),
    [`${name}LessThan`]: by((difference) => difference < 0),
    [`${name}LessThanEquals`]: by((difference) => difference <= 0),
    [`${name}GreaterThan`]: by((difference) => difference > 0),
    [`${name}GreaterThanEquals`]: by((difference) => difference >= 0),
  };
}

function networkTestOf(network: string): Test | undefined {
  const [, address = "", given] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(network) ?? [];
  const familyOf = (one: string): "ipv4" | "ipv6" => (isIP(one) === 4 ? "ipv4" : "ipv6");
  const mostBits = isIP(address) === 4 ? 32 : 128;
  const bits = Number(given ?? mostBits);
  if (!isIP(address) || bits > mostBits) return undefined;
  const list = new BlockList();
  list.addSubnet(address, bits, familyOf(address));
  return (value) => {
    // A listener on [::] sees an IPv4 client in the mapped form.
    const client = value.replace(/^::ffff:(?=\d+\.)|%.*$/gi, "");
    return isIP(client) === isIP(address) && list.check(client, familyOf(client));
  };
}

function withOpposite(name: string, opposite: string, operator: Operator): Record<string, Operator> {
  return { [name]: operator, [opposite]: { ...operator, isNegated: true } };
}

const isTruth = (given: string): boolean => /^(true|false)$/i.test(given);

const OPERATORS: Record<string, Operator> = {
  ...withOpposite(
    "StringEquals",
    "StringNotEquals",
    onText((wanted, value) => wanted === value),
  ),
  ...withOpposite(
    "StringEqualsIgnoreCase",
    "StringNotEqualsIgnoreCase",
    onText((wanted, value) => wanted.toLowerCase() === value.toLowerCase()),
  ),
  ...withOpposite("StringLike", "StringNotLike", onText(matchesWildcard)),
  ...withOpposite("IpAddress", "NotIpAddress", { kind: "address", testOf: networkTestOf }),
  ...ordered("Numeric", "number"),
  ...ordered("Date", "time"),
  Bool: {
    kind: "truth",
    testOf: (wanted) => (isTruth(wanted) ? (value) => value === wanted.toLowerCase() : undefined),
  },
};

/** Returns a test of a key's value, which is undefined if the request does not have that key. */
function comparisonOf(
  name: string,
  keyName: string,
  key: Key,
  wanted: string[],
): (value: string | undefined, found: Case) => boolean {
  const unfit = (value: string): Error => new MalformedPolicyError(`${shown(value)} is no value for ${name}.`);
  if (name === "Null") {
    if (wanted.length > 1 || !isTruth(wanted[0])) throw unfit(wanted.join());
    return (value) => String(value === undefined) === wanted[0].toLowerCase();
  }
  const plain = name.replace(/IfExists$/, "");
  if (!Object.hasOwn(OPERATORS, plain))
    throw new MalformedPolicyError(`Hayloft does not enforce the condition operator ${shown(name)}.`);
  const { kind, testOf, isNegated = false } = OPERATORS[plain];
  if (!key.kinds.includes(kind)) throw new MalformedPolicyError(`${name} does not apply to ${shown(keyName)}.`);
  const tests = wanted.map((value) => {
    const test = testOf(value);
    if (!test) throw unfit(value);
    return test;
  });
  return (value, found) =>
    value === undefined ? isNegated || plain !== name : tests.some((test) => test(value, found)) !== isNegated;
}

function isNarrow(operator: string, keyName: string, wanted: string[]): boolean {
  if (operator === "StringEquals") return keyName.toLowerCase() === "aws:username";
  // S3 counts a network that is wider than this as the public.
  const isSmall = (network: string): boolean =>
    Number(network.split("/")[1] ?? 128) >= (network.includes(":") ? 32 : 8);
  return operator === "IpAddress" && wanted.every(isSmall);
}

export function conditionsOf(block: unknown): Condition[] {
  return entriesOf(block, "A Condition").flatMap(([operator, keys]) =>
    entriesOf(keys, `The condition ${shown(operator)}`).map(([keyName, values]): Condition => {
      const [key, wanted] = [keyNamed(keyName), textsOf(values, `The value of ${shown(keyName)}`)];
      const holds = comparisonOf(operator, keyName, key, wanted.map(key.normalised ?? String));
      return {
        varies: key.varies,
        needsBlob: key.needsBlob,
        isNarrow: isNarrow(operator, keyName, wanted),
        holdsIn(found) {
          const value = key.valueIn(found);
          return typeof value === "symbol" ? value : holds(value, found);
        },
      };
    }),
  );
}
