/**
 * The warm tier's part of `status`: its sizes, how many more failures each warm version can survive, and the problems that
 * follow from that. It goes by the shards that the hosts report, and does not read them.
 */

import { shownTallyOf } from "../../engine/space.ts";
import type { Store } from "../../engine/store.ts";
import { SITE_PARTS, shardsOf } from "../../engine/warm/code/parts.ts";
import { codeText, DEFAULT_CODE, parseCode } from "../../engine/warm/code/reed-solomon.ts";
import type { WarmPolicy } from "../../engine/warm/cooling/policy.ts";
import { refusalOn } from "../../engine/warm/cooling/spots.ts";
import { slotOffsetOf } from "../../engine/warm/files/key-slots.ts";
import { shardBytesOf } from "../../engine/warm/files/shard-file.ts";
import { failuresLeft, refusalOf } from "../../engine/warm/placement.ts";
import type { ShardMap } from "../../engine/warm/shard-map.ts";
import { marginsOf, outlives } from "../../engine/warm/sites.ts";
import type { WarmVersion } from "../../engine/warm/warm-version.ts";
import { REPLICAS } from "../../recovery/peers/peer.ts";
import { RECOVER, type Trouble } from "../background/trouble.ts";

type StoreParts = Pick<Store, "clock" | "drives" | "groups" | "isDown" | "runTask" | "stateOf" | "tallyOf" | "warm">;

const FRESH_MS = 2000;

export interface WarmVersionStatus {
  group: number;
  id: string;
  code: string;
  blobs: number;
  /** The size of the warm version's data. `live_bytes` is the part of it that was live at the last merge. */
  bytes: number;
  live_bytes: number;
  /** The number of shards that can be reached and are not known to be damaged. */
  shards: number;
  /** How many more shards the version can lose. `spare_failures` counts hosts or disks instead. Below 0, it has lost too many. */
  spare_shards: number;
  spare_failures: number;
  /** Whether enough shards would be left without any one zone. Null unless the hosts are in several named zones. */
  outlives_zone: boolean | null;
  /** The same for a site. It and the two below are absent in the report of an older release. */
  outlives_site?: boolean | null;
  /** Whether the version is two halves and their XOR in three sites, each with the code. */
  spans_sites?: boolean;
  /** If it spans sites: how many hosts each site can lose and still rebuild by itself. Below 0, some site cannot. */
  spare_hosts_per_site?: number | null;
}

/** The warm figures of the groups that this host holds, wherever their shards are. */
export interface WarmStatus {
  warm_blobs: number;
  warm_bytes: number;
  shard_bytes: number;
  /** The bytes of all copies, shards and keys, per byte of needles. Null if there are no needles. */
  replication_factor: number | null;
  failure_domain: "host" | "disk";
  warm_rebuilt_reads: number;
  warm_versions: WarmVersionStatus[];
}

/** `copies` is how many hosts hold each group. */
export async function warmStatusOf(store: StoreParts, copies: number): Promise<WarmStatus> {
  const { map, keys, reader } = store.warm;
  const versions = map.holders.groups().flatMap((group) => store.warm.versionsOf(group));
  if (versions.length > 0) await map.refresh();
  const sums = { warmBlobs: 0, warmBytes: 0, shardBytes: 0, keyBytes: 0, replicatedBytes: 0, stubBytes: 0 };
  for (const { number, state } of store.groups.filter(({ number }) => !store.isDown(number))) {
    sums.replicatedBytes += shownTallyOf(store, number).bytes + (state.version?.dataBytes ?? 0);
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
  return {
    warm_blobs: sums.warmBlobs,
    warm_bytes: sums.warmBytes,
    shard_bytes: sums.shardBytes,
    replication_factor:
      needleBytes > 0
        ? Math.round((100 * (copies * (sums.replicatedBytes + sums.keyBytes) + sums.shardBytes)) / needleBytes) / 100
        : null,
    failure_domain: map.holders.domain,
    warm_rebuilt_reads: reader.rebuilds,
    warm_versions: listed,
  };
}

function versionStatusOf(store: StoreParts, version: WarmVersion): WarmVersionStatus {
  const { map, keys } = store.warm;
  const { group, id, data, sizeBytes } = version;
  const use = store.stateOf(group).version?.facts.warm.find((each) => each.version.id === id);
  const valid = map.copiesOf(version).filter(({ isDamaged }) => !isDamaged);
  const keyCopies = map.holders.domain === "host" ? REPLICAS : (keys.find(version)?.copies.length ?? 0);
  const shards = new Set(valid.map(({ shard }) => shard)).size;
  const margins = version.spansSites && marginsOf(version, valid);
  return {
    group,
    id,
    code: codeText(version),
    blobs: use?.blobs ?? 0,
    bytes: sizeBytes,
    live_bytes: Math.min(sizeBytes, use?.liveBytes ?? sizeBytes),
    shards,
    spare_shards: margins?.shards ?? shards - data,
    spare_failures: Math.min(margins?.hosts ?? failuresLeft(version, map.holders.domain, valid), keyCopies - 1),
    outlives_zone: map.hasZones ? outlives(version, valid, "zone") : null,
    outlives_site: map.sites.length > 1 ? outlives(version, valid, "site") : null,
    spans_sites: version.spansSites === true,
    spare_hosts_per_site: margins?.hostsPerSite ?? null,
  };
}

function lacksShards({ code, shards, spans_sites: spansSites }: WarmVersionStatus): boolean {
  return shards < shardsOf({ ...parseCode(code), ...(spansSites && { spansSites }) }).length;
}

function isWeak(status: WarmVersionStatus): boolean {
  return (
    lacksShards(status) ||
    status.spare_failures <= 0 ||
    status.outlives_zone === false ||
    status.outlives_site === false
  );
}

/** Whether the loss of one host would take a part with it, although the sites have the hosts to spread it over. */
function isCrowded(map: ShardMap, { code, spare_hosts_per_site: spareHosts }: WarmVersionStatus): boolean {
  if (spareHosts !== 0) return false;
  const staying = map.holders.list().filter(({ standing }) => standing !== "leaving");
  return Map.groupBy(staying, ({ site }) => site)
    .values()
    .every(({ length }) => !refusalOf(parseCode(code), "host", length));
}

/**
 * The warm versions that are less safe than they should be. Background work asks the hosts for their shards every second, so
 * they are asked again only if that answer is stale, or to confirm bad news.
 */
export async function weakVersionsOf(store: StoreParts): Promise<WarmVersionStatus[]> {
  const { warm } = store;
  const find = (): WarmVersionStatus[] =>
    warm.map.holders
      .groups()
      .flatMap((group) => warm.versionsOf(group))
      .map((version) => versionStatusOf(store, version))
      .filter((status) => isWeak(status) || isCrowded(warm.map, status));
  const hasVersions = warm.map.holders.groups().some((group) => warm.versionsOf(group).length > 0);
  if (hasVersions && (warm.map.ageMs > FRESH_MS || find().length > 0)) await warm.map.refresh();
  return find();
}

function siteRemedyOf(map: ShardMap, versions: readonly WarmVersionStatus[]): string {
  const [code, isSpanning] = [parseCode(versions[0].code), map.sites.length >= SITE_PARTS];
  if (!isSpanning && versions.some(({ spans_sites: spansSites }) => spansSites))
    return "Add a third site. With fewer, hayloft merge --force --warm-code 2+2 rewrites them so that each site has all the data.";
  const refusal = refusalOn(map, map.layoutOf(code));
  const isPlain = versions.some(({ spans_sites: spansSites }) => !spansSites);
  if (isPlain && (refusal || isSpanning))
    return `${refusal ? `${refusal} Then run` : "Run"} hayloft merge --force, which rewrites them.`;
  return "Their shards are spread by themselves, once every site has a host with room.";
}

export function warmTroublesOf({ warm: { map } }: StoreParts, weak: readonly WarmVersionStatus[]): Trouble[] {
  const { domain } = map.holders;
  const kindOf = (version: WarmVersionStatus): "lost" | "bare" | "short" | "site" | "zone" | "crowded" => {
    if (version.spare_shards < 0) return "lost";
    if (version.spare_failures <= 0) return "bare";
    if (lacksShards(version)) return "short";
    if (version.outlives_site === false) return "site";
    return version.outlives_zone === false ? "zone" : "crowded";
  };
  const { lost, bare, short, site, zone, crowded } = Object.groupBy(weak, kindOf);
  const trouble = (versions: unknown[] | undefined, what: string, next: string, severity?: "failing"): Trouble[] =>
    versions ? [{ problem: `Warm versions ${what}: ${versions.length}.`, next, severity }] : [];
  const [refusal] = zone?.flatMap(({ code }) => refusalOf(parseCode(code), "zone", map.zoneCount) ?? []) ?? [];
  const bringBack = map.absent.length > 0 ? `Bring every ${domain} back. ` : "";
  return [
    ...trouble(
      lost,
      "with too few valid shards",
      `Bring every ${domain} back. hayloft verify names the blobs that cannot be read.`,
      "failing",
    ),
    ...trouble(
      bare,
      `that would not survive the loss of another ${domain}`,
      `Bring every ${domain} back, or add one, and run hayloft recover.`,
    ),
    ...trouble(
      short,
      "that lack a shard",
      short?.some(({ spans_sites: spansSites }) => spansSites) && map.sites.length < SITE_PARTS
        ? siteRemedyOf(map, short)
        : `${bringBack}Shards are rebuilt by themselves, and hayloft recover does it now.`,
    ),
    ...trouble(site, "that would not outlive a site", site ? siteRemedyOf(map, site) : ""),
    ...trouble(
      zone,
      "that would not outlive a zone",
      refusal
        ? `${refusal} Then hayloft merge --force rewrites them.`
        : "Their shards are spread by themselves, once every zone has a host with room.",
    ),
    ...trouble(
      crowded,
      "with too many of a site's shards on one host",
      "Their shards are spread by themselves, once every host is up and has room.",
    ),
  ];
}

/** The problems that only this host can see: keys that it lacks, and a code for which there are too few hosts or disks. */
export async function coolingTroublesOf(
  store: StoreParts,
  { afterMs, code = DEFAULT_CODE }: WarmPolicy,
  hasReplicas: boolean,
): Promise<Trouble[]> {
  const { warm } = store;
  const keyless = warm.map.holders
    .groups()
    .flatMap((group) => warm.versionsOf(group).filter((version) => warm.lacksKeys(version)));
  const severity = !hasReplicas && keyless.some((version) => warm.hasLostKeys(version)) ? "failing" : undefined;
  const troubles: Trouble[] =
    keyless.length > 0
      ? [
          {
            problem: `Warm versions whose keys are missing or damaged here: ${keyless.length}.`,
            next: RECOVER,
            severity,
          },
        ]
      : [];
  if (afterMs === undefined || (hasReplicas && warm.map.holders.domain === "disk")) return troubles;
  if (refusalOn(warm.map, warm.map.layoutOf(code))) await warm.map.refresh();
  const refusal = warm.map.absent.length === 0 && refusalOn(warm.map, warm.map.layoutOf(code));
  return refusal ? [...troubles, { problem: "Nothing can be cooled.", next: refusal }] : troubles;
}
