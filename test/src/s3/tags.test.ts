/** Tags, changes of an object in place, and x-amz-expiration, as S3's clients see them on the binary. */
import { afterAll, beforeAll, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { mkdirSync, utimesSync, writeFileSync } from "node:fs";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { PREVIOUS_BINARY } from "../../support/previous-release.ts";
import { cleanUp, eventually, hayloftJson, tempDir } from "../../support/processes.ts";
import { codeOf, send, serveS3 } from "../../support/s3.ts";

const DAY_MS = 24 * 3600_000;
const FILE_TIME = new Date("2015-03-04T05:06:07Z");
let server, s3;
let buckets = 0;
beforeAll(async () => {
  const tree = `${tempDir()}/tree`;
  mkdirSync(tree);
  writeFileSync(`${tree}/file`, "from the tree");
  utimesSync(`${tree}/file`, FILE_TIME, FILE_TIME);
  server = await serveS3(tempDir(), ["--threads", 2, "--groups", 2, "--fallback-dir", `old=${tree}`]);
  s3 = server.sdk;
});
afterAll(cleanUp);

async function newObject(extra) {
  const object = { Bucket: `bucket-${++buckets}`, Key: "a" };
  await s3.createBucket({ Bucket: object.Bucket });
  await s3.putObject({ ...object, Body: "body", ...extra });
  return object;
}

const setOf = (tags) => ({ TagSet: Object.entries(tags).map(([Key, Value]) => ({ Key, Value })) });
const putTags = (object, tags, sdk = s3) => sdk.putObjectTagging({ ...object, Tagging: setOf(tags) });
const tagsOf = async (object, sdk = s3) =>
  Object.fromEntries((await sdk.getObjectTagging(object)).TagSet.map(({ Key, Value }) => [Key, Value]));
const anonymousStatus = async ({ Bucket, Key }) => (await fetch(`${server.s3Url}/${Bucket}/${Key}`)).status;
const manyTags = (count, letter, keyLength, valueLength) =>
  Object.fromEntries(
    Array.from({ length: count }, (_, at) => [`${at}`.padEnd(keyLength, letter), letter.repeat(valueLength)]),
  );
const putRules = (Bucket, Rules, sdk = s3) =>
  sdk.putBucketLifecycleConfiguration({ Bucket, LifecycleConfiguration: { Rules } });

async function putInParts(object, bodies, extra) {
  const { UploadId } = await s3.createMultipartUpload({ ...object, ...extra });
  const Parts = [];
  for (const [at, Body] of bodies.entries())
    Parts.push({
      PartNumber: at + 1,
      ETag: (await s3.uploadPart({ ...object, UploadId, PartNumber: at + 1, Body })).ETag,
    });
  return s3.completeMultipartUpload({ ...object, UploadId, MultipartUpload: { Parts } });
}

test("tags come with a PUT, a form, an upload in parts or a copy, and outlast an export and an import", async () => {
  const tags = { "a b": "1+1=2", empty: "", ключ: "名/é" };
  const Tagging = new URLSearchParams(tags).toString();
  const object = await newObject({ Tagging });
  const { Bucket } = object;
  await putInParts({ Bucket, Key: "parts" }, ["x"], { Tagging });
  const copy = (Key, extra) => s3.copyObject({ Bucket, Key, CopySource: `${Bucket}/a`, ...extra });
  await copy("copy", { Tagging: "ignored=1", MetadataDirective: "REPLACE" });
  await copy("replaced", { Tagging: "new=1", TaggingDirective: "REPLACE" });
  await copy("bare", { TaggingDirective: "REPLACE" });
  const xml = Object.entries(tags).map(([key, value]) => `<Tag><Key>${key}</Key><Value>${value}</Value></Tag>`);
  const Fields = { tagging: `<Tagging><TagSet>${xml.join("")}</TagSet></Tagging>` };
  const { url, fields } = await createPresignedPost(s3, { Bucket, Key: "form", Fields });
  const body = new FormData();
  for (const [name, value] of Object.entries({ ...fields, file: new Blob(["x"]) })) body.append(name, value);
  expect((await fetch(url, { method: "POST", body })).status).toBe(204);

  const tar = `${tempDir()}/all.tar`;
  expect(await hayloftJson("export", tar, "--bucket", Bucket, "--server", server.url)).toMatchObject({ status: 0 });
  expect(await hayloftJson("import", tar, "--bucket", "restored", "--server", server.url)).toMatchObject({ status: 0 });
  for (const bucket of [Bucket, "restored"]) {
    const keys = ["a", "parts", "copy", "form", "replaced", "bare"];
    expect(await Promise.all(keys.map((Key) => tagsOf({ Bucket: bucket, Key })))).toEqual([
      tags,
      tags,
      tags,
      tags,
      { new: "1" },
      {},
    ]);
  }
  expect((await s3.getObject(object)).TagCount).toBe(3);
  expect((await server.fetch(`/blobs/${Bucket}/a`)).headers.has("x-amz-tagging")).toBe(false);
  await s3.deleteObjectTagging(object);
  expect([await tagsOf(object), (await s3.getObject(object)).TagCount]).toEqual([{}, undefined]);
});

test("tags are held to S3's limits, and a refusal changes nothing", async () => {
  const object = await newObject({ Metadata: { full: "m".repeat(2044) } });
  const largest = manyTags(10, "x", 128, 256);
  await putTags(object, largest);
  const bad = [
    manyTags(11, "x", 2, 1),
    manyTags(1, "x", 129, 1),
    manyTags(1, "x", 1, 257),
    { "": "v" },
    { "aws:a": "" },
    { a: "<" },
  ];
  const calls = [
    ...bad.map((tags) => putTags(object, tags)),
    s3.putObject({ ...object, Body: "", Tagging: "a=1&a=2" }),
    s3.putObject({ ...object, Body: "", Tagging: "a=%ff" }),
  ];
  expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => "InvalidTag"));
  expect(await codeOf(putTags(object, manyTags(10, "名", 128, 256)))).toBe("MetadataTooLarge");
  expect(await codeOf(putTags({ ...object, Key: "absent" }, {}))).toBe("NoSuchKey");
  const ask = (headers, body) => send(server.s3Url, "PUT", `/${object.Bucket}/a?tagging=`, { headers, body });
  expect((await ask({}, "<Tagging/>")).code).toBe("MalformedXML");
  expect((await ask({ "if-match": '"x"' }, "<Tagging><TagSet/></Tagging>")).code).toBe("PreconditionFailed");
  expect(await tagsOf(object)).toEqual(largest);
});

test("a bucket has up to 50 tags, which go with it", async () => {
  const Bucket = "tagged";
  await s3.createBucket({ Bucket, CreateBucketConfiguration: { Tags: setOf({ team: "a" }).TagSet } });
  expect((await s3.getBucketTagging({ Bucket })).TagSet).toEqual(setOf({ team: "a" }).TagSet);
  const put = (count) => codeOf(s3.putBucketTagging({ Bucket, Tagging: setOf(manyTags(count, "x", 128, 256)) }));
  expect([await put(50), await put(51), (await s3.getBucketTagging({ Bucket })).TagSet.length]).toEqual([
    "success",
    "InvalidTag",
    50,
  ]);
  await s3.deleteBucket({ Bucket });
  await s3.createBucket({ Bucket });
  expect(await codeOf(s3.getBucketTagging({ Bucket }))).toBe("NoSuchTagSet");
});

test("a change of tags and of the ACL keeps all else of a small object, a large one, and a file of an old tree", async () => {
  const small = await newObject({ ChecksumAlgorithm: "SHA256", Metadata: { by: "me" }, ContentType: "text/x-a" });
  const large = { ...small, Key: "large" };
  await putInParts(large, [randomBytes(5 << 20), "end"]);
  const describe = async (object) => {
    const { $metadata, Body, TagCount, ...rest } = await s3.getObject({ ...object, ChecksumMode: "ENABLED" });
    const { ObjectParts } = await s3.getObjectAttributes({ ...object, ObjectAttributes: ["ObjectParts"] });
    return { ...rest, ObjectParts, md5: Bun.MD5.hash(await Body.transformToByteArray(), "hex") };
  };
  const objects = [small, large, { Bucket: "old", Key: "file" }];
  const before = await Promise.all(objects.map(describe));
  await eventually(() => Date.now() > before[1].LastModified.getTime() + 1000);
  for (const object of objects)
    await Promise.all([putTags(object, { a: "b" }), s3.putObjectAcl({ ...object, ACL: "public-read" })]);
  await hayloftJson("merge", "--server", server.url);
  expect(await Promise.all(objects.map(describe))).toEqual(before);
  for (const object of objects)
    expect([await tagsOf(object), await anonymousStatus(object)]).toEqual([{ a: "b" }, 200]);
  await s3.putObjectAcl({ ...small, ACL: "private" });
  expect([await tagsOf(small), await anonymousStatus(small)]).toEqual([{ a: "b" }, 403]);
});

test("a private ACL keeps the owner's permissions, and a grant to anyone else is refused", async () => {
  const object = await newObject({ ACL: "public-read" });
  const put = (...grants) => {
    const Grants = grants.map(([ID, Permission]) => ({ Grantee: { Type: "CanonicalUser", ID }, Permission }));
    return codeOf(s3.putObjectAcl({ ...object, AccessControlPolicy: { Grants } }));
  };
  expect(await put(["hayloft", "READ"], ["hayloft", "READ_ACP"])).toBe("success");
  expect(await put(["hayloft", "FULL_CONTROL"], ["other", "READ"])).toBe("NotImplemented");
  const permissions = (await s3.getObjectAcl(object)).Grants.map(({ Permission }) => Permission);
  expect([permissions, await anonymousStatus(object)]).toEqual([["READ", "READ_ACP"], 403]);
});

test("changes that race with each other all hold, and none undoes a PUT or a DELETE", async () => {
  const { Bucket } = await newObject();
  const race = async (_, at) => {
    const object = { Bucket, Key: `race-${at}` };
    await s3.putObject({ ...object, Body: "old" });
    const rivals = [
      () => s3.putObjectAcl({ ...object, ACL: "public-read" }),
      () => s3.putObject({ ...object, Body: "new" }),
      () => s3.deleteObject(object),
    ];
    await Promise.all([codeOf(putTags(object, { a: "b" })), rivals[at % 3]()]);
    if (at % 3 === 0) expect([await tagsOf(object), await anonymousStatus(object)]).toEqual([{ a: "b" }, 200]);
    else if (at % 3 === 1) expect(await (await s3.getObject(object)).Body.transformToString()).toBe("new");
    else expect(await codeOf(s3.getObject(object))).toBe("NoSuchKey");
  };
  await Promise.all(Array.from({ length: 45 }, race));
});

test("x-amz-expiration names the rule that comes first, and a rule by tag expires only what has the tag", async () => {
  const object = await newObject();
  const { Bucket } = object;
  const Tag = { Key: "kind", Value: "log" };
  const Rules = [
    { ID: "all", Status: "Enabled", Filter: { Prefix: "" }, Expiration: { Days: 30 } },
    { ID: 'my "logs"', Status: "Enabled", Filter: { Tag }, Expiration: { Days: 2 } },
    { ID: "off", Status: "Disabled", Filter: { Prefix: "" }, Expiration: { Days: 1 } },
    {
      ID: "due",
      Status: "Enabled",
      Filter: { And: { Prefix: "tmp/", Tags: [Tag] } },
      Expiration: { Date: new Date(0) },
    },
  ];
  await putRules(Bucket, Rules);
  expect((await s3.getBucketLifecycleConfiguration({ Bucket })).Rules).toEqual(Rules);
  // The header is left out while the rules are slow to read.
  const { Expiration, LastModified } = await eventually(() =>
    s3.headObject(object).then((head) => head.Expiration && head),
  );
  const days = (Date.parse(/expiry-date="(.*?)"/.exec(Expiration)[1]) - LastModified) / DAY_MS;
  expect([Expiration, days >= 30 && days <= 31]).toEqual([
    expect.stringMatching(/ 00:00:00 GMT", rule-id="all"$/),
    true,
  ]);
  const replies = [
    await s3.putObject({ ...object, Body: "x", Tagging: "kind=log" }),
    await s3.getObject(object),
    await s3.copyObject({ Bucket, Key: "copy", CopySource: `${Bucket}/a` }),
    await putInParts({ Bucket, Key: "parts" }, ["x"], { Tagging: "kind=log" }),
  ];
  for (const reply of replies) expect(reply.Expiration).toEndWith('rule-id="my%20%22logs%22"');
  await server.put(`/blobs/${Bucket}/ttl`, "x", { "x-hayloft-ttl": "3600" });
  expect((await s3.headObject({ Bucket, Key: "ttl" })).Expiration).toEndWith('rule-id="ttl"');

  await s3.putObject({ Bucket, Key: "tmp/log", Body: "x", Tagging: "kind=log" });
  await s3.putObject({ Bucket, Key: "tmp/other", Body: "x", Tagging: "kind=other" });
  await hayloftJson("merge", "--server", server.url);
  expect((await s3.listObjectsV2({ Bucket })).Contents.map(({ Key }) => Key)).toEqual([
    "a",
    "copy",
    "parts",
    "tmp/other",
    "ttl",
  ]);
  const aborting = { Status: "Enabled", Filter: { Tag }, AbortIncompleteMultipartUpload: { DaysAfterInitiation: 1 } };
  expect(await codeOf(putRules(Bucket, [aborting]))).toBe("InvalidRequest");
});

test.if(!!PREVIOUS_BINARY)("a store of format 1 refuses tags and changes in place until it is upgraded", async () => {
  const [data, object] = [tempDir(), { Bucket: "test", Key: "a" }];
  const { Bucket } = object;
  const previous = await serveS3(data, ["--groups", 1], { binary: PREVIOUS_BINARY });
  await previous.sdk.createBucket({ Bucket });
  await previous.sdk.putObject({ ...object, Body: "x" });
  const rule = { ID: "a&b", Status: "Enabled", Filter: { Prefix: "" }, Expiration: { Days: 9 } };
  await putRules(Bucket, [{ ...rule, ID: "later", Expiration: { Days: 99 } }, rule], previous.sdk);
  await previous.stop();
  const { sdk, url } = await serveS3(data);
  expect(await eventually(async () => (await sdk.headObject(object)).Expiration)).toEndWith('rule-id="a%26b"');
  const messagesOf = () =>
    Promise.all(
      [
        putTags(object, { a: "b" }, sdk),
        sdk.putObjectAcl({ ...object, ACL: "public-read" }),
        sdk.putObject({ Bucket, Key: "b", Body: "x", Tagging: "a=b" }),
        sdk.putBucketTagging({ Bucket, Tagging: setOf({ a: "b" }) }),
        putRules(Bucket, [{ ...rule, Filter: { Tag: { Key: "a", Value: "b" } } }], sdk),
      ].map((call) => call.then(() => "success", String)),
    );
  expect(await messagesOf()).toEqual(Array(5).fill(expect.stringMatching(/^NotImplemented.*hayloft upgrade/)));
  expect(await codeOf(sdk.putObjectAcl({ ...object, ACL: "private" }))).toBe("success");
  await hayloftJson("upgrade", "--server", url);
  expect(await messagesOf()).toEqual(Array(5).fill("success"));
});
