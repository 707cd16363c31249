import { CrashableDisk } from "./crashable-disk.ts";
import { openMemoryHost } from "./memory-host.ts";
import { freshBody } from "./model.ts";

export const ONE_GROUP = { shape: { groups: 1, lanes: 1 } };

/** A host with one group and `count` blobs. `bodies` is what they hold. */
export async function filledHost(count, { merged = true, ...options } = {}) {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, { ...ONE_GROUP, ...options });
  const bodies = {};
  for (let at = 0; at < count; at++) {
    bodies[`blob-${at}`] = freshBody(100 + at);
    await host.put(`blob-${at}`, bodies[`blob-${at}`]);
  }
  if (merged) await host.merge();
  return { disk, host, bodies };
}

export async function readAll(host, bodies) {
  const found = {};
  for (const name of Object.keys(bodies)) found[name] = await host.get(name);
  return found;
}

export function snapshot(disk, dir = "/data") {
  return Object.fromEntries(disk.paths(dir).map((path) => [path, Bun.SHA1.hash(disk.contents(path), "hex")]));
}

export function versionDirOf(host) {
  return host.store.groups[0].versionDir;
}
