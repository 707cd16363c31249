/** The `inspect` command: where a blob is stored, and what a volume or a version holds. No answer contains a cookie. */

import { basename, dirname } from "node:path";
import { ReadAhead } from "../../../engine/disk/read-ahead.ts";
import { realDisk } from "../../../engine/disk/real-disk.ts";
import { openStored, withFile } from "../../../engine/disk/whole-file.ts";
import { InputError, keepFailure, StoreError } from "../../../engine/errors.ts";
import { ATTRIBUTES, FILENAMES, keysPath, parseVolumeName, shardPath } from "../../../engine/file-names.ts";
import { decodeSuperblock, SUPERBLOCK_BYTES, saltOf } from "../../../engine/hot/volume-format.ts";
import { scanVolume } from "../../../engine/hot/volume-scan.ts";
import { type BlobName, ID_END, idOf, isInner, nameOf, splitInner } from "../../../engine/needle/address.ts";
import { modifiedMsOf } from "../../../engine/needle/blob-time.ts";
import type { ReadNeedle } from "../../../engine/needle/read-needle.ts";
import { isExpired, isManifest, isStub, isTombstone, type NamedSummary } from "../../../engine/needle/summary.ts";
import type { Store } from "../../../engine/store.ts";
import { blobCountOf, dataBytesOf, readAttributes, versionNameOf } from "../../../engine/version/attributes.ts";
import { FilenamesReader } from "../../../engine/version/filenames.ts";
import { runsOf } from "../../../engine/version/run-list.ts";
import { recordBytesOf } from "../../../engine/warm/cipher.ts";
import { SLOT_BYTES, slotOffsetOf } from "../../../engine/warm/files/key-slots.ts";
import { unitOffsetOf } from "../../../engine/warm/files/shard-file.ts";
import { pointerIn } from "../../../engine/warm/stub.ts";
import { rangesOf } from "../../../engine/warm/warm-version.ts";
import { etagOf } from "../../blobs/service/blob-service.ts";

type StoreParts = Pick<Store, "drives" | "hotOf" | "locate" | "preload" | "stateOf" | "time" | "warm">;

export interface NeedleInfo extends BlobName {
  /** For an inner needle, this is its own kind, such as "upload" or "part". */
  kind: "blob" | "manifest" | "stub" | "delete" | (string & {});
  size: number;
  etag: string;
  stamp: string;
  modified: string;
  expires?: string;
}

export interface Placement {
  /** A warm blob has one placement for its stub, in the merged tier, and one for each range of a shard. */
  tier: "hot" | "merged" | "warm";
  file: string;
  offset: number;
  bytes: number;
  /** "superseded" is a merged needle that a hot one has replaced. */
  state: "live" | "deleted" | "expired" | "superseded" | "damaged";
  needle?: NeedleInfo;
  problem?: string;
}

export interface BlobInspection extends BlobName {
  type: "blob";
  key: string;
  group: number;
  disk: string;
  /** The hosts that hold the blob's group. Set only in a cluster. */
  replicas?: string[];
  /** Where this host stores the blob, newest first. */
  places: Placement[];
}

export interface VolumeInspection {
  type: "volume";
  file: string;
  number: number;
  lane: number;
  bytes: number;
  counts: { needles: number; deletes: number; hollow: number; damaged: number };
  needles: (NeedleInfo & { offset: number; fault?: string })[];
}

export interface VersionInspection {
  type: "version";
  dir: string;
  version: string;
  group: number;
  cut: string;
  counts: { blobs: number; needles: number; damaged: number };
  alignment: number;
  /** Newest first. `needles` lists their needles in this order too, including those that a newer run has replaced. */
  runs: { cut: string; needles: number; bytes: number }[];
  files: { name: string; bytes: number; sha1: string }[];
  needles: NeedleInfo[];
}

function infoOf(summary: NamedSummary): NeedleInfo {
  const { id, stamp, blobBytes, expiresMs } = summary;
  const inner = isInner(id) ? splitInner(id) : undefined;
  return {
    ...nameOf(inner?.owner ?? id),
    kind: isTombstone(summary)
      ? "delete"
      : (inner?.kind ?? (isManifest(summary) ? "manifest" : isStub(summary) ? "stub" : "blob")),
    size: blobBytes,
    etag: etagOf(summary),
    stamp,
    modified: new Date(modifiedMsOf(summary)).toISOString(),
    expires: expiresMs === 0 ? undefined : new Date(expiresMs).toISOString(),
  };
}

export async function inspectBlob(store: StoreParts, name: BlobName): Promise<BlobInspection> {
  const address = store.locate(idOf(name));
  const { group, key } = address;
  const stateOf = (summary: NamedSummary): Placement["state"] =>
    isTombstone(summary) ? "deleted" : isExpired(summary, store.time.nowMs()) ? "expired" : "live";
  const places: Placement[] = [];
  await store.preload([address]);
  const hot = store.hotOf(group);
  const entry = hot.find(address);
  if (entry) {
    const place = { file: hot.volumes.get(entry.volume).path, offset: entry.offsetBytes, bytes: entry.needleBytes };
    const read = await hot.read(entry, "all").catch(keepFailure);
    const problem = read instanceof StoreError ? read.message : undefined;
    places.push({ tier: "hot", ...place, state: problem ? "damaged" : stateOf(entry), needle: infoOf(entry), problem });
  }
  const { version, damage } = store.stateOf(group);
  if (damage) throw damage;
  const slot = version?.placeOf(key);
  const read = slot && (await version?.read(address, "all").catch(keepFailure));
  if (slot && read) {
    const place = { tier: "merged", file: slot.path, offset: slot.offsetBytes, bytes: slot.lengthBytes } as const;
    if (read instanceof StoreError) places.push({ ...place, state: "damaged", problem: read.message });
    else
      places.push({
        ...place,
        state: entry ? "superseded" : stateOf(read.head.summary),
        needle: infoOf(read.head.summary),
      });
  }
  if (!entry && read && !(read instanceof StoreError) && isStub(read.head.summary) && places[0].state === "live")
    places.unshift(...(await warmPlacesOf(store, read)));
  return { type: "blob", ...name, key, group, disk: store.drives.homeOf(group).path, places };
}

async function warmPlacesOf({ warm }: StoreParts, stub: ReadNeedle): Promise<Placement[]> {
  const { version, slot: number } = pointerIn(stub.body);
  await warm.map.refresh();
  const read = await warm.read(stub, "all").catch(keepFailure);
  const outcome =
    read instanceof StoreError ? ({ state: "damaged", problem: read.message } as const) : ({ state: "live" } as const);
  const slot = await warm.keys.find(version)?.slot(number);
  if (!slot?.secret)
    return [
      {
        tier: "warm",
        file: keysPath("", version).slice(1),
        offset: slotOffsetOf(number),
        bytes: SLOT_BYTES,
        ...outcome,
      },
    ];
  return rangesOf(version, slot.offsetBytes, recordBytesOf(slot)).map(({ shard, stripe, startBytes, endBytes }) => {
    const host = warm.map.copiesOf(version).find((copy) => copy.shard === shard)?.holder.name ?? "missing";
    const file =
      warm.shards.of(version).find((own) => own.shard === shard)?.path ??
      `${host}: ${shardPath("", { ...version, shard }).slice(1)}`;
    return {
      tier: "warm",
      file,
      offset: unitOffsetOf(version, stripe) + startBytes,
      bytes: endBytes - startBytes,
      ...outcome,
    };
  });
}

/** Describes a volume or a version. This only reads, so the store may be in use. At most `limit` needles are listed. */
export async function inspectPath(path: string, limit: number): Promise<VolumeInspection | VersionInspection> {
  if (parseVolumeName(basename(path)) !== undefined) return inspectVolume(path, limit);
  for (const dir of [path, dirname(path)])
    if ((await realDisk.list(dir).catch((): string[] => [])).includes(ATTRIBUTES)) return inspectVersion(dir, limit);
  throw new InputError(
    `${path} is neither a volume nor a version's directory. For a blob, give --bucket and a TARGET.`,
  );
}

function inspectVolume(path: string, limit: number): Promise<VolumeInspection> {
  return withFile(openStored(realDisk, path, "read"), async (file) => {
    const { storeId, volume: number, lane } = decodeSuperblock(await file.read(0, SUPERBLOCK_BYTES));
    const sizeBytes = await file.sizeBytes();
    const counts = { needles: 0, deletes: 0, hollow: 0, damaged: 0 };
    const needles: VolumeInspection["needles"] = [];
    const scan = {
      source: new ReadAhead(file),
      salt: saltOf(storeId, number),
      startBytes: SUPERBLOCK_BYTES,
      sizeBytes,
      syncedBytes: 0,
    };
    for await (const { needle, fault, offsetBytes } of scanVolume(scan)) {
      if (fault) counts[fault === "hollow" ? "hollow" : "damaged"]++;
      if (!needle) continue;
      counts.needles++;
      if (isTombstone(needle.summary)) counts.deletes++;
      if (needles.length < limit) needles.push({ ...infoOf(needle.summary), offset: offsetBytes, fault });
    }
    return { type: "volume", file: path, number, lane, bytes: sizeBytes, counts, needles };
  });
}

async function inspectVersion(dir: string, limit: number): Promise<VersionInspection> {
  const { facts, files } = await readAttributes(realDisk, dir);
  const needles: NeedleInfo[] = [];
  const runs = runsOf(facts);
  for (const { prefix, cut } of runs) {
    await withFile(openStored(realDisk, `${dir}/${prefix}${FILENAMES}`, "read"), async (file) => {
      for await (const names of new FilenamesReader(file, files[prefix + FILENAMES].sizeBytes, cut).range({
        startId: "",
        endId: ID_END,
      }))
        if (needles.push(...names.slice(0, limit - needles.length).map(infoOf)) >= limit) return;
    });
  }
  return {
    type: "version",
    dir,
    version: versionNameOf(facts),
    group: facts.group,
    cut: facts.cut,
    counts: { blobs: blobCountOf(facts), needles: facts.needles, damaged: facts.damagedNeedles },
    alignment: facts.alignment,
    runs: runs.map(({ cut, facts: own }) => ({ cut, needles: own.needles, bytes: dataBytesOf(own) })),
    files: Object.entries(files).map(([name, { sizeBytes, sha1 }]) => ({ name, bytes: sizeBytes, sha1 })),
    needles,
  };
}
