/** The policy language, and the order in which `isAllowed` weighs its grounds. */
import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { isAllowed } from "../../../src/access/decide.ts";
import { MalformedPolicyError } from "../../../src/access/policy/malformed.ts";
import { parsePolicy } from "../../../src/access/policy/parse-policy.ts";
import { matchesWildcard, USERNAME } from "../../../src/access/policy/wildcard.ts";
import { ADMIN } from "../../../src/access/terms/caller.ts";
import { ANY, LATER } from "../../../src/access/terms/question.ts";
import { policyOf, statement } from "../../support/keys.ts";

const ANN = { name: "ann", isAdmin: false, mayMonitor: false, read: [], write: [] };
const READ = statement("Allow", "*", "s3:GetObject", "own/*");
const blobWith = (tags = "", cookie = "") => ({ cookie, contentType: "", headers: [["x-amz-tagging", tags]] });

function decide(
  statements,
  { caller, block, isPublic = false, headers = {}, client = { address: "10.1.2.3", isTls: false }, ...asked } = {},
) {
  const policy = statements.length > 0 ? parsePolicy(policyOf(...statements), "own") : undefined;
  return isAllowed(
    caller,
    {
      action: "GetObject",
      bucket: "own",
      name: "a",
      blob: blobWith(),
      headers: new Map(Object.entries(headers)),
      ...asked,
    },
    {
      rulesOf: () => ({ policy, block }),
      isPublicBucket: () => isPublic,
      nowMs: () => Date.parse("2030-01-01"),
      client: () => client ?? undefined,
      header: (name) => headers[name],
    },
  );
}

test("a wildcard matches what the same regular expression would", () => {
  const textOf = (...signs) => fc.array(fc.constantFrom(...signs), { maxLength: 8 }).map((own) => own.join(""));
  fc.assert(
    fc.property(textOf("a", "b", "*", "?", "😀"), textOf("a", "b", "😀"), (pattern, text) => {
      const expression = new RegExp(`^${pattern.replaceAll("*", ".*").replaceAll("?", ".")}$`, "u");
      expect(matchesWildcard(pattern, text)).toBe(expression.test(text));
    }),
    { numRuns: 3000, seed: 1 },
  );
  expect(matchesWildcard(`${"*a".repeat(200)}b`, "a".repeat(1000))).toBe(false);
});

test.each([
  [{ IpAddress: { "aws:SourceIp": "10.1.0.0/16" } }, {}, { client: { address: "10.2.0.1" } }],
  [
    { IpAddress: { "aws:SourceIp": "10.1.2.3" } },
    { client: { address: "::ffff:10.1.2.3" } },
    { client: { address: "::1" } },
  ],
  [
    { NotIpAddress: { "aws:SourceIp": ["10.0.0.0/8", "fd00::/8"] } },
    { client: { address: "fe80::1%eth0" } },
    { client: { address: "fd00::1" } },
  ],
  [{ Bool: { "aws:SecureTransport": true } }, { client: { isTls: true } }, {}],
  [{ StringLike: { "aws:Referer": "https://a.example/*" } }, { headers: { referer: "https://a.example/x" } }, {}],
  [
    { StringLikeIfExists: { "AWS:referer": "https://a.example/*" } },
    {},
    { headers: { referer: "https://b.example/" } },
  ],
  [{ StringNotEquals: { "aws:UserAgent": ["a", "b"] } }, {}, { headers: { "user-agent": "b" } }],
  [{ StringEqualsIgnoreCase: { "aws:username": "ANN" } }, { caller: ANN }, {}],
  [{ Null: { "aws:username": "true" } }, {}, { caller: ANN }],
  [
    { StringEquals: { "s3:ExistingObjectTag/Owner": USERNAME } },
    { caller: ANN, blob: blobWith("Owner=ann") },
    { caller: ANN, blob: blobWith("owner=ann") },
  ],
  [
    {
      DateLessThan: { "aws:CurrentTime": "2030-01-02" },
      NumericGreaterThan: { "aws:EpochTime": 5 },
      StringEquals: { "aws:username": "ann" },
    },
    { caller: ANN },
    {},
  ],
])("the condition %j holds in the one case and not in the other", (Condition, holding, failing) => {
  const allow = [{ ...READ, Condition }];
  const deny = [READ, { ...READ, Effect: "Deny", Condition }];
  const outcomes = [decide(allow, holding), decide(allow, failing), decide(deny, holding), decide(deny, failing)];
  expect(outcomes).toEqual([true, false, false, true]);
});

describe("a decision", () => {
  const DENY = { ...READ, Effect: "Deny" };

  test("lets a Deny beat the admin, a cookie, an ACL and --public-read, but not the admin's hand on the policy", () => {
    const ways = [
      { caller: ADMIN },
      { cookie: "c", blob: blobWith("", "c") },
      { hasPublicAcl: true },
      { isPublic: true },
    ];
    expect(ways.map((way) => [decide([], way), decide([DENY], way)])).toEqual(ways.map(() => [true, false]));
    const denyAll = statement("Deny", "*", "s3:*", ["own", "own/*"]);
    expect(decide([denyAll], { caller: ADMIN, action: "DeleteBucketPolicy" })).toBe(true);
    expect(decide([{ ...denyAll, Effect: "Allow" }], { caller: ANN, action: "PutBucketPolicy" })).toBe(false);
  });

  test("never opens a blob that has a cookie, or an export, to the public", () => {
    const forAnn = statement("Allow", "ann", "s3:GetObject", "own/*");
    for (const secret of [{ blob: blobWith("", "c") }, { name: ANY }]) {
      expect(decide([READ], { ...secret, caller: ANN, isPublic: true, hasPublicAcl: true })).toBe(false);
      expect(decide([forAnn], { ...secret, caller: ANN })).toBe(true);
    }
  });

  test("counts what cannot be known against the caller, and what is still to be read in their favour", () => {
    const [inside, outside] = ["IpAddress", "NotIpAddress"].map((name) => ({
      [name]: { "aws:SourceIp": "10.0.0.0/8" },
    }));
    expect(decide([{ ...READ, Condition: inside }], { client: null })).toBe(false);
    expect(decide([READ, { ...DENY, Condition: outside }], { client: null })).toBe(false);
    const Condition = { StringEquals: { "s3:ExistingObjectTag/a": "b" } };
    expect([
      decide([{ ...READ, Condition }], { blob: LATER }),
      decide([READ, { ...DENY, Condition }], { blob: LATER }),
    ]).toEqual([true, true]);
    for (const partial of [statement("Deny", "*", "s3:GetObject", "own/secret/*"), { ...DENY, Condition }])
      expect(decide([partial], { caller: ADMIN, name: ANY })).toBe(false);
    expect(decide([statement("Allow", "ann", "s3:GetObject", "own/a*")], { caller: ANN, name: ANY })).toBe(false);
  });

  test("knows the opposites, the variable and the account", () => {
    const { Principal, Action, Resource, ...bare } = DENY;
    const cases = [
      [{ ...bare, NotPrincipal: { AWS: "ann" }, Action, Resource }, { caller: ANN }, {}],
      [{ ...bare, Principal, NotAction: "s3:Get*", Resource }, {}, { action: "PutObject", caller: ADMIN }],
      [{ ...bare, Principal, Action, NotResource: "arn:aws:s3:::own/a" }, {}, { name: "b" }],
      [
        statement("Deny", "*", Action, `own/${USERNAME}/*`),
        { caller: ANN, name: "bob/a" },
        { caller: ANN, name: "ann/a" },
      ],
      [{ ...DENY, Principal: { AWS: "arn:aws:iam::hayloft:root" } }, {}, { caller: ANN }],
    ];
    for (const [deny, spared, hit] of cases)
      expect([decide([READ, deny], spared), decide([READ, deny], hit)]).toEqual([true, false]);
  });

  test("follows the public access block", () => {
    const restricted = { block: { RestrictPublicBuckets: true } };
    const narrow = { ...READ, Condition: { IpAddress: { "aws:SourceIp": "10.1.0.0/16" } } };
    const wide = { ...READ, Condition: { IpAddress: { "aws:SourceIp": "0.0.0.0/0" } } };
    expect([READ, wide, narrow].map((own) => decide([own], restricted))).toEqual([false, false, true]);
    expect(decide([], { ...restricted, isPublic: true })).toBe(false);
    expect(decide([], { block: { IgnorePublicAcls: true }, hasPublicAcl: true })).toBe(false);
    const put = (acl) =>
      decide([], {
        block: { BlockPublicAcls: true },
        caller: ADMIN,
        action: "PutObject",
        headers: { "x-amz-acl": acl },
      });
    expect([put("public-read"), put("private")]).toEqual([false, true]);
  });
});

test.each([
  ["{", "not valid JSON"],
  ["[]", "JSON object"],
  ['{"Statement":[]}', "at least one"],
  [`{"Statement":[],"Statement":${JSON.stringify(READ)}}`, "twice"],
  [{ Effect: "allow" }, "Effect"],
  [{ Conditions: {} }, '"Conditions"'],
  [{ Principal: undefined }, "Principal or NotPrincipal"],
  [{ Principal: undefined, NotPrincipal: "*" }, "only with Deny"],
  [{ Principal: { Service: "logging.s3.amazonaws.com" } }, '"Service"'],
  [{ Principal: { AWS: "arn:aws:iam::123456789012:root" } }, "names no key"],
  [{ Action: ["s3:GetObject", "s3:PutObjectRetention"] }, "s3:PutObjectRetention"],
  [{ Action: "s3:PutBucketPolicy" }, "Only an admin"],
  [{ Action: [] }, "not empty"],
  [{ Resource: "arn:aws:s3:::other/*" }, "other/*"],
  [{ Resource: "own/*" }, "is not arn:aws:s3:::own"],
  [{ Resource: "arn:aws:s3:::own" }, "No action applies"],
  [{ Resource: `arn:aws:s3:::own/${USERNAME.replace("username", "userid")}` }, "only variable"],
  [{ Condition: { StringEquals: { "s3:x-amz-server-side-encryption": "AES256" } } }, "server-side-encryption"],
  [{ Condition: { StringEquals: { constructor: "x" } } }, "constructor"],
  [{ Condition: { "ForAnyValue:StringEquals": { "aws:Referer": "x" } } }, "ForAnyValue"],
  [{ Condition: { StringEquals: { "aws:SourceIp": "10.0.0.0/8" } } }, "does not apply"],
  [{ Condition: { IpAddress: { "aws:SourceIp": "10.0.0.0/33" } } }, "no value for IpAddress"],
  [{ Condition: { DateLessThan: { "aws:CurrentTime": "tomorrow" } } }, "no value"],
  [{ Action: "s3:*", Condition: { Null: { "s3:ExistingObjectTag/a": true } } }, "for s3:PutObject"],
])("a policy with %j is refused", (fault, reason) => {
  const parse = () => parsePolicy(typeof fault === "string" ? fault : policyOf({ ...READ, ...fault }), "own");
  expect(parse).toThrow(MalformedPolicyError);
  expect(parse).toThrow(reason);
});
