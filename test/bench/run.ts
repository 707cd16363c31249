/** `npm run bench [-- --quick] [-- SECTION...]`. docs/benchmark.md describes the method. */

import { writeFileSync } from "node:fs";
import { cleanUp, ROOT } from "../support/processes.ts";
import { chartOf, sweepChartOf } from "./chart.ts";
import { describeMachine } from "./machine.ts";
import { fioVersion } from "./peers/fio.ts";
import { nginxVersion } from "./peers/nginx.ts";
import { seaweedVersion } from "./peers/seaweed.ts";
import { notMeasured, ratios, startTable, sweep } from "./report.ts";
import { cacheHits } from "./sections/cache.ts";
import { capacityPlan } from "./sections/capacity.ts";
import { importing } from "./sections/import.ts";
import { indexSize } from "./sections/index-size.ts";
import { limitedKeys } from "./sections/keys.ts";
import {
  deviceRequests,
  liveLarge,
  liveSmall,
  liveTiny,
  mostRuns,
  sustainedOnOneCore,
  sustainedWrites,
} from "./sections/live.ts";
import { latencyInMerge, mergeMemory, mergeTime } from "./sections/merges.ts";
import { cachedReads, coldReads, largerColdReads, replicatedReads } from "./sections/reads.ts";
import { recovery } from "./sections/recovery.ts";
import { largeBlobs, largeNativeBlobs, s3Listing, signedRequests } from "./sections/s3.ts";
import { scale, seaweedMemory } from "./sections/scale.ts";
import { siteLinks, sites } from "./sections/sites.ts";
import { bothCores, photos, sizeSweep } from "./sections/sizes.ts";
import { threadShares, twoThreads } from "./sections/threads.ts";
import { encoding, smallWarmBlobs, warmReads } from "./sections/warm.ts";
import { replicatedWrites, writes } from "./sections/writes.ts";

const SECTIONS = {
  cached: cachedReads,
  cold: coldReads,
  larger: largerColdReads,
  writes,
  replicas: replicatedWrites,
  "replica-reads": replicatedReads,
  photos,
  sizes: sizeSweep,
  "both-cores": bothCores,
  threads: threadShares,
  "two-threads": twoThreads,
  keys: limitedKeys,
  s3: signedRequests,
  "s3-listing": s3Listing,
  large: largeBlobs,
  "large-native": largeNativeBlobs,
  latency: latencyInMerge,
  merge: mergeTime,
  "merge-memory": mergeMemory,
  import: importing,
  recovery,
  cache: cacheHits,
  warm: warmReads,
  "warm-small": smallWarmBlobs,
  sites,
  "site-links": siteLinks,
  encoding,
  index: indexSize,
  "live-tiny": liveTiny,
  "live-small": liveSmall,
  "live-large": liveLarge,
  requests: deviceRequests,
  sustained: sustainedWrites,
  "sustained-one-core": sustainedOnOneCore,
  runs: mostRuns,
  scale,
  capacity: capacityPlan,
  "seaweed-memory": seaweedMemory,
};
const QUICK = ["cached", "cold", "writes", "replicas", "index"];

const isQuick = process.argv.includes("--quick");
const named = process.argv.slice(2).filter((word) => word !== "--quick");
const chosen = named.length > 0 ? named : isQuick ? QUICK : Object.keys(SECTIONS);
if (!chosen.every((name) => Object.hasOwn(SECTIONS, name)) || !Bun.which("wrk")) {
  console.error(`The benchmark needs wrk, and takes --quick and any of: ${Object.keys(SECTIONS).join(" ")}`);
  process.exit(2);
}

// An interrupted run must not leave suspended servers and many GB behind.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => cleanUp().then(() => process.exit(1)));

console.log(
  `${[describeMachine(), `Bun ${Bun.version}`, await seaweedVersion(), await nginxVersion(), await fioVersion()].join("; ")}\n`,
);
startTable();
for (const name of chosen) {
  try {
    await SECTIONS[name]({ isQuick, seconds: isQuick ? 1 : 4 });
  } catch (error) {
    notMeasured(name, error.message.slice(-300).replaceAll("\n", " "));
    process.exitCode = 1;
  } finally {
    await cleanUp();
  }
}
if (!isQuick && ratios.length > 0) {
  writeFileSync(`${ROOT}/dist/benchmark.svg`, chartOf(ratios));
  console.error("Drew dist/benchmark.svg");
}
if (sweep.length > 0) {
  writeFileSync(`${ROOT}/dist/benchmark-sizes.svg`, sweepChartOf(sweep));
  console.error("Drew dist/benchmark-sizes.svg");
}
