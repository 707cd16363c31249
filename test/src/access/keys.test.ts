/** Keys, policies and links on one host: the commands, the side doors, the secrets, and what outlives a restart or a disk. */
import { afterAll, describe, expect, test } from "bun:test";
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import {
  ADMIN_TOKEN,
  bearer,
  createKey,
  deleteKey,
  policyOf,
  putPolicy,
  serveWithToken,
  statement,
  statusOf,
} from "../../support/keys.ts";
import { PREVIOUS_BINARY } from "../../support/previous-release.ts";
import { cleanUp, eventually, filesUnder, hayloft, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { expectProblem, firstAnswer, formOf, startRequest } from "../../support/requests.ts";
import { codeOf, s3UrlOf, sdkFor, send } from "../../support/s3.ts";

afterAll(cleanUp);

const PUT = { method: "PUT", body: "x" };
const Bucket = "own";

test("the commands work on a running host and a stopped one, and show a secret only once", async () => {
  const [data, accessLog] = [tempDir(), `${tempDir()}/access.log`];
  const start = () => serve(data, ["--groups", 4, "--s3-listen", "127.0.0.1:0", "--access-log", accessLog]);
  let server = await start();
  const target = ["--server", server.url];
  const key = await hayloftJson(
    "key",
    "create",
    "shop",
    "--write",
    "own/a,b/",
    "--read",
    "*",
    "--expires",
    "30d",
    ...target,
  );
  expect(Object.keys(key)).toEqual(["name", "access_key", "secret_key", "token", "status"]);
  const sdk = () =>
    sdkFor(s3UrlOf(server), { credentials: { accessKeyId: key.access_key, secretAccessKey: key.secret_key } });
  // A server that has no token still holds a key to its limits.
  expect([
    await statusOf(server, "/blobs/own/a,b/c", key.token, PUT),
    await statusOf(server, "/blobs/own/a", key.token, PUT),
  ]).toEqual([201, 403]);
  const { url } = await (await server.fetch("/links/own/a,b/c", { method: "POST", headers: bearer(key.token) })).json();
  expect([await statusOf(server, url), await codeOf(sdk().getObject({ Bucket, Key: "a,b/c" }))]).toEqual([
    200,
    "success",
  ]);

  const outputs = [await (await server.fetch("/export/own")).text(), JSON.stringify(await server.status())];
  const inspect = async (paths) => {
    for (const path of paths) outputs.push((await hayloft(["inspect", path, "--json"])).stdout);
  };
  await inspect(filesUnder(data).filter((path) => path.endsWith(".volume")));
  await hayloftJson("merge", ...target);
  await inspect(filesUnder(data).flatMap((path) => /^(.*)\/attributes$/.exec(path)?.[1] ?? []));
  await server.stop();
  const listed = await hayloftJson("key", "list", "--data", data);
  expect(listed.keys).toMatchObject([
    { name: "shop", access_key: key.access_key, read: ["*"], write: ["own/a,b/"], expired: false },
  ]);
  expect(Math.round((Date.parse(listed.keys[0].expires) - Date.now()) / 86_400_000)).toBe(30);
  outputs.push(JSON.stringify(listed), server.log, readFileSync(accessLog, "utf8"));
  const signature = new URL(url, server.url).searchParams.get("signature");
  expect(outputs.filter((text) => text.includes(key.secret_key) || text.includes(signature))).toEqual([]);

  const later = await hayloftJson("key", "create", "later", "--admin", "--data", data);
  expect((await hayloft(["key", "delete", "shop", "--data", data])).status).toBe(0);
  server = await start();
  expect([
    await statusOf(server, "/status", later.token),
    await statusOf(server, "/blobs/own/a,b/c", key.token),
    await statusOf(server, url),
  ]).toEqual([200, 401, 403]);
  expect(await codeOf(sdk().getObject({ Bucket, Key: "a,b/c" }))).toBe("InvalidAccessKeyId");
  await server.stop();
});

describe("on a host with a token", async () => {
  const server = await serveWithToken();
  await statusOf(server, "/blobs/own/a", ADMIN_TOKEN, PUT);

  test.each([
    [{ name: "../a" }, "name"],
    [{ name: "a", write: ["own/*"] }, "no wildcards"],
    [{ name: "a", read: ["Own"] }, "BUCKET/PREFIX"],
    [{ name: "a", read: "own" }, "list"],
    [{ name: "a", admin: true, read: ["own"] }, "cannot be limited"],
    [{ name: "a", expires: "2020-01-01" }, "already passed"],
    [{ name: "a", expires: "soon" }, "30d"],
    [{ name: "a", expiry: "1d" }, '"expiry"'],
    [[], "JSON object"],
  ])("the key %j is refused", async (body, detail) => {
    const init = { method: "POST", headers: bearer(ADMIN_TOKEN), body: JSON.stringify(body) };
    await expectProblem(server.fetch("/admin/keys", init), 400, detail);
  });

  test("of keys that are created at once, each name goes to exactly one", async () => {
    const outcomes = await Promise.allSettled(
      Array.from({ length: 20 }, (_, at) => createKey(server, `racer-${at % 10}`)),
    );
    const keys = outcomes.flatMap(({ value }) => value ?? []);
    expect(await Promise.all(keys.map(({ token }) => statusOf(server, "/access", token)))).toEqual(Array(10).fill(200));
  });

  test("a limited key learns nothing of other buckets, or of the rest of its own", async () => {
    await statusOf(server, "/blobs/hidden/a", ADMIN_TOKEN, PUT);
    const { token, sdk } = await createKey(server, "narrow", { write: ["own/in/", "unborn"] });
    await statusOf(server, "/blobs/own/in/a", token, PUT);
    const json = async (path) => (await server.fetch(path, { headers: bearer(token) })).json();
    expect(await json("/buckets")).toMatchObject({ buckets: ["own"] });
    expect((await json("/buckets")).usage).toEqual({});
    expect((await sdk.listBuckets()).Buckets.map(({ Name }) => Name)).toEqual(["own"]);
    expect((await json("/blobs/own?prefix=in/&after=%20")).blobs.map(({ name }) => name)).toEqual(["in/a"]);
    expect((await sdk.listObjectsV2({ Bucket, Prefix: "in/", StartAfter: " " })).KeyCount).toBe(1);
    const { Deleted, Errors } = await sdk.deleteObjects({
      Bucket,
      Delete: { Objects: [{ Key: "a" }, { Key: "in/a" }] },
    });
    expect([Deleted, Errors]).toMatchObject([[{ Key: "in/a" }], [{ Key: "a", Code: "AccessDenied" }]]);
    const body = await new Bun.Archive({ "in/b": "x", "in/../b": "x", b: "x" }).bytes();
    expect([
      await statusOf(server, "/import/own", token, { method: "POST", body }),
      await statusOf(server, "/blobs/own/b", ADMIN_TOKEN),
    ]).toEqual([403, 404]);
  });

  test("a request that is held open does not outlive its key", async () => {
    const { token, credentials } = await createKey(server, "leaving", { admin: true });
    const batch = formOf([["late", "x"]]);
    const requests = [
      ["POST /admin/keys", '{"name":"heir","admin":true}'],
      ["PUT /admin/quotas/own", '{"blobs":1}'],
      ["PUT /blobs/own/a", "late"],
      ["POST /batch/own", batch.body, batch.headers],
      ["POST /import/own", await new Bun.Archive({ late: "x" }).bytes()],
    ].map(([line, body, headers]) => {
      const socket = startRequest(server, line, {
        ...headers,
        ...bearer(token),
        "content-length": body.length,
        expect: "100-continue",
      });
      return { socket, body, admitted: new Promise((resolve) => socket.once("data", resolve)) };
    });
    await Promise.all(requests.map(({ admitted }) => admitted));
    const inS3 = ["/own?lifecycle=", "/own?acl=", "/own?cors=", "/own/a"].map((target) =>
      send(server.s3Url, "PUT", target, { credentials, isOpen: true, body: "<" }),
    );
    await deleteKey(server, "leaving");
    // An upload that ends at once is not checked again.
    await Bun.sleep(500);
    for (const { outgoing, answer } of inS3) {
      outgoing.end(">");
      expect((await answer).status).toBe(403);
    }
    for (const { socket, body } of requests) {
      socket.write(body);
      expect(await firstAnswer(socket)).toStartWith("HTTP/1.1 401");
    }
  });

  test("a link opens one blob until its time, whatever the name", async () => {
    const headers = bearer(ADMIN_TOKEN);
    const path = `own/${encodeURIComponent("a/../ü '?#.txt")}?alt=small`;
    await statusOf(server, `/blobs/${path}&cookie=its-cookie`, ADMIN_TOKEN, { ...PUT, body: "linked" });
    const linkFor = async (ttl) =>
      (await (await server.fetch(`/links/${path}&ttl=${ttl}`, { method: "POST", headers })).json()).url;
    const url = await linkFor(600);
    const response = await server.fetch(`${url}&download`, { headers: { range: "bytes=0-3" } });
    expect([await response.text(), response.headers.get("content-disposition")]).toEqual([
      "link",
      "attachment; filename*=UTF-8''%C3%BC%20%27%3F%23.txt",
    ]);
    const forged = [
      url.replace("alt=small", "alt="),
      url.replace("expires=1", "expires=2"),
      url.replace(/own\/[^?]*/, "own/a"),
      url.slice(0, -1),
    ];
    expect(await Promise.all(forged.map((own) => statusOf(server, own)))).toEqual([403, 403, 403, 403]);
    const short = await linkFor(1);
    await eventually(async () => (await statusOf(server, short)) === 403, "the link's end");
  });

  test("a public prefix is open on both ports, but not its blobs that have a cookie", async () => {
    for (const name of ["public/a", "public/secret?cookie=its-cookie", "private/a"])
      await statusOf(server, `/blobs/site/${name}`, ADMIN_TOKEN, PUT);
    const Policy = policyOf(statement("Allow", "*", "s3:GetObject", "site/public/*"));
    await send(server.s3Url, "PUT", "/site?policy=", { body: Buffer.from(`\ufeff${Policy}\r\n`, "utf16le") });
    const names = ["public/a", "public/secret", "public/missing", "private/a", "private/missing"];
    const statuses = (base) => Promise.all(names.map(async (name) => (await fetch(`${base}/site/${name}`)).status));
    expect(await statuses(`${server.url}/blobs`)).toEqual([200, 404, 404, 401, 401]);
    expect(await statuses(server.s3Url)).toEqual([200, 404, 404, 403, 403]);

    const PublicAccessBlockConfiguration = { RestrictPublicBuckets: true, BlockPublicPolicy: true };
    await server.sdk.putPublicAccessBlock({ Bucket: "site", PublicAccessBlockConfiguration });
    expect([
      (await statuses(server.s3Url))[0],
      await codeOf(server.sdk.putBucketPolicy({ Bucket: "site", Policy })),
    ]).toEqual([403, "AccessDenied"]);
  });

  test("a public ACL or a tag cannot be brought in by a side door", async () => {
    const { sdk, token } = await createKey(server, "tagger", { write: ["open", "strict"] });
    const strict = { Bucket: "strict", Key: "a" };
    await Promise.all(["open", "strict"].map((name) => sdk.createBucket({ Bucket: name })));
    await sdk.putObject({ ...strict, Body: "x" });
    await server.sdk.putPublicAccessBlock({
      Bucket: "strict",
      PublicAccessBlockConfiguration: { BlockPublicAcls: true },
    });
    const Condition = { StringEquals: { "s3:RequestObjectTag/class": "gold" } };
    await putPolicy(server, "strict", statement("Deny", "*", "s3:PutObjectTagging", "strict/*", Condition));
    for (const forbidden of [{ ACL: "public-read" }, { Tagging: "class=gold" }]) {
      await sdk.putObject({ Bucket: "open", Key: "a", Body: "x", ...forbidden });
      const { Grants, Owner } = await sdk.getObjectAcl({ Bucket: "open", Key: "a" });
      const calls = [
        sdk.putObject({ ...strict, Body: "x", ...forbidden }),
        sdk.createMultipartUpload({ ...strict, ...forbidden }),
        sdk.copyObject({ ...strict, CopySource: "open/a", ACL: forbidden.ACL }),
        forbidden.ACL
          ? sdk.putObjectAcl({ ...strict, AccessControlPolicy: { Grants, Owner } })
          : sdk.putObjectTagging({ ...strict, Tagging: { TagSet: [{ Key: "class", Value: "gold" }] } }),
      ];
      expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => "AccessDenied"));
      const body = await (await server.fetch("/export/open", { headers: bearer(token) })).bytes();
      expect(await statusOf(server, "/import/strict", token, { method: "POST", body })).toBe(403);
    }
    await sdk.putObject({ ...strict, Body: "x", Tagging: "class=tin" });

    // An upload is judged by the ACL that it began with, and again when it is completed.
    const begin = async (ACL) => {
      const upload = { Bucket: "open", Key: ACL };
      const { UploadId } = await sdk.createMultipartUpload({ ...upload, ACL });
      return async () => {
        const { ETag } = await sdk.uploadPart({ ...upload, UploadId, PartNumber: 1, Body: "x" });
        await sdk.completeMultipartUpload({
          ...upload,
          UploadId,
          MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] },
        });
      };
    };
    const finishers = [await begin("public-read"), await begin("private")];
    await putPolicy(
      server,
      "open",
      statement("Deny", "*", "s3:PutObject", "open/*", { StringNotEquals: { "s3:x-amz-acl": "private" } }),
    );
    expect(await Promise.all(finishers.map((finish) => codeOf(finish())))).toEqual(["AccessDenied", "success"]);

    // Deleting the bucket would shed its rules.
    await sdk.deleteObject(strict);
    expect(await codeOf(sdk.deleteBucket({ Bucket: "strict" }))).toBe("AccessDenied");
    await server.sdk.deleteBucket({ Bucket: "strict" });
    await server.sdk.createBucket({ Bucket: "strict" });
    expect(await codeOf(server.sdk.getBucketPolicy({ Bucket: "strict" }))).toBe("NoSuchBucketPolicy");
  });
});

test("the keys and the Denies outlive any one disk of a standalone host", async () => {
  const names = Array.from({ length: 12 }, (_, at) => `/blobs/own/secret/${at}`);
  for (const lost of [0, 1]) {
    const data = [tempDir(), tempDir()];
    let server = await serveWithToken(["--public-read", "own"], data);
    for (const name of names) await statusOf(server, name, ADMIN_TOKEN, PUT);
    const { token } = await createKey(server, "app", { read: ["own"] });
    await putPolicy(server, "own", statement("Deny", "*", "s3:GetObject", "own/secret/*"));
    await server.stop("SIGKILL");
    rmSync(data[lost], { recursive: true });
    server = await serveWithToken(["--public-read", "own"], data);
    expect(await statusOf(server, "/access", token)).toBe(200);
    await deleteKey(server, "app");
    await server.stop("SIGKILL");
    server = await serveWithToken(["--public-read", "own"], data);
    expect(await statusOf(server, "/access", token)).toBe(401);
    expect(await Promise.all(names.map((name) => statusOf(server, name)))).toEqual(names.map(() => 401));
    await server.stop();
  }
});

test("a damaged record is written again from its copy, and with both damaged nothing is public", async () => {
  const data = tempDir();
  const start = () => serveWithToken(["--public-read", "own", "--compress", "off"], data);
  const damage = (pattern) => {
    for (const path of filesUnder(data).filter((own) => pattern.test(own)))
      writeFileSync(path, readFileSync(path, "latin1").replaceAll("secretKey", "secretKez"), "latin1");
  };
  let server = await start();
  await statusOf(server, "/blobs/own/secret", ADMIN_TOKEN, PUT);
  await putPolicy(server, "own", statement("Deny", "*", "s3:GetObject", "own/secret"));
  // A copy that cannot be written does not make the change look refused.
  mkdirSync(`${data}/access.tmp`);
  const { token } = await createKey(server, "app", { read: ["own"] });
  await eventually(() => readFileSync(`${data}/access`).includes("secretKey"), "the copy");
  await server.stop();

  damage(/\.volume$/);
  server = await start();
  await eventually(
    () => filesUnder(data).some((path) => path.endsWith(".volume") && readFileSync(path).includes("secretKey")),
    "the record",
  );
  await server.stop();
  rmSync(`${data}/access`);
  server = await start();
  expect([await statusOf(server, "/access", token), await statusOf(server, "/blobs/own/secret")]).toEqual([200, 401]);
  await eventually(() => filesUnder(data).includes(`${data}/access`), "the copy");
  await server.stop();

  damage(/\.volume$|access$/);
  server = await start();
  expect([await statusOf(server, "/blobs/own/secret"), await statusOf(server, "/admin/keys", ADMIN_TOKEN)]).toEqual([
    401, 500,
  ]);
  const { problems } = await (await server.fetch("/status", { headers: bearer(ADMIN_TOKEN) })).json();
  expect(problems).toContainEqual(expect.stringContaining("keys, policies and quotas are lost"));
  await server.stop();
});

test.if(!!PREVIOUS_BINARY)("a store of format 1 takes no key and no policy until it is upgraded", async () => {
  const data = tempDir();
  const old = await serve(data, ["--groups", 4], { binary: PREVIOUS_BINARY });
  await old.put("/blobs/own/a", "x");
  await old.stop();
  const server = await serveWithToken([], data);
  await expect(createKey(server, "app")).rejects.toThrow("hayloft upgrade");
  await expect(putPolicy(server, "own", statement("Deny", "*", "s3:GetObject", "own/*"))).rejects.toThrow(
    "hayloft upgrade",
  );
  await server.sdk.deleteBucketPolicy({ Bucket });
  await statusOf(server, "/admin/upgrade", ADMIN_TOKEN, { method: "POST" });
  await createKey(server, "app");
  await server.stop();
});
