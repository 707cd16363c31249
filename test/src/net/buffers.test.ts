/** Buffers are freed and their memory is reused while other requests run. No byte of one blob may end up in another. */
import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { serve, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";

const SIZES = [16_385, 40_000, 65_536, 262_145, 1_048_576, 1_048_577, 3_000_001];
const md5Of = (bytes) => Bun.MD5.hash(bytes, "hex");

/** Uploads many blobs at once, every third with no announced length, and gives their bodies. */
async function upload(server) {
  const bodies = [...SIZES, ...SIZES, ...SIZES, ...SIZES, 17_000_000].map((size) => randomBytes(size));
  const put = async (body, at) => {
    const response = await server.put(`/blobs/test/${at}`, at % 3 ? body : new Blob([body]).stream());
    expect(await response.json()).toMatchObject({ size: body.length, etag: `"${md5Of(body)}"` });
  };
  await Promise.all(bodies.map(put));
  return bodies;
}

async function checkAll(server, bodies) {
  const check = async (body, at) => {
    const get = async (headers) => md5Of(await (await server.fetch(`/blobs/test/${at}`, { headers })).bytes());
    expect(await Promise.all([get({}), get({ range: "bytes=9000-" })])).toEqual([body, body.subarray(9000)].map(md5Of));
  };
  await Promise.all(bodies.map(check));
}

test.each([[1], [2]])("concurrent uploads and downloads keep their own bytes, with %d threads", async (threads) => {
  const server = await serve(tempDir(), ["--threads", threads]);
  await checkAll(server, await upload(server));
  await server.stop();
});

test("a replica that is slower than the client's answer still gets the right bytes", async () => {
  await using cluster = await RealCluster.start();
  const [first, , slow] = cluster.servers;
  slow.child.kill("SIGSTOP");
  const bodies = await upload(first).finally(() => slow.child.kill("SIGCONT"));
  await cluster.settle();
  await cluster.stop(1);
  await checkAll(slow, bodies);
  for (const { log } of cluster.servers) expect(log).not.toMatch(/checksum|detached|cut short/i);
});
