/** A page of another origin, in Chromium, against all three ports. */
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { hasBrowser, launchBrowser } from "../../support/browser.ts";
import { cleanUp, serve, tempDir } from "../../support/processes.ts";
import { serveS3 } from "../../support/s3.ts";

describe.if(hasBrowser)("a bucket's CORS rules", () => {
  const pageOf = () =>
    Bun.serve({
      hostname: "127.0.0.1",
      port: 0,
      fetch: () => new Response("<p>", { headers: { "content-type": "text/html" } }),
    });
  const bases = {};
  let friend, stranger, browser;

  beforeAll(async () => {
    [friend, stranger, browser] = [pageOf(), pageOf(), await launchBrowser()];
    const tokenFile = `${tempDir()}/token`;
    writeFileSync(tokenFile, "secret");
    const store = await serveS3(tempDir(), ["--token-file", tokenFile, "--public-read", "open"]);
    const cache = await serve(undefined, ["--peers", store.url, "--token-file", tokenFile], { command: "cache" });
    const tokenless = await serveS3();
    const rule = {
      AllowedOrigins: [friend.url.origin],
      AllowedMethods: ["GET", "PUT"],
      AllowedHeaders: ["*"],
      ExposeHeaders: ["ETag"],
    };
    const headers = { authorization: "Bearer secret", "cache-control": "max-age=3600" };
    for (const server of [store, tokenless])
      for (const Bucket of ["open", "closed", "unruled"]) {
        await server.put(`/blobs/${Bucket}/a${Bucket === "closed" ? "?cookie=oatmeal-1" : ""}`, Bucket, headers);
        if (Bucket !== "unruled") await server.sdk.putBucketCors({ Bucket, CORSConfiguration: { CORSRules: [rule] } });
      }
    Object.assign(bases, {
      native: `${store.url}/blobs`,
      s3: store.s3Url,
      cache: `${cache.url}/blobs`,
      tokenless: `${tokenless.url}/blobs`,
    });
  });
  afterAll(async () => {
    await browser?.close();
    await Promise.all([friend?.stop(true), stranger?.stop(true), cleanUp()]);
  });

  /** Gives the status, the text and whether the ETag shows, or "blocked". */
  async function visitorOf(site) {
    const page = await browser.newPage();
    await page.goto(site.url.href);
    const ask = (url, init) =>
      page.evaluate(
        ([target, options]) =>
          fetch(target, options).then(
            async (answer) => [answer.status, await answer.text(), answer.headers.has("etag")],
            () => "blocked",
          ),
        [url, init],
      );
    return { page, ask };
  }

  test.each(["native", "s3", "cache", "tokenless"])(
    "let a page read on the %s port, also what it has cached for an image",
    async (port) => {
      const { page, ask } = await visitorOf(friend);
      const url = `${bases[port]}/open/a`;
      await page.evaluate((src) => fetch(src, { mode: "no-cors" }).then((answer) => answer.text()), url);
      await page.evaluate((src) => new Promise((onerror) => Object.assign(new Image(), { onerror, src })), url);
      expect(await ask(url)).toEqual([200, "open", true]);
      expect(await ask(url, { cache: "no-cache" })).toEqual([200, "open", true]);
      expect((await ask(`${bases[port]}/open/absent`))[0]).toBe(404);
      expect(await ask(`${bases[port]}/unruled/a`)).toBe("blocked");
      expect(await (await visitorOf(stranger)).ask(url)).toBe("blocked");
    },
  );

  test.each(["native", "cache", "tokenless"])("cover cookie URLs and preflights on the %s port", async (port) => {
    const { ask } = await visitorOf(friend);
    const headers = { authorization: "Bearer secret" };
    expect(await ask(`${bases[port]}/closed/a?cookie=oatmeal-1`)).toEqual([200, "closed", true]);
    expect((await ask(`${bases[port]}/closed/${port}`, { method: "PUT", body: "x", headers }))[0]).toBe(201);
    expect(await ask(`${bases[port]}/closed/${port}`, { method: "DELETE", headers })).toBe("blocked");
    expect(
      await (await visitorOf(stranger)).ask(`${bases[port]}/closed/b`, { method: "PUT", body: "x", headers }),
    ).toBe("blocked");
    expect(await ask(`${bases[port]}/closed/${port}`, { headers })).toEqual([200, "x", true]);
  });
});
