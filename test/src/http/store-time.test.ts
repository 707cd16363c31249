/** Both APIs go by the store's time, as on a member whose own clock is wrong. Here the store is ten years from the system's clock. */
import { afterEach, describe, expect, test } from "bun:test";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { Tokens } from "../../../src/access/tokens.ts";
import { hostApiOf } from "../../../src/http/host-api.ts";
import { nativeService } from "../../../src/http/server.ts";
import { FrontDoor } from "../../../src/net/front-door.ts";
import { Keys } from "../../../src/s3/auth/keys.ts";
import { s3Service } from "../../../src/s3/server.ts";
import { Traffic } from "../../../src/web/traffic.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { FakeClock, openMemoryHost } from "../../support/memory-host.ts";
import { KEY, sdkFor, send } from "../../support/s3.ts";

const servers = [];
afterEach(() => Promise.all(servers.splice(0).map((server) => server.stop())));

describe.each([10, -10])("%i years from the system's clock", (years) => {
  const now = new Date(Math.floor(Date.now() / 1000) * 1000 + years * 365 * 86_400_000);

  async function start() {
    const host = await openMemoryHost(new CrashableDisk(1), { clock: new FakeClock(now.getTime()) });
    host.traffic = new Traffic();
    const door = new FrontDoor({ log: host.store.log });
    const keys = new Keys(new Map([[KEY.accessKeyId, KEY.secretAccessKey]]));
    const authority = { tokens: new Tokens({}), book: host.book, time: host.blobs.time, publicBuckets: new Set() };
    const services = [
      nativeService(
        host,
        hostApiOf(host, () => undefined),
        authority,
        door.windows,
      ),
      await s3Service(host, door.windows, { keys, authority, domains: [] }),
    ];
    servers.push(...services.map((service) => door.listen({ hostname: "127.0.0.1", port: 0 }, "", service)));
    return servers.map(({ url }) => url);
  }

  test("a TTL, Last-Modified, the conditions on it and an import", async () => {
    const [url] = await start();
    const blob = `${url}/blobs/test/a`;
    await fetch(blob, { method: "PUT", body: "body", headers: { "x-hayloft-ttl": "60" } });
    const { headers } = await fetch(blob);
    expect([headers.get("last-modified"), Date.parse(headers.get("x-hayloft-expires")) - now]).toEqual([
      now.toUTCString(),
      60_000,
    ]);
    const statusWith = async (asked) => (await fetch(blob, { headers: asked })).status;
    expect(await statusWith({ "if-modified-since": now.toUTCString() })).toBe(304);
    expect(await statusWith({ "if-range": now.toUTCString(), range: "bytes=0-1" })).toBe(206);

    const body = await (await fetch(`${url}/export/test`)).bytes();
    expect((await (await fetch(`${url}/import/copy`, { method: "POST", body })).json()).imported).toBe(1);
  });

  test("S3's signatures, policies, listings and Date header", async () => {
    const [, url] = await start();
    const refused = await send(url, "PUT", "/test");
    expect([refused.code, refused.headers.date]).toEqual(["RequestTimeTooSkewed", now.toUTCString()]);

    // The SDK learns the time from the refusal, and tries again.
    const sdk = sdkFor(url, { maxAttempts: 2 });
    await sdk.createBucket({ Bucket: "test" });
    await sdk.putObject({ Bucket: "test", Key: "a", Body: "body" });
    const copied = await sdk.copyObject({ Bucket: "test", Key: "b", CopySource: "test/a" });
    const head = await sdk.headObject({ Bucket: "test", Key: "a" });
    const [listed] = (await sdk.listObjectsV2({ Bucket: "test" })).Contents;
    expect([head, listed, copied.CopyObjectResult].map(({ LastModified }) => LastModified)).toEqual([now, now, now]);

    // This policy lasts an hour from the system's time.
    const post = await createPresignedPost(sdkFor(url), { Bucket: "test", Key: "c", Expires: 3600 });
    const form = new FormData();
    for (const [name, value] of Object.entries(post.fields)) form.set(name, value);
    form.set("file", new Blob(["body"]));
    expect((await fetch(post.url, { method: "POST", body: form })).status).toBe(years > 0 ? 403 : 204);
  });
});
