/**
 * The `hayloft cluster` commands. They talk only to etcd, where they read or change the map. The hosts see each change there,
 * and carry it out.
 */

import { randomBytes } from "node:crypto";
import { RefusedError } from "../../../engine/errors.ts";
import { DEFAULT_CHUNKS, DEFAULT_GROUPS } from "../../../engine/identity.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import { changeMap } from "../../cluster/directory/directory.ts";
import { NO_CLUSTER } from "../../cluster/directory/directory-sync.ts";
import type { EtcdDirectory } from "../../cluster/directory/etcd-directory.ts";
import { groupsShortOf, movesLeftIn } from "../../cluster/directory/map-changes.ts";
import { type AskedRole, withRole, withSiteRole } from "../../cluster/directory/roles.ts";
import { type ClusterMap, emptyMap, isStaying, memberAt, modeOf } from "../../cluster/map/cluster-map.ts";
import { siteCauses } from "../../cluster/status/site-causes.ts";
import { siteSummariesOf, toleranceOf } from "../../cluster/status/site-status.ts";
import { report, table } from "../output/output.ts";
import { bySite, placeText, siteCells } from "../output/site-report.ts";
import { directoryOf, ETCD_FLAGS } from "../settings/directory-settings.ts";
import type { FlagName, Settings } from "../settings/flags.ts";
import { UsageError } from "../settings/usage-error.ts";
import { counted, formatBytes, parseServerUrl } from "../settings/values.ts";
import type { CommandSpec } from "./command-spec.ts";

const FLAGS: FlagName[] = [...ETCD_FLAGS, "json", "config"];
const KEEP_RUNNING =
  "Keep it running until hayloft cluster show no longer lists it: it may hold data that is still needed.";
const KEEP_DISKS = "It is down. Start it if you can, and keep its disks until hayloft cluster show no longer lists it.";

function requiredDirectory(settings: Settings): EtcdDirectory {
  const directory = directoryOf(settings);
  if (!directory) throw new UsageError("Say where the cluster's map is: --etcd URL,...");
  return directory;
}

function existing(map: ClusterMap | undefined): ClusterMap {
  if (!map) throw new RefusedError(NO_CLUSTER);
  return map;
}

function movesOf(map: ClusterMap): { group: number; from: string; to: string }[] {
  return movesLeftIn(map).moves.map(({ group, from, to }) => ({
    group,
    from: map.members[from].url,
    to: map.members[to].url,
  }));
}

async function init(settings: Settings): Promise<number> {
  const { groups = DEFAULT_GROUPS, chunks = DEFAULT_CHUNKS, "dry-run": isDry = false } = settings;
  await changeMap(requiredDirectory(settings), (map) => {
    if (map)
      throw new RefusedError(
        `etcd already holds a cluster of ${map.groups} groups under this prefix. See hayloft cluster show.`,
      );
    return isDry ? undefined : emptyMap(randomBytes(16).toString("hex"), groups, chunks);
  });
  const line = `${isDry ? "Would make" : "Made"} a cluster of ${counted(groups, "group")}. It serves once ${REPLICAS} hosts are started with --etcd.`;
  return report(settings, { ok: true, dry_run: isDry, groups, chunks }, () => [line], true);
}

async function show(settings: Settings): Promise<number> {
  const directory = requiredDirectory(settings);
  const map = existing((await directory.read()).map);
  const [present, caches, pitchfork = null] = [
    await directory.present("hosts"),
    await directory.present("caches"),
    await directory.pitchfork(),
  ];
  const members = map.members.flatMap((entry, member) => {
    const { url, site = null, zone, capacityBytes, role, fault, hasShards } = entry;
    const groups = map.replicas.filter((own) => own.includes(member)).length;
    return role === "removed"
      ? []
      : [
          {
            url,
            site,
            zone,
            up: present.includes(url),
            mode: modeOf(entry),
            groups,
            has_shards: hasShards,
            capacity_bytes: capacityBytes,
            problem: fault?.reason,
          },
        ];
  });
  const short = groupsShortOf(map, ({ url }) => present.includes(url));
  const isUp = (member: number): boolean => present.includes(map.members[member].url);
  const sites = siteSummariesOf(map, isUp).map((site) => ({
    ...site,
    capacity_bytes: members.reduce((sum, own) => sum + (own.site === site.name ? own.capacity_bytes : 0), 0),
  }));
  const isInDownSite = (site: string | null): boolean =>
    sites.some(({ name, state }) => name === site && state === "down");
  const tolerance = toleranceOf(map, (_, member) => isUp(member) && !map.members[member].fault);
  const answer = {
    ok: short.length === 0,
    epoch: map.epoch,
    founded: map.replicas.length > 0,
    chunks: map.chunks,
    pitchfork,
    members,
    sites,
    caches,
    moves: movesOf(map),
    no_majority: short,
    groups: map.replicas.map((own, group) => ({ group, replicas: own.map((member) => map.members[member].url) })),
  };
  const rows = bySite(members).map(
    ({ url, site, zone, up, mode, groups, has_shards: hasShards, capacity_bytes: bytes, problem = "" }) => [
      url,
      placeText({ url, site, zone }),
      up ? "up" : "DOWN",
      mode === "draining" && groups === 0 && !hasShards ? "drained" : mode,
      counted(groups, "group") + (hasShards ? ", shards" : ""),
      bytes > 0 ? formatBytes(bytes) : "not on etcd yet",
      url === pitchfork ? "runs Pitchfork" : "",
      isInDownSite(site) ? "" : problem,
    ],
  );
  const lines = [
    `${counted(map.groups, "group")}, epoch ${map.epoch}`,
    ...table([...rows, ...caches.map((url) => [url, "", "up", "cache"])]),
    ...table(sites.map((site) => ["site", ...siteCells(site), formatBytes(site.capacity_bytes)])),
    ...(tolerance ? [`Can lose ${tolerance.text[0]}. hayloft status also checks the copies and the warm shards.`] : []),
    ...siteCauses(map, sites, 0).flatMap(({ problem, next }) => [problem, next]),
    ...(answer.founded ? [] : [`It serves once ${REPLICAS} hosts are started with --etcd.`]),
    answer.moves.length > 0
      ? `${counted(answer.moves.length, "move")} to go, ${map.moves.length} under way.`
      : "No group is moving.",
    ...(answer.moves.length > 0 && map.moves.length === 0
      ? ["Moves wait for a host that is up and has room. Rebalancing waits until every member is healthy."]
      : []),
    ...(map.members.some((entry) => entry.hasShards && !isStaying(entry))
      ? [
          "Shards leave a host once they are safe without it. If they stay, bring every host up, or add or activate one.",
        ]
      : []),
    ...(members.some(({ mode, up }) => mode === "leaving" && up)
      ? ["Keep a leaving host running until it is no longer listed here."]
      : []),
    ...(answer.ok ? [] : [`Groups with no majority: ${short.length}. Bring every member up.`]),
  ];
  return report(settings, answer, () => lines, answer.ok);
}

function roleCommand(name: string, role: AskedRole, summary: string): CommandSpec {
  const run = async (settings: Settings, [word]: string[]): Promise<number> => {
    const { "dry-run": isDry = false, site } = settings;
    if ((word === undefined) === (site === undefined))
      throw new UsageError("Name either one host by its URL, or a whole site with --site NAME.");
    const url = site === undefined ? parseServerUrl(word) : "";
    const directory = requiredDirectory(settings);
    let next!: ClusterMap;
    let isUp = false;
    await changeMap(directory, async (stored) => {
      const [map, present] = [existing(stored), await directory.present("hosts")];
      const changed = site ? withSiteRole(map, site, role, present) : withRole(map, url, role, present);
      isUp = map.members.some(
        (entry) => (site ? entry.site === site : entry.url === url) && present.includes(entry.url),
      );
      next = changed ?? map;
      return isDry ? undefined : changed;
    });
    const isLeft = next.members.some((entry) => entry.site === site && entry.role !== "removed");
    const mode = site ? (isLeft ? role : "removed") : modeOf(next.members[memberAt(next, url)]);
    const subject = site ? `The site ${site}` : url;
    const moves = movesOf(next);
    const routes = Array.from(
      Map.groupBy(moves, ({ from, to }) => `from ${from} to ${to}`),
      ([route, own]) => `${counted(own.length, "group")} ${route}`,
    );
    const outcome = isDry
      ? `${subject} would be ${mode}, with ${counted(moves.length, "move")}. Nothing was changed.`
      : `${subject} is ${mode}.`;
    const warning = mode === "leaving" && !isDry ? [isUp ? KEEP_RUNNING : KEEP_DISKS] : [];
    const hint =
      !isDry && moves.length > 0 ? [`${counted(moves.length, "move")} to go: hayloft cluster show follows them.`] : [];
    return report(
      settings,
      { ok: true, dry_run: isDry, ...(site ? { site } : { url }), mode, moves },
      () => [...routes, outcome, ...warning, ...hint],
      true,
    );
  };
  const ownFlags = { site: "every host of this site, in place of one URL" };
  return { usage: `cluster ${name} [url]`, summary, flags: ["site", "dry-run", ...FLAGS], ownFlags, run };
}

export const CLUSTER_COMMANDS: CommandSpec[] = [
  {
    usage: "cluster init",
    summary: "make a new cluster's map in etcd",
    flags: ["groups", "chunks", "dry-run", ...FLAGS],
    run: init,
  },
  { usage: "cluster show", summary: "show the members, and the groups that are moving", flags: FLAGS, run: show },
  roleCommand("drain", "draining", "move every group off a host or a site, which serves to the end"),
  roleCommand(
    "remove",
    "leaving",
    "take a drained or dead host or site out of the cluster, once its groups are elsewhere",
  ),
  roleCommand("read-only", "read-only", "send a host no new blobs or groups"),
  roleCommand("activate", "active", "undo drain, remove or read-only"),
];
