/**
 * Decides which version of a group to serve when its directory holds several, as it may after a crash in a merge. The version
 * with the highest cut wins, even if `global_version` has no record of it. That is safe because a directory gets a version's
 * name only when it is complete and synced. It is also necessary, because the record may have been lost to damage long after
 * the older version was removed.
 */
import type { Disk } from "../disk/disk.ts";
import { DamageError, keepDamage, RefusedError } from "../errors.ts";
import { groupDir, isVersionDirName } from "../file-names.ts";
import type { Identity } from "../identity.ts";
import type { Stamp } from "../needle/stamp.ts";
import { readAttributes, type StoredAttributes, versionNameOf } from "./attributes.ts";
import { findRuns, type RunPlace, runsOf } from "./run-list.ts";
import type { VersionRecord } from "./version-log.ts";

export interface GroupPlace {
  disk: Disk;
  dataDir: string;
  identity: Identity;
}

/** A directory that holds a version. It got its name only once it was whole and synced. */
export interface Candidate {
  name: string;
  attributes: StoredAttributes | DamageError;
  /** The version's cut, or an empty string if no readable file records it. */
  cut: Stamp;
  runs: RunPlace[];
}

/** Lists a group's versions on disk, with the one to serve first. */
export async function findCandidates(
  place: GroupPlace,
  group: number,
  names: string[],
  records: VersionRecord[],
): Promise<Candidate[]> {
  const candidates: Candidate[] = [];
  for (const name of names.filter(isVersionDirName)) {
    const dir = `${groupDir(place.dataDir, group)}/${name}`;
    const attributes = await readAttributes(place.disk, dir).catch(keepDamage);
    if (attributes instanceof DamageError) {
      const logged = records.findLast((record) => name.startsWith(versionNameOf(record)));
      const runs = await findRuns(place.disk, dir, place.identity.chunks, logged?.cut);
      candidates.push({ name, attributes, cut: runs.at(0)?.cut ?? "", runs });
    } else if (attributes.facts.group !== group || attributes.facts.chunkBytes.length !== place.identity.chunks) {
      throw new RefusedError(`${dir} belongs to another group or store. Move it out of the way.`);
    } else {
      candidates.push({ name, attributes, cut: attributes.facts.cut, runs: runsOf(attributes.facts) });
    }
  }

  const rankOf = ({ name, attributes, cut }: Candidate): string => {
    const isValid = !(attributes instanceof DamageError);
    const isCommitted = isValid && attributes.sha1 === records.at(-1)?.attributesSha1;
    return `${cut}${Number(isValid)}${Number(isCommitted)}${Number(!name.endsWith(".old"))}`;
  };
  return candidates.sort((a, b) => (rankOf(a) < rankOf(b) ? 1 : -1));
}
