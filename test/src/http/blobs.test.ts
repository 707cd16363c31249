/** The native API of the compiled binary, with no token. */
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { byUtf8 } from "../../support/model.ts";
import { eventually, hayloft, serve, tempDir } from "../../support/processes.ts";
import { Random } from "../../support/random.ts";
import { expectProblem, formOf, rawRequest } from "../../support/requests.ts";

const MIB = 1024 * 1024;
let server;
beforeAll(async () => {
  server = await serve(tempDir(), ["--groups", 4]);
});
afterAll(() => server.stop());

const md5 = (body) => Bun.MD5.hash(body, "hex");
const text = async (path, init) => (await server.fetch(path, init)).text();
const statusOf = async (path, init) => (await server.fetch(path, init)).status;
const list = async (path) => (await server.fetch(path)).json();
const post = (path, body, headers) => server.fetch(path, { method: "POST", body, headers });

async function inBothTiers(check) {
  await check();
  expect((await hayloft(["merge", "--server", server.url])).status).toBe(0);
  await check();
}

test("a blob is put, read, overwritten and deleted", async () => {
  const put = await server.put("/blobs/basic/a.txt", "one");
  expect([put.status, put.headers.get("etag")]).toEqual([201, `"${md5("one")}"`]);
  await server.put("/blobs/basic/a.txt?alt=thumb", "small");
  await server.put("/blobs/basic/empty", "");
  await inBothTiers(async () => {
    const head = await server.fetch("/blobs/basic/a.txt", { method: "HEAD" });
    expect([head.status, head.headers.get("content-length"), head.headers.get("etag")]).toEqual([
      200,
      "3",
      `"${md5("one")}"`,
    ]);
    expect(
      await Promise.all(["a.txt", "a.txt?alt=thumb", "empty"].map((name) => text(`/blobs/basic/${name}`))),
    ).toEqual(["one", "small", ""]);
  });
  await server.put("/blobs/basic/a.txt", "two");
  expect(await text("/blobs/basic/a.txt")).toBe("two");
  for (const name of ["a.txt", "never"]) expect(await statusOf(`/blobs/basic/${name}`, { method: "DELETE" })).toBe(204);
  await inBothTiers(async () => {
    await expectProblem(server.fetch("/blobs/basic/a.txt"), 404, "no such blob");
    expect(await text("/blobs/basic/a.txt?alt=thumb")).toBe("small");
  });
});

test("names are decoded once, kept byte for byte, and listed in UTF-8 order", async () => {
  const names = [
    "a",
    "a/",
    "a/b",
    "a//b",
    "A",
    "a+b",
    "a b",
    "a%2Fb",
    "%test",
    "a/../b",
    "../../etc",
    "a\\b",
    "a?b#c",
    "a&<b",
  ];
  names.push(
    "日本語",
    "é",
    "e\u0301",
    "\uffff",
    "😀",
    "\ufeffbom",
    "nul\0",
    "line\r\nbreak",
    "/lead",
    "x".repeat(1024),
  );
  for (const name of names)
    expect((await server.put(`/blobs/names/${encodeURIComponent(name)}`, `=${name}`)).status).toBe(201);
  await inBothTiers(async () => {
    for (const name of names) expect(await text(`/blobs/names/${encodeURIComponent(name)}`)).toBe(`=${name}`);
    for (const name of ["a+b", "a/b", "a/", "a//b", "/lead"])
      expect(await text(`/blobs/names/${name}`)).toBe(`=${name}`);
    expect((await list("/blobs/names")).blobs.map(({ name }) => name)).toEqual(names.toSorted(byUtf8));
  });
});

test("a body is stored as it is, with its headers", async () => {
  const body = Bun.gzipSync("{ not json");
  const headers = {
    "content-type": "application/json",
    "content-encoding": "gzip",
    "content-disposition": 'attachment; filename="a.json"',
    "cache-control": "max-age=60",
    "x-hayloft-meta-owner": Buffer.from("Zoë").toString("latin1"),
  };
  await server.put("/blobs/meta/a", body, { ...headers, "x-other": "dropped" });
  await server.put("/blobs/meta/form", "--x", { "content-type": "multipart/form-data; boundary=x" });
  for (const name of ["b.PNG", "png", "c.unknown"]) await server.put(`/blobs/meta/${name}`, new Uint8Array(1));
  await inBothTiers(async () => {
    const response = await server.fetch("/blobs/meta/a");
    expect(Object.fromEntries(response.headers)).toMatchObject(headers);
    expect([response.headers.has("x-other"), await response.bytes()]).toEqual([false, body]);
    expect(await text("/blobs/meta/form")).toBe("--x");
    const typeOf = async (name) => (await server.fetch(`/blobs/meta/${name}`)).headers.get("content-type");
    expect(await Promise.all(["b.PNG", "png", "c.unknown"].map(typeOf))).toEqual([
      "image/png",
      "application/octet-stream",
      "application/octet-stream",
    ]);
  });
});

test.each(["text/html", "image/svg+xml", "application/xhtml+xml", "TEXT/XML", "image/png, text/html"])(
  "a stored %s runs no script",
  async (type) => {
    await server.put("/blobs/meta/page", "<script>1</script>", {
      "content-type": type,
      "content-security-policy": "none",
    });
    const { headers } = await server.fetch("/blobs/meta/page");
    expect([headers.get("content-security-policy"), headers.get("x-content-type-options")]).toEqual([
      "sandbox",
      "nosniff",
    ]);
  },
);

test("a blob expires", async () => {
  await server.put("/blobs/ttl/long", "x", { "x-hayloft-ttl": "3600" });
  await server.put("/blobs/ttl/brief", "old");
  await server.put("/blobs/ttl/brief", "x", { "x-hayloft-ttl": "1" });
  expect(Date.parse((await server.fetch("/blobs/ttl/long")).headers.get("x-hayloft-expires"))).toBeGreaterThan(
    Date.now(),
  );
  await eventually(async () => (await statusOf("/blobs/ttl/brief")) === 404);
  await inBothTiers(async () => expect((await list("/blobs/ttl")).blobs).toMatchObject([{ name: "long" }]));
});

test.each([1000, 3 * MIB])("ranges of a blob of %i bytes", async (size) => {
  const body = new Random(size).bytes(size);
  const path = `/blobs/ranges/${size}`;
  const etag = (await server.put(path, body)).headers.get("etag");
  const cases = [
    [{ range: "bytes=0-0" }, 0, 1],
    [{ range: "bytes=10-899" }, 10, 900],
    [{ range: `bytes=${size - 300}-` }, size - 300, size],
    [{ range: "bytes=-7" }, size - 7, size],
    [{ range: "bytes=5-99999999999999999999" }, 5, size],
    [{ range: "bytes=-99999999" }, 0, size],
    [{ range: "bytes=1-2", "if-range": etag }, 1, 3],
    [{ range: "bytes=1-2", "if-match": etag }, 1, 3],
  ];
  await inBothTiers(async () => {
    for (const [headers, start, end] of cases) {
      const response = await server.fetch(path, { headers });
      expect([response.status, response.headers.get("content-range")]).toEqual([
        206,
        `bytes ${start}-${end - 1}/${size}`,
      ]);
      expect(md5(await response.bytes())).toBe(md5(body.subarray(start, end)));
    }
    const ignored = ["bytes=5-2", "bytes=0-1,5-6", "lines=1-2", "bytes=-"].map((range) => ({ range }));
    for (const headers of [...ignored, { range: "bytes=1-2", "if-range": '"other"' }, { "if-none-match": '"other"' }]) {
      const response = await server.fetch(path, { headers });
      expect([response.status, md5(await response.bytes())]).toEqual([200, md5(body)]);
    }
    for (const range of [`bytes=${size}-`, "bytes=-0"]) {
      const response = await expectProblem(server.fetch(path, { headers: { range } }), 416, String(size));
      expect(response.headers.get("content-range")).toBe(`bytes */${size}`);
    }
  });
});

describe("conditions", () => {
  const [past, future] = ["Mon, 01 Jan 2001 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"];
  const etag = `"${md5("x")}"`;

  test.each([
    [{ "if-none-match": etag }, 304],
    [{ "if-none-match": `"a", W/${etag}` }, 304],
    [{ "if-none-match": "*" }, 304],
    [{ "if-none-match": '"a"', "if-modified-since": future }, 200],
    [{ "if-modified-since": future }, 304],
    [{ "if-modified-since": past }, 200],
    [{ "if-modified-since": "3000" }, 200],
    [{ "if-match": etag, "if-unmodified-since": past }, 200],
    [{ "if-match": `W/${etag}` }, 412],
    [{ "if-unmodified-since": past }, 412],
  ])("a read with %j answers %i", async (headers, status) => {
    await server.put("/blobs/cond/read", "x");
    for (const method of ["GET", "HEAD"]) expect(await statusOf("/blobs/cond/read", { method, headers })).toBe(status);
  });

  test("guard PUT and DELETE", async () => {
    const path = "/blobs/cond/write";
    await expectProblem(server.put(path, "x", { "if-match": "*" }), 412, "If-Match");
    expect((await server.put(path, "x", { "if-none-match": "*" })).status).toBe(201);
    await inBothTiers(async () => {
      await expectProblem(server.put(path, "y", { "if-none-match": "*" }), 412, "If-None-Match");
      expect(await statusOf(path, { method: "DELETE", headers: { "if-match": '"a"' } })).toBe(412);
    });
    expect(await statusOf(path, { method: "DELETE", headers: { "if-match": etag } })).toBe(204);
  });

  test("are atomic", async () => {
    const race = (headers) =>
      Promise.all(
        Array.from({ length: 40 }, (_, at) =>
          server.put("/blobs/cond/race", `${JSON.stringify(headers)}${at}`, headers),
        ),
      );
    const first = (await race({ "if-none-match": "*" })).filter(({ status }) => status === 201);
    expect(first).toHaveLength(1);
    expect(
      (await race({ "if-match": first[0].headers.get("etag") })).filter(({ status }) => status === 201),
    ).toHaveLength(1);
  });
});

describe("an assigned name", () => {
  test("is read only with its cookie", async () => {
    const response = await post("/blobs/assigned", "private");
    const { name, cookie, url } = await response.json();
    expect([response.status, response.headers.get("location")]).toEqual([201, url]);
    await inBothTiers(async () => {
      expect([await text(url), await text(`/blobs/assigned/${name}?cookie=${cookie}`)]).toEqual(["private", "private"]);
      for (const query of ["", "?cookie=", `?cookie=${cookie}0`, `?cookie=${cookie.slice(1)}`]) {
        expect(await statusOf(`/blobs/assigned/${name}${query}`, { headers: { "if-none-match": "*" } })).toBe(404);
      }
    });
    expect(await statusOf(`/blobs/assigned/${name}?cookie=wrong`, { method: "DELETE" })).toBe(404);
    expect([await statusOf(url, { method: "DELETE" }), await statusOf(url)]).toEqual([204, 404]);
  });

  test("holds each part of a form under its field name", async () => {
    const form = new FormData();
    form.append("thumb", new Blob([new Uint8Array([0xff, 0])], { type: "image/png" }), "t.png");
    form.append("größe", "a plain field");
    const { name, cookie, url } = await (await post("/blobs/assigned", form)).json();
    const thumb = await server.fetch(url);
    expect([thumb.headers.get("content-type"), await thumb.bytes()]).toEqual(["image/png", new Uint8Array([0xff, 0])]);
    expect(await text(`/blobs/assigned/${name}?cookie=${cookie}&alt=größe`)).toBe("a plain field");
  });
});

describe("a batch", () => {
  test("stores each part under its filename", async () => {
    const names = ["dir/a.txt", 'quo"te', "back\\slash", "日本語", "../up", "semi;colon"];
    const form = new FormData();
    for (const name of names) form.append("file", new Blob([`=${name}`]), name);
    const response = await post("/batch/batch", form);
    expect(response.status).toBe(201);
    expect((await response.json()).blobs).toMatchObject(names.map((name) => ({ name, etag: `"${md5(`=${name}`)}"` })));
    for (const name of names) expect(await text(`/blobs/batch/${encodeURIComponent(name)}`)).toBe(`=${name}`);
  });

  test("takes headers for each part", async () => {
    const own = { "X-Hayloft-Alt": "small", "X-Hayloft-Meta-A": "own" };
    const { body, headers } = formOf([
      ["p.svg", "1", own],
      ["p.svg", "2"],
      ["p.svg", "3"],
    ]);
    await post("/batch/batch", body, { ...headers, "x-hayloft-meta-a": "shared" });
    const [small, plain] = [
      await server.fetch("/blobs/batch/p.svg?alt=small"),
      await server.fetch("/blobs/batch/p.svg"),
    ];
    expect([small, plain].map((each) => each.headers.get("x-hayloft-meta-a"))).toEqual(["own", "shared"]);
    expect([await small.text(), await plain.text(), plain.headers.get("content-type")]).toEqual([
      "1",
      "3",
      "image/svg+xml",
    ]);
  });

  test("takes 1,000 parts and 64 MiB", async () => {
    const parts = Array.from({ length: 1000 }, (_, at) => [`n${at}`, Buffer.alloc(at < 4 ? 16 * MIB : 0)]);
    const { body, headers } = formOf(parts);
    expect((await post("/batch/full", body, headers)).status).toBe(201);
  });

  test.each([
    ["1,001 parts", () => Array.from({ length: 1000 }, (_, at) => [`n${at}`, "x"]), 413, "1000 parts"],
    ["a part over 16 MiB", () => [["big", Buffer.alloc(16 * MIB + 1)]], 413, "16 MiB"],
    ["over 64 MiB", () => [1, 2, 3, 4].map((at) => [`n${at}`, Buffer.alloc(16 * MIB)]), 413, "64 MiB"],
    ["a long name", () => [["x".repeat(1025), "x"]], 400, "Part 2"],
    ["no name", () => [["", "x"]], 400, "filename"],
    ["a wrong MD5", () => [["b", "x", { "Content-MD5": Bun.MD5.hash("y", "base64") }]], 400, "Content-MD5"],
    ["a control character in a header", () => [["b", "x", { "X-Hayloft-Meta-A": "a\x01b" }]], 400, "does not allow"],
  ])("with %s stores nothing", async (_, parts, status, detail) => {
    const { body, headers } = formOf([["good", "x"], ...parts()]);
    await expectProblem(post("/batch/refused", body, headers), status, detail);
    expect((await list("/blobs/refused")).blobs).toEqual([]);
  });

  test("that is malformed is refused", async () => {
    const { body, headers } = formOf([
      ["a", "x"],
      ["b", "y"],
    ]);
    await expectProblem(post("/batch/refused", body.subarray(0, -10), headers), 400, "malformed");
    await expectProblem(
      post("/batch/refused", "{}", { "content-type": "application/json" }),
      400,
      "multipart/form-data",
    );
    await expectProblem(post("/batch/refused", body, { "content-type": "multipart/form-data" }), 400, "boundary");
  });
});

test("a listing pages through both tiers, also between alternate keys", async () => {
  const wanted = [];
  for (let at = 10; at < 30; at++) {
    for (const alt of ["", "a", "b"]) wanted.push({ name: `p/${at} +`, alt, size: 1, etag: `"${md5("x")}"` });
  }
  const putAll = (blobs) =>
    Promise.all(blobs.map(({ name, alt }) => server.put(`/blobs/pages/${encodeURIComponent(name)}?alt=${alt}`, "x")));
  await putAll([...wanted.filter((_, at) => at % 2 === 0), { name: "p/15 gone", alt: "" }, { name: "q", alt: "" }]);
  await hayloft(["merge", "--server", server.url]);
  await putAll(wanted.filter((_, at) => at % 2 === 1 || at % 3 === 0));
  await server.fetch("/blobs/pages/p/15 gone", { method: "DELETE" });

  for (const limit of [1, 7, 60]) {
    const found = [];
    let pages = 0;
    for (let after = ""; after !== null; pages++) {
      const page = await list(`/blobs/pages?prefix=p/&limit=${limit}&after=${after}`);
      found.push(...page.blobs);
      after = page.next;
    }
    expect([found, pages]).toMatchObject([wanted, Math.ceil(60 / limit)]);
  }
  const { blobs } = await list(`/blobs/pages/?${new URLSearchParams({ after: "p/29 +" })}`);
  expect(blobs).toMatchObject([{ name: "q", modified: expect.stringMatching(/^\d{4}-.*Z$/) }]);
  expect(await list("/blobs/page")).toEqual({ blobs: [], next: null });
});

describe("bad input", () => {
  test.each([
    ["/blobs/ab/x", {}, "3 to 63"],
    ["/blobs/Bad_Name/x", {}, "3 to 63"],
    ["/blobs/bad/", {}, "empty"],
    [`/blobs/bad/${"é".repeat(513)}`, {}, "1024 bytes"],
    ["/blobs/bad/%ff", {}, "UTF-8"],
    ["/blobs/bad/100%", {}, "%25"],
    [`/blobs/bad/x?alt=${"a".repeat(65)}`, {}, "64 bytes"],
    ["/blobs/bad/x?cookie=abc", {}, "cookie"],
    ["/blobs/bad/x", { "x-hayloft-meta-a": "v".repeat(8200) }, "8 KiB"],
    ["/blobs/bad/x", { "x-hayloft-ttl": "0" }, "TTL"],
    ["/blobs/bad/x", { "x-hayloft-ttl": "1h" }, "TTL"],
    ["/blobs/bad/x", { "content-md5": md5("x") }, "base64"],
    ["/blobs/bad/x", { "content-md5": Bun.MD5.hash("y", "base64") }, "does not match"],
    ["/blobs/bad/x", { "content-range": "bytes 0-0/2" }, "Content-Range"],
  ])("to PUT %# is a 400 that names the cause", async (path, headers, detail) => {
    await expectProblem(server.put(path, "x", headers), 400, detail);
    expect((await list("/blobs/bad")).blobs).toEqual([]);
  });

  test("elsewhere is a problem too", async () => {
    for (const limit of ["0", "1001", "-1", "ten"])
      await expectProblem(server.fetch(`/blobs/bad?limit=${limit}`), 400, "1000");
    await expectProblem(server.fetch("/nowhere"), 404, "no such route");
    await expectProblem(server.fetch("/blobs/bad/x", { method: "PATCH" }), 405, "PUT");
    await expectProblem(post("/admin/merge?group=x"), 400, "group");
  });

  test("past 5 GiB is refused before the body", async () => {
    expect((await server.put("/blobs/sizes/most", Buffer.alloc(16 * MIB))).status).toBe(201);
    expect(await rawRequest(server, "PUT /blobs/sizes/more", { "content-length": 5 * 2 ** 30 + 1 })).toMatch(
      /^HTTP\/1.1 413.*5 GiB/s,
    );

    const chunked = (count) => new Blob([Buffer.alloc(count)]).stream().pipeThrough(new TransformStream());

    expect((await server.put("/blobs/sizes/chunked", chunked(MIB))).status).toBe(201);
    expect((await list("/blobs/sizes")).blobs).toMatchObject([{ name: "chunked", size: MIB }, { size: 16 * MIB }]);
  });

  test("that ends early stores nothing", async () => {
    await rawRequest(server, "PUT /blobs/early/a", { "content-length": 100 }, "only this", { hangsUp: true });
    await rawRequest(server, "PUT /blobs/early/b", { "transfer-encoding": "chunked" }, "2\r\nab\r\n", {
      hangsUp: true,
    });
    await server.put("/blobs/early/c", "x");
    expect((await list("/blobs/early")).blobs).toMatchObject([{ name: "c" }]);
  });
});

test("with no token, a foreign Host or Origin is refused", async () => {
  await expectProblem(server.put("/blobs/site/a", "x", { host: "rebound.example" }), 403, "localhost");
  await expectProblem(server.fetch("/status", { headers: { host: "127.0.0.1.rebound.example" } }), 403, "localhost");
  for (const origin of ["http://other.example", "null", "http://localhost:1"]) {
    await expectProblem(post("/blobs/site", "x", { origin }), 403, "other sites");
  }
  expect((await server.put("/blobs/site/a", "x", { origin: server.url })).status).toBe(201);
  expect(await rawRequest(server, "GET /healthz", { host: undefined }, "", { version: "1.0" })).toMatch(
    /^HTTP\/1.. 200/,
  );
});

test("/openapi.json describes every route, with each path's parameters", async () => {
  const { paths } = await list("/openapi.json");
  const routes = Object.entries(paths).map(([path, item]) => `${Object.keys(item).sort()} ${path}`);
  expect(routes.sort()).toEqual([
    "delete /admin/keys/{name}",
    "delete,get,head,put /blobs/{bucket}/{name}",
    "delete,get,put /admin/quotas/{bucket}",
    "get /access",
    "get /access/edition",
    "get /admin/inspect",
    "get /buckets",
    "get /export/{bucket}",
    "get /healthz",
    "get /metrics",
    "get /openapi.json",
    "get /readyz",
    "get /status",
    "get,post /admin/keys",
    "get,post /blobs/{bucket}",
    "get,post /links/{bucket}/{name}",
    "post /admin/merge",
    "post /admin/recover",
    "post /admin/upgrade",
    "post /admin/verify",
    "post /batch/{bucket}",
    "post /import/{bucket}",
  ]);
  for (const [path, item] of Object.entries(paths)) {
    for (const { parameters = [] } of Object.values(item)) {
      const declared = parameters.filter((parameter) => parameter.in === "path").map(({ name }) => `{${name}}`);
      expect(declared).toEqual(path.match(/\{\w+\}/g) ?? []);
    }
  }
});
