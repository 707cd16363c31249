import type { Store } from "../../engine/store.ts";
import { codeText, DEFAULT_CODE } from "../../engine/warm/code/reed-solomon.ts";
import type { WarmPolicy } from "../../engine/warm/cooling/policy.ts";
import { slotOffsetOf } from "../../engine/warm/files/key-slots.ts";
import { shardBytesOf } from "../../engine/warm/files/shard-file.ts";
import { domainOf, failuresLeft, openSpots, refusalOf } from "../../engine/warm/placement.ts";
import type { WarmVersion } from "../../engine/warm/warm-version.ts";
import { REPLICAS } from "../cluster/membership/cluster-map.ts";
import { RECOVER, type Trouble } from "./troubles.ts";

export interface WarmVersionStatus {
  group: number;
  id: string;
  code: string;
  blobs: number;
  /** Of its stream, and of the part of that which was live at the last merge. */
  bytes: number;
  live_bytes: number;
  /** Those that are sound as far as is known, and can be reached. */
  shards: number;
  /** How many more shards it can lose, and how many hosts or disks. Below 0, it has lost too many. */
  spare_shards: number;
  spare_failures: number;
}

/** Of the groups that this host holds, wherever their shards are. */
export interface WarmStatus {
  warm_blobs: number;
  warm_bytes: number;
  shard_bytes: number;
  /** The bytes of all copies, shards and keys, for each byte of the needles. Null with no needles. */
  replication_factor: number | null;
  failure_domain: "host" | "disk";
  warm_rebuilt_reads: number;
  warm_versions: WarmVersionStatus[];
}

/** `copies` is how many hosts hold each group. */
export async function warmStatusOf(
  store: Store,
  policy: WarmPolicy,
  copies: number,
): Promise<{ status: WarmStatus; troubles: Trouble[] }> {
  const { map, keys, reader } = store.warm;
  const versions = map.sites.groups().flatMap((group) => store.warm.versionsOf(group));
  if (versions.length > 0 || policy.afterMs !== undefined) await map.refresh();
  const sums = { warmBlobs: 0, warmBytes: 0, shardBytes: 0, keyBytes: 0, replicatedBytes: 0, stubBytes: 0 };
  for (const { number, state } of store.groups.filter(({ number }) => !store.isDown(number))) {
    sums.replicatedBytes += store.tallyOf(number).bytes + (state.version?.dataBytes ?? 0);
    for (const { blobs, blobBytes, stubBytes } of state.version?.facts.warm ?? []) {
      sums.warmBlobs += blobs;
      sums.warmBytes += blobBytes;
      sums.stubBytes += stubBytes;
    }
  }
  const listed = versions.map((version) => versionStatusOf(store, version));
  for (const [at, version] of versions.entries()) {
    if (store.isDown(version.group)) continue;
    sums.shardBytes += listed[at].shards * shardBytesOf(version);
    sums.keyBytes += (keys.find(version)?.copies.length ?? 0) * slotOffsetOf(version.slots);
  }
  const needleBytes = sums.replicatedBytes - sums.stubBytes + sums.warmBytes;
  const status = {
    warm_blobs: sums.warmBlobs,
    warm_bytes: sums.warmBytes,
    shard_bytes: sums.shardBytes,
    replication_factor:
      needleBytes > 0
        ? Math.round((100 * (copies * (sums.replicatedBytes + sums.keyBytes) + sums.shardBytes)) / needleBytes) / 100
        : null,
    failure_domain: map.sites.domain,
    warm_rebuilt_reads: reader.rebuilds,
    warm_versions: listed,
  };
  return { status, troubles: troublesOf(store, policy, status, copies) };
}

function versionStatusOf({ warm: { map, keys }, groups }: Store, version: WarmVersion): WarmVersionStatus {
  const { group, id, data, sizeBytes } = version;
  const use = groups[group].state.version?.facts.warm.find((each) => each.version.id === id);
  const sound = map.copiesOf(version).filter(({ isDamaged }) => !isDamaged);
  const keyCopies = map.sites.domain === "host" ? REPLICAS : (keys.find(version)?.copies.length ?? 0);
  const shards = new Set(sound.map(({ shard }) => shard)).size;
  return {
    group,
    id,
    code: codeText(version),
    blobs: use?.blobs ?? 0,
    bytes: sizeBytes,
    live_bytes: Math.min(sizeBytes, use?.liveBytes ?? sizeBytes),
    shards,
    spare_shards: shards - data,
    spare_failures: Math.min(failuresLeft(version, map.sites.domain, sound), keyCopies - 1),
  };
}

/** A shard that is missing is no problem while another failure could be survived: it is rebuilt without being asked. */
function troublesOf(
  store: Store,
  { afterMs, code = DEFAULT_CODE }: WarmPolicy,
  { warm_versions: versions, failure_domain: domain }: WarmStatus,
  copies: number,
): Trouble[] {
  const { map } = store.warm;
  const troubles: Trouble[] = [];
  const add = (count: number, what: string, next: string): unknown =>
    count > 0 && troubles.push({ problem: `Warm versions ${what}: ${count}.`, next });
  add(
    versions.filter((each) => each.spare_shards < 0).length,
    "with too few sound shards",
    `Bring every ${domain} back. hayloft verify names the blobs that cannot be read.`,
  );
  add(
    versions.filter((each) => each.spare_failures === 0).length,
    `that would not survive the loss of another ${domain}`,
    `Bring every ${domain} back, or add one, and run hayloft recover.`,
  );
  add(versions.filter((each) => store.warm.lacksKeys(each)).length, "whose keys are missing or damaged here", RECOVER);
  const isAwaiting = map.absent.length > 0 || (copies > 1 && domain === "disk");
  const refusal =
    afterMs !== undefined &&
    !isAwaiting &&
    refusalOf(code, domain, new Set(openSpots(map.spots(), 1).map((spot) => domainOf(domain, spot))).size);
  if (refusal) troubles.push({ problem: "Nothing can be cooled.", next: refusal });
  return troubles;
}
