import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { tempDir } from "../../support/processes.ts";
import { send, serveS3, sha256, signerAt } from "../../support/s3.ts";
import { inParallel, median, memoryBytes, must, resetPeakMemory, SERVER_CORE, secondsOf } from "../machine.ts";
import { fillHayloft, merge, NO_MERGES } from "../peers/hayloft.ts";
import { startSeaweedS3 } from "../peers/seaweed.ts";
import { compare, figure } from "../report.ts";
import { inTurn, wrk } from "../wrk.ts";

const BODY = randomBytes(4096);
const PUTS_PER_RUN = 120_000;

/** Requests that are signed beforehand, each for a key of its own, for wrk to send. */
function signedLoad(url, method, folder, count) {
  const { host } = new URL(url);
  const signer = signerAt();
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
  const urls = { ours: ours.s3Url, seaweed };
  for (const url of Object.values(urls).filter(Boolean)) {
    await ask(url, "PUT", "/bench");
    await inParallel(keys, 16, (at) => ask(url, "PUT", `/bench/photos/${at}.jpg`, { body: BODY }));
  }
  await merge(ours);
  let run = 0;
  const ratesOf = (loadOf) => {
    const runOf = (url) => async () => {
      const load = loadOf(url);
      await must(["sync"]);
      return (await wrk(url, seconds, load)).perSecond;
    };
    return inTurn(Object.fromEntries(Object.entries(urls).map(([name, url]) => [name, url && runOf(url)])));
  };
  const gets = await ratesOf((url) => signedLoad(url, "GET", "photos", keys));
  compare("signed S3 GET", gets.ours, "SeaweedFS", gets.seaweed, { isCharted: true });
  const puts = await ratesOf((url) => signedLoad(url, "PUT", `new-${run++}`, (PUTS_PER_RUN * seconds) / 4));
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

export async function largeBlobs() {
  const path = `${tempDir()}/large`;
  const bytes = 2 ** 31;
  // Zeros would be compressed.
  await must(["sh", "-c", `head -c ${bytes} /dev/urandom > "$0"`, path]);
  for (const api of ["native", "S3"]) {
    const server = await serveS3();
    await ask(server.s3Url, "PUT", "/bench");
    const curl = (method, ...words) => {
      if (api === "native") return must(["curl", "-sSf", ...words, `${server.url}/blobs/bench/large`]);
      const { headers } = signerAt().headersFor(method, "/bench/large", { host: new URL(server.s3Url).host });
      const fields = Object.entries(headers).flatMap(([name, value]) => ["-H", `${name}: ${value}`]);
      return must(["curl", "-sSf", ...fields, ...words, `${server.s3Url}/bench/large`]);
    };
    const { pid } = server.child;
    const before = memoryBytes(pid);
    resetPeakMemory(pid);
    const up = await secondsOf(() => curl("PUT", "-T", path));
    const down = await secondsOf(() => curl("GET", "-o", "/dev/null"));
    figure(`extra RSS for a 2 GiB upload and download, ${api}`, (memoryBytes(pid, "VmHWM") - before) / 2 ** 20, " MiB");
    figure(`2 GiB upload, ${api}`, bytes / up / 1e6, " MB/s");
    figure(`2 GiB download, ${api}`, bytes / down / 1e6, " MB/s");
    await server.stop();
  }
}
