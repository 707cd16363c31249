/** One million blobs, then ten, with default settings. */
import { eventually, serve, tempDir } from "../../support/processes.ts";
import { diskUsageBytes, dropCaches, ioBytes, mayDropCaches, median, memoryBytes, secondsOf } from "../machine.ts";
import { fillHayloft, gets, merge, puts, startHayloft } from "../peers/hayloft.ts";
import { startSeaweed } from "../peers/seaweed.ts";
import { compare, figure, notMeasured } from "../report.ts";
import { fill, inTurn, rateOf, wrk } from "../wrk.ts";

const BYTES = 100;
const [FEW, MANY] = [1_000_000, 10_000_000];
const SETTLE_MS = 3000;

async function pageMs(server) {
  const times = [];
  for (let page = 0; page < 101; page++) {
    const after = `photos/${100_000 + Math.floor(Math.random() * 700_000)}`;
    times.push(1000 * (await secondsOf(async () => (await server.fetch(`/blobs/small?after=${after}`)).json())));
  }
  return median(times);
}

async function grow(data, first, keys, seconds) {
  // The fill is not timed, so it may have both cores.
  let server = await serve(data);
  await fillHayloft(server, "small", BYTES, keys, first);
  await merge(server);
  const writtenBytes = ioBytes(server.child.pid, "write_bytes");
  const mergeSeconds = await secondsOf(() => merge(server, "--force"));
  await server.stop("SIGKILL");
  server = await startHayloft([], data);
  const readAtStart = ioBytes(server.child.pid, "rchar");
  await Bun.sleep(SETTLE_MS);
  const rssBytes = memoryBytes(server.child.pid);
  const { index_bytes: indexBytes } = await server.status();
  const { rate } = await inTurn({ rate: rateOf(server, seconds, gets("small", keys)) });
  const listingMs = await pageMs(server);
  await server.stop();
  const storedBytes = await diskUsageBytes(server.data);
  return {
    data: server.data,
    writtenBytes,
    storedBytes,
    mergeSeconds,
    readAtStart,
    rssBytes,
    indexBytes,
    rate,
    listingMs,
  };
}

/** With a second of uploads to replay, and a cold page cache where it may be dropped. */
async function startAfterKill(data) {
  let server = await startHayloft([], data);
  await wrk(server.url, 1, puts("late", 4096));
  await server.stop("SIGKILL");
  if (mayDropCaches) await dropCaches();
  const seconds = await secondsOf(async () => {
    server = await startHayloft([], data);
    await eventually(async () => (await server.fetch("/blobs/small/photos/7.jpg")).ok);
  });
  await server.stop();
  return seconds;
}

export async function scale({ seconds }) {
  const few = await grow(tempDir(), 0, FEW, seconds);
  const many = await grow(few.data, FEW, MANY, seconds);
  figure("RAM for index and filter, 10 million blobs", many.indexBytes / MANY, " bytes per blob");
  figure(
    "growth of RSS after a restart, from 1 to 10 million blobs",
    (many.rssBytes - few.rssBytes) / (MANY - FEW),
    " bytes per blob",
  );
  figure("RSS after a restart, 10 million blobs", many.rssBytes / 2 ** 20, " MiB");
  const { start } = await inTurn({ start: () => startAfterKill(many.data) });
  figure("time from start to first GET after kill -9, 10 million blobs", start, " s");
  figure("bytes read by that start", many.readAtStart / many.indexBytes, " times the index's size");
  figure("disk space of a merged store of 100-byte blobs", many.storedBytes / MANY, " bytes per blob");
  const beside = "1 million blobs";
  compare("cached GET, 10 million blobs", many.rate, beside, few.rate);
  compare("listing of 1,000 names, 10 million blobs", many.listingMs, beside, few.listingMs, { unit: " ms" });
  compare(
    "merge time per blob, 10 million blobs",
    (1e6 * many.mergeSeconds) / MANY,
    beside,
    (1e6 * few.mergeSeconds) / FEW,
    { unit: " µs" },
  );
  compare(
    "bytes written per byte of the merged store, up to 10 million blobs",
    (few.writtenBytes + many.writtenBytes) / many.storedBytes,
    "up to 1 million blobs",
    few.writtenBytes / few.storedBytes,
    { unit: "" },
  );
}

export async function seaweedMemory() {
  const measure = "SeaweedFS: growth of RSS after a restart, from 1 to 10 million blobs";
  const seaweed = await startSeaweed({ core: [] });
  if (!seaweed) return notMeasured(measure, "SeaweedFS is not installed");
  const path = await seaweed.assign();
  const rss = [];
  for (const [first, end] of [
    [0, FEW],
    [FEW, MANY],
  ]) {
    await fill(seaweed.url, { path, bytes: BYTES }, first, end);
    await seaweed.restart(path);
    await Bun.sleep(SETTLE_MS);
    rss.push(memoryBytes(seaweed.pid()));
  }
  figure(measure, (rss[1] - rss[0]) / (MANY - FEW), " bytes per blob");
}
