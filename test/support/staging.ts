/** For tests that stage one race or fault in the simulated cluster. */
import { test } from "bun:test";
import { decodeMessage } from "../../src/cluster/wire/message.ts";
import { SimulatedCluster } from "./simulated-cluster.ts";

export const YEAR_MS = 365 * 24 * 3600_000;
export const NEVER = new Promise(() => {});

export function scenario(name, options, steps) {
  test(name, () => SimulatedCluster.run(name, { groups: 1, ...options }, steps));
}

/** The calls in a message, each with its name: a job goes by its kind, and a probe with a ballot is a "bid". */
export function callsIn(bytes) {
  return decodeMessage(Buffer.from(bytes)).items.map(({ method, body }) =>
    method === "job" ? body.job.kind : method === "probe" && body.ballot ? "bid" : method,
  );
}

/** Loses the requests that `matches`, which sees (from, to, call). */
export function lose(cluster, matches) {
  cluster.tap = (from, to, bytes) => (callsIn(bytes).some((call) => matches(from, to, call)) ? NEVER : undefined);
}

/** The hosts of a group, its leader first. */
export async function holdersOf(cluster, group = 0) {
  const { replicas } = (await cluster.hosts.find(Boolean).status()).groups[group];
  return replicas.map(({ url }) => cluster.slots.findIndex((slot) => slot.url === url));
}

/** The host's operations that `matches` wait until the result is called. */
export function hangDisk(cluster, index, matches = (name) => name.startsWith("sync")) {
  const { disk } = cluster.slots[index];
  const [before, { promise, resolve }] = [disk.intercept, Promise.withResolvers()];
  disk.intercept = (...words) => (matches(...words) ? promise : before?.(...words));
  return () => {
    disk.intercept = before;
    resolve();
  };
}

export function untilHealthy(cluster) {
  const isHealthy = async (host) => !host || (await host.status()).health === "healthy";
  return cluster.until(async () => (await Promise.all(cluster.hosts.map(isHealthy))).every(Boolean), "health");
}

export const WARM_NAMES = Array.from({ length: 12 }, (_, at) => `n${at}`);
export const warmBodyOf = (name) => name.repeat(200);
export const readAll = (host, names = WARM_NAMES) => Promise.all(names.map((name) => host.get(name)));

export async function putAndCool(cluster, extra) {
  for (const name of WARM_NAMES) await cluster.hosts[0].put(name, warmBodyOf(name), extra);
  await cluster.time.sleep(1000);
  const answer = await cluster.hosts[0].merge({ warm_after_ms: 1 });
  await cluster.time.sleep(3000);
  return answer;
}
