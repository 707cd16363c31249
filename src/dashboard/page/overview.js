/** @import { LiveStatus } from "./api.js" */
import { bar, byId, bytesText, countText, make } from "./dom.js";

const MOST_PROBLEMS = 6;
/** @type {Record<string, string>} */
const TONES = {
  ok: "ok",
  self: "ok",
  up: "ok",
  full: "warn",
  unused: "idle",
  "read-only": "warn",
  draining: "busy",
  leaving: "busy",
  unknown: "idle",
};

/** @param {string} state */
const pill = (state) => make(`span.pill.${TONES[state] ?? "bad"}`, state === "self" ? "this host" : state);

/** @param {LiveStatus} status */
export function showOverview(status) {
  const { problems, next, disks, members = [] } = status;
  byId("problems").hidden = problems.length === 0;
  byId("problems").replaceChildren(
    make("h2", "Needs attention"),
    ...problems.slice(0, MOST_PROBLEMS).map((problem) => make("p", problem)),
    problems.length > MOST_PROBLEMS ? make("p.muted", `and ${problems.length - MOST_PROBLEMS} more`) : "",
    ...next.map((step) => make("p", make("b", "Next: "), step)),
  );
  byId("figures").replaceChildren(
    ...figuresOf(status).map(([label, value, note]) =>
      make("div.card", make("span.muted", label), make("strong", value), make("span.muted", note)),
    ),
  );
  byId("disks").replaceChildren(
    ...disks.flatMap(({ path, state, groups, capacity_bytes: capacity, free_bytes: free, reserve_bytes: reserve }) => {
      const isUp = state === "ok" || state === "full";
      const text = countText(groups, "group") + (isUp ? ` · ${bytesText(free)} free of ${bytesText(capacity)}` : "");
      const used = bar(
        [state === "ok" ? "accent" : "bad", isUp ? 1 - free / capacity : 0],
        ["idle", isUp ? Math.min(free, reserve) / capacity : 0],
      );
      used.title = `${bytesText(reserve)} in reserve`;
      return [make("div.row", make("b", path), make("span.muted", text), pill(state)), used];
    }),
  );
  showWarmVersions(status);
  byId("members").replaceChildren(
    members.length > 0 ? make("h2", "Members", make("span.legend", directoryText(status))) : "",
    ...members.map(({ url, zone, state, mode = "active", groups = 0, problem = "" }) =>
      Object.assign(
        make(
          "div.row",
          make("b", url),
          make("span.muted", (zone && zone !== url ? `${zone} · ` : "") + countText(groups, "group")),
          mode !== "active" && pill(mode),
          pill(state),
        ),
        { title: problem },
      ),
    ),
  );
}

/** @param {LiveStatus} status */
function showWarmVersions({ warm_versions: versions, failure_domain: domain }) {
  const weakestFirst = versions.toSorted(
    (a, b) => a.spare_failures - b.spare_failures || a.spare_shards - b.spare_shards,
  );
  const alike = Map.groupBy(
    weakestFirst,
    ({ code, shards, spare_failures: failures }) => `${code} ${shards} ${failures}`,
  );
  byId("warm").replaceChildren(
    versions.length > 0 ? make("h2", "Warm versions") : "",
    ...Array.from(alike.values(), (own) => {
      const [{ code, shards, spare_failures: failures }] = own;
      const margin = failures < 0 ? "too few shards" : `can lose ${countText(failures, `more ${domain}`)}`;
      const row = make(
        "div.row",
        make("b", countText(own.length, "version")),
        make("span.muted", `${code} · ${countText(shards, "sound shard")}`),
        make(`span.pill.${failures > 0 ? "ok" : "bad"}`, margin),
      );
      return Object.assign(row, { title: `Groups ${[...new Set(own.map(({ group }) => group))].join(", ")}` });
    }),
  );
}

/** @param {LiveStatus} status */
function directoryText({ directory, groups }) {
  if (!directory) return "";
  if (!directory.reachable) return `epoch ${directory.epoch} · etcd does not answer, so changes wait`;
  const moving = groups.filter((group) => group.moving).length;
  return `epoch ${directory.epoch} · ${moving > 0 ? `${moving} moving · ` : ""}Pitchfork on ${directory.pitchfork ?? "no host"}`;
}

/** @param {LiveStatus} status @returns {[label: string, value: string, note: string][]} */
function figuresOf(status) {
  const {
    hot_blobs: hot,
    merged_blobs: merged,
    warm_blobs: warm,
    index_bytes: indexBytes,
    replication_factor: factor,
  } = status;
  return [
    ["Hot blobs", countText(hot), `${bytesText(status.volume_bytes)} in volumes`],
    ["Merged blobs", countText(merged), `${bytesText(status.merged_bytes)} in chunks`],
    ["Warm blobs", countText(warm), `${bytesText(status.shard_bytes)} in shards`],
    ["Replication factor", factor === null ? "–" : `${factor.toFixed(2)} ×`, "all copies and shards"],
    [
      "RAM a blob",
      merged + warm > 0 ? `${(indexBytes / (merged + warm)).toFixed(1)} B` : "–",
      `${bytesText(indexBytes)} of index`,
    ],
    [
      "Free",
      bytesText(status.free_bytes),
      `on ${countText(status.disks.filter(({ state }) => state === "ok" || state === "full").length, "disk")}`,
    ],
  ];
}
