/** The shards as the simulation sees them: by the files on the disks, and with none of the product's reasoning about them. */

const SHARD_PATH = /\/warm\/(\d+)\/([0-9a-f]+)\.(\d+)\.shard/;

/** Undefined unless the path is that of a shard, or of one that is arriving. */
export function shardAt(slot, path) {
  const [, group, id, number] = SHARD_PATH.exec(path) ?? [];
  return id && { slot, path, group: Number(group), id, number: Number(number) };
}

export function shardsOn(slot) {
  return slot.dataDirs
    .flatMap((dir) => slot.disk.paths(`${dir}/warm`))
    .flatMap((path) => (path.endsWith(".shard") ? shardAt(slot, path) : []));
}

export function shardsOfVersion(shards, { group, id }) {
  return shards.filter((shard) => shard.group === group && shard.id === id);
}

export function partOf({ data, parity }, { number }) {
  return Math.floor(number / (data + parity));
}

/** The shards form a grid with a row for each part. `data` cells give their whole row, and two cells give their whole column. */
export function areEnough({ data, parity, spansSites }, shards) {
  const numbers = new Set(shards.map(({ number }) => number));
  if (!spansSites) return numbers.size >= data;
  const width = data + parity;
  const rows = [0, 1, 2].map((part) => Array.from({ length: width }, (_, at) => numbers.has(part * width + at)));
  // Each round that changes anything completes a row.
  for (const _ of rows) {
    for (let at = 0; at < width; at++)
      if (rows.filter((row) => row[at]).length === 2) for (const row of rows) row[at] = true;
    for (const row of rows) if (row.filter(Boolean).length >= data) row.fill(true);
  }
  return rows.flat().every(Boolean);
}

/** Tells the warm versions that are in use from those that only a stale replica still has. */
export class VersionsInUse {
  /** For each group, the highest cut that two hosts have had. An older version is out of use, even while only its holders run. */
  #settled = [];

  constructor(cluster) {
    this.cluster = cluster;
  }

  /** It gives none while too few replicas run to tell. */
  of(group) {
    const stores = this.cluster.hosts.flatMap((host) => (host && !host.store.isDown(group) ? host.store : []));
    const cuts = stores.map((store) => store.stateOf(group).cut);
    const newest = stores.filter((_, at) => [...cuts, this.#settled[group] ?? ""].every((cut) => cut <= cuts[at]));
    if (newest.length < 2) return [];
    this.#settled[group] = newest[0].stateOf(group).cut;
    return newest[0].warm.versionsOf(group);
  }

  all() {
    return Array.from({ length: this.cluster.shape.groups }, (_, group) => this.of(group)).flat();
  }
}
