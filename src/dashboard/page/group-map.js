/** The map of groups, with one tile for each group. */

/**
 * @import { GroupStatus } from "../../host/operations/status.ts"
 * @import { LiveStatus } from "./api.js"
 */
import { byId, countText, make, showLegend } from "./dom.js";

/** With more groups than this, each is drawn as one block and not as its chunks. */
const MOST_WITH_CHUNKS = 1024;

/** @type {GroupStatus[]} */
let groups = [];
/** What each tile shows, so that only those that change are drawn again. @type {string[]} */
const drawn = [];

/** @param {GroupStatus} group */
function toneOf({ health, state = "ok", version, moving, hot_blobs: hot }) {
  if (health !== "ok" || state === "damaged" || state === "no majority") return "bad";
  if (state === "unreachable" || state === "refilling") return "warn";
  if (moving) return "moving";
  if (version !== null) return "ok";
  return hot > 0 ? "busy" : "idle";
}

/** @param {GroupStatus} group */
function describe({
  group,
  health,
  disk,
  version,
  runs,
  merged_blobs: merged,
  warm_blobs: warm,
  hot_blobs: hot,
  damaged_chunks: chunks,
  replicas = [],
  moving,
}) {
  return [
    `Group ${group} on ${disk}: ${health}`,
    version === null
      ? "never merged"
      : `version ${version} with ${countText(merged, "blob")} in ${countText(runs, "run")}`,
    countText(hot, "hot blob"),
    ...(warm > 0 ? [countText(warm, "warm blob")] : []),
    ...(chunks.length > 0 ? [`damaged chunks: ${chunks.join(", ")}`] : []),
    ...(moving ? [`moving from ${moving.from} to ${moving.to}`] : []),
    ...replicas.map(({ url, state }) => `${url} ${state === "unreachable" ? "does not answer" : state}`),
  ].join(" · ");
}

/** @param {LiveStatus} status */
export function showGroups(status) {
  groups = status.groups;
  showLegend("map-legend", [
    ["ok", "healthy"],
    ["busy", "only hot"],
    ["idle", "empty here"],
    ["moving", "moving"],
    ["warn", "serving, a copy short"],
    ["bad", "damaged or down"],
  ]);
  const map = byId("map");
  for (const [at, group] of groups.entries()) {
    const tone = toneOf(group);
    const tones = Array.from({ length: groups.length > MOST_WITH_CHUNKS ? 1 : status.chunks }, (_, chunk) => {
      const isSingledOut =
        group.damaged_chunks.length > 0 && group.health === "damaged" && groups.length <= MOST_WITH_CHUNKS;
      return isSingledOut && !group.damaged_chunks.includes(chunk) ? "ok" : tone;
    });
    if (drawn[at] === tones.join()) continue;
    drawn[at] = tones.join();
    const tile = make(`button.${tone}`, String(group.group), make("span", ...tones.map((own) => make(`i.${own}`))));
    for (const event of ["pointerenter", "focus"])
      tile.addEventListener(event, () => {
        byId("group").textContent = describe(groups[at]);
      });
    if (map.children[at]) map.children[at].replaceWith(tile);
    else map.append(tile);
  }
}
