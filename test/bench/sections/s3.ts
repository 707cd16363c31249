import { randomBytes } from "node:crypto";
import { rmSync, writeFileSync } from "node:fs";
import { tempDir } from "../../support/processes.ts";
import { send, serveS3, sha256, signerAt } from "../../support/s3.ts";
import {
  inParallel,
  LOAD_CORE,
  median,
  memoryBytes,
  must,
  resetPeakMemory,
  SERVER_CORE,
  secondsOf,
} from "../machine.ts";
import { fillHayloft, merge, NO_MERGES } from "../peers/hayloft.ts";
import { startSeaweedS3 } from "../peers/seaweed.ts";
import { compare, figure } from "../report.ts";
import { inTurn, warmInTurn, wrk } from "../wrk.ts";

const BODY = randomBytes(4096);
const PUTS_PER_SECOND = 30_000;

/** Requests that are signed beforehand, each for a key of its own, for wrk to send. */
export function signedLoad(url, method, folder, count, credentials) {
  const { host } = new URL(url);
  const signer = signerAt(new Date(), credentials);
  const body = method === "PUT" ? BODY : Buffer.alloc(0);
  const given = { host, "x-amz-content-sha256": sha256(body), "content-length": body.length };
  const heads = Array.from({ length: count }, (_, at) => {
    const path = `/bench/${folder}/${(at * 618_041) % count}.jpg`;
    const fields = Object.entries(signer.headersFor(method, path, given).headers).map(
      ([name, value]) => `${name}: ${value}\t`,
    );
    return `${method} ${path} HTTP/1.1\t${fields.join("")}\t`;
  });
  const signed = `${tempDir()}/requests`;
  writeFileSync(signed, heads.join("\n"));
  writeFileSync(`${signed}.body`, body);
  return { signed };
}

async function ask(url, ...words) {
  const { status, text } = await send(url, ...words);
  if (status !== 200) throw new Error(`${url} answered ${status}: ${text}`);
  return text;
}

export async function signedRequests({ isQuick, seconds }) {
  const keys = isQuick ? 2000 : 20_000;
  const [ours, seaweed] = [await serveS3(tempDir(), NO_MERGES, { prefix: SERVER_CORE }), await startSeaweedS3()];
  const urls = { ours: ours.s3Url, seaweed: seaweed?.s3Url };
  for (const url of Object.values(urls).filter(Boolean)) {
    await send(url, "PUT", "/bench");
    await inParallel(keys, 16, (at) => ask(url, "PUT", `/bench/photos/${at}.jpg`, { body: BODY }));
  }
  await merge(ours);
  let run = 0;
  const ratesOf = (loadOf) => {
    const runOf =
      (url) =>
      async (length = seconds) => {
        const load = loadOf(url, length);
        await must(["sync"]);
        return (await wrk(url, length, load)).perSecond;
      };
    return warmInTurn(Object.fromEntries(Object.entries(urls).map(([name, url]) => [name, url && runOf(url)])));
  };
  const gets = await ratesOf((url) => signedLoad(url, "GET", "photos", keys));
  compare("signed S3 GET", gets.ours, "SeaweedFS", gets.seaweed, { isCharted: true });
  const puts = await ratesOf((url, length) => signedLoad(url, "PUT", `new-${run++}`, PUTS_PER_SECOND * length));
  compare("signed S3 PUT, synced", puts.ours, "SeaweedFS without fsync", puts.seaweed, { isCharted: true });
}

export async function s3Listing() {
  const stores = {};
  for (const keys of [100_000, 1_000_000]) {
    const server = await serveS3();
    await fillHayloft(server, "small", 100, keys);
    await merge(server);
    stores[keys] = async () => {
      const times = [];
      for (let page = 0; page < 101; page++) {
        const target = `/small?list-type=2&start-after=photos%2F${10_000 + Math.floor(Math.random() * 70_000)}`;
        const list = async () => {
          if (!(await ask(server.s3Url, "GET", target)).includes("<KeyCount>1000<"))
            throw new Error("A page is short.");
        };
        times.push(1000 * (await secondsOf(list)));
      }
      return median(times);
    };
  }
  const ms = await inTurn(stores);
  compare("S3 listing of 1,000 names, 1 million blobs", ms[1_000_000], "100,000 blobs", ms[100_000], { unit: " ms" });
}

const LARGE_BYTES = 2 ** 31;

/** Uploads and downloads each of the files through a new server, and removes that server. The rates are those of the last file. */
async function transfer(server, api, paths) {
  await send(server.s3Url, "PUT", "/bench");
  const curl = (method, key, ...words) => {
    const start = [...LOAD_CORE, "curl", "-sSf", "-o", "/dev/null", "-w", "%{size_download}", ...words];
    if (api === "native") return must([...start, `${server.url}/blobs/bench/${key}`]);
    const { headers } = signerAt().headersFor(method, `/bench/${key}`, { host: new URL(server.s3Url).host });
    const fields = Object.entries(headers).flatMap(([name, value]) => ["-H", `${name}: ${value}`]);
    return must([...start, ...fields, `${server.s3Url}/bench/${key}`]);
  };
  const rateOf = async (action) => {
    await must(["sync"]);
    return LARGE_BYTES / (await secondsOf(action)) / 1e6;
  };
  const { pid } = server.child;
  const before = memoryBytes(pid);
  resetPeakMemory(pid);
  const figures = {};
  for (const [key, path] of paths.entries()) {
    figures.upload = await rateOf(() => curl("PUT", key, "-T", path));
    figures.download = await rateOf(async () => {
      if (Number((await curl("GET", key)).stdout) !== Bun.file(path).size) throw new Error("A download is short.");
    });
  }
  figures.extraMib = (memoryBytes(pid, "VmHWM") - before) / 2 ** 20;
  server.child.kill("SIGKILL");
  await server.child.exited;
  rmSync(server.data, { recursive: true });
  return figures;
}

/** Transfers through each of the APIs in turn. The result gives the median of a figure of `transfer`, by its API and name. */
async function transfersThrough(apis, isQuick) {
  const paths = [`${tempDir()}/warm-up`, `${tempDir()}/large`];
  // Zeros would be compressed.
  for (const [at, bytes] of [LARGE_BYTES / 16, LARGE_BYTES].entries())
    await must(["sh", "-c", `head -c ${bytes} /dev/urandom > "$0"`, paths[at]]);
  const runs = Object.fromEntries(apis.map((api) => [api, []]));
  for (let round = 0; round < (isQuick ? 1 : 3); round++)
    for (const api of apis) {
      const server = await (api === "seaweed" ? startSeaweedS3() : serveS3(tempDir(), [], { prefix: SERVER_CORE }));
      if (server) runs[api].push(await transfer(server, api, paths));
    }
  return (api, name) => median(runs[api].map((figures) => figures[name]));
}

export async function largeBlobs({ isQuick }) {
  const medianOf = await transfersThrough(["S3", "seaweed"], isQuick);
  for (const [way, peer] of Object.entries({ upload: "SeaweedFS without fsync", download: "SeaweedFS" }))
    compare(`2 GiB ${way}, S3`, medianOf("S3", way), peer, medianOf("seaweed", way), {
      unit: " MB/s",
      isCharted: true,
    });
  figure("extra RSS for a 2 GiB upload and download, S3", medianOf("S3", "extraMib"), " MiB");
}

export async function largeNativeBlobs({ isQuick }) {
  const medianOf = await transfersThrough(["native"], isQuick);
  for (const way of ["upload", "download"]) figure(`2 GiB ${way}, native`, medianOf("native", way), " MB/s");
  figure("extra RSS for a 2 GiB upload and download, native", medianOf("native", "extraMib"), " MiB");
}
