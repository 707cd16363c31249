/** The overview's figures, disks, warm versions, sites and members. */

/** @import { LiveStatus } from "./api.js" */
import { bar, byId, bytesText, countText, durationText, make } from "./dom.js";

/** A clock that is further off than this is a problem in `status` too. */
const CLOCK_TOLERANCE_MS = 60_000;
const IN_USE = ["ok", "full", "stalled", "refusing", "read-only"];
/** @type {Record<string, string>} */
const TONES = {
  ok: "ok",
  self: "ok",
  up: "ok",
  full: "warn",
  stalled: "warn",
  "partly up": "warn",
  refusing: "warn",
  unused: "idle",
  "read-only": "warn",
  draining: "busy",
  leaving: "busy",
  unknown: "idle",
};

/** @param {string} state */
const pill = (state) => make(`span.pill.${TONES[state] ?? "bad"}`, state === "self" ? "this host" : state);

/** @param {number} offsetMs */
function clockPill(offsetMs) {
  const text = `clock ${durationText(Math.abs(offsetMs) / 1000)} ${offsetMs > 0 ? "ahead" : "behind"}`;
  return Math.abs(offsetMs) > CLOCK_TOLERANCE_MS && make("span.pill.warn", text);
}

/** @param {LiveStatus} status */
export function showOverview(status) {
  const { disks, members = [] } = status;
  byId("figures").replaceChildren(
    ...figuresOf(status).map(([label, value, note]) =>
      make("div.card", make("span.muted", label), make("strong", value), make("span.muted", note)),
    ),
  );
  byId("disks").replaceChildren(
    ...disks.flatMap(({ path, state, groups, capacity_bytes: capacity, free_bytes: free, reserve_bytes: reserve }) => {
      const isUp = IN_USE.includes(state);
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
  showSites(status);
  byId("members").replaceChildren(
    members.length > 0 ? make("h2", "Members", make("span.legend", directoryText(status))) : "",
    ...members
      .toSorted((a, b) => (a.site ?? "").localeCompare(b.site ?? ""))
      .map(
        ({ url, site, zone, state, mode = "active", groups = 0, release, clock_offset_ms: offsetMs, problem = "" }) =>
          Object.assign(
            make(
              "div.row",
              make("b", url),
              make(
                "span.muted",
                [site, zone !== url && zone, countText(groups, "group"), release].filter(Boolean).join(" · "),
              ),
              clockPill(offsetMs ?? 0),
              mode !== "active" && pill(mode),
              pill(state),
            ),
            { title: problem },
          ),
      ),
  );
}

/** @param {LiveStatus} status */
function showSites({ sites = [], can_lose: tolerance }) {
  const [first, ...details] = tolerance?.text ?? [];
  byId("sites").hidden = sites.length === 0;
  byId("sites").replaceChildren(
    make("h2", "Sites"),
    ...sites.map(
      ({ name, state, leaving, hosts, hosts_up: up, groups, free_bytes: free, capacity_bytes: capacity }) => {
        const facts = [
          `${up} of ${countText(hosts, "host")} up`,
          countText(groups, "group"),
          up > 0 && `${bytesText(free)} free of ${bytesText(capacity)}`,
        ];
        return make(
          "div.row",
          make("b", name),
          make("span.muted", facts.filter(Boolean).join(" · ")),
          leaving && pill("leaving"),
          pill(state),
        );
      },
    ),
    first ? make("p", make("b", "Can lose "), `${first}.`) : "",
    ...details.map((line) => make("p.muted", `${line[0].toUpperCase()}${line.slice(1)}.`)),
  );
}

/** @param {LiveStatus} status */
function showWarmVersions({ warm_versions: versions, failure_domain: domain }) {
  const weakestFirst = versions.toSorted(
    (a, b) => a.spare_failures - b.spare_failures || a.spare_shards - b.spare_shards,
  );
  const alike = Map.groupBy(weakestFirst, (own) =>
    [own.code, own.shards, own.spare_failures, own.outlives_zone, own.outlives_site, own.spans_sites].join(),
  );
  byId("warm").replaceChildren(
    versions.length > 0 ? make("h2", "Warm versions") : "",
    ...Array.from(alike.values(), (own) => {
      const [{ code, shards, spare_failures: failures, outlives_zone: outlivesZone }] = own;
      const [{ outlives_site: outlivesSite, spans_sites: spansSites }] = own;
      const margin = failures < 0 ? "too few shards" : `can lose ${countText(failures, `more ${domain}`)}`;
      const row = make(
        "div.row",
        make("b", countText(own.length, "version")),
        make("span.muted", `${code}${spansSites ? " in each of 3 sites" : ""} · ${countText(shards, "valid shard")}`),
        make(`span.pill.${failures > 0 ? "ok" : "bad"}`, margin),
        (outlivesSite === false || outlivesZone === false) &&
          make("span.pill.warn", `cannot lose a ${outlivesSite === false ? "site" : "zone"}`),
      );
      return Object.assign(row, { title: `Groups ${[...new Set(own.map(({ group }) => group))].join(", ")}` });
    }),
  );
}

/** @param {LiveStatus} status */
function directoryText({ directory, groups }) {
  if (!directory) return "";
  if (!directory.reachable) return `epoch ${directory.epoch} · etcd does not answer, so changes wait`;
  if (!directory.writable) return `epoch ${directory.epoch} · etcd refuses changes, so they wait`;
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
  const here = status.members ? " here" : "";
  return [
    [`Hot blobs${here}`, countText(hot), `${bytesText(status.volume_bytes)} in volumes`],
    [`Merged blobs${here}`, countText(merged), `${bytesText(status.merged_bytes)} in chunks`],
    [`Warm blobs${here}`, countText(warm), `${bytesText(status.shard_bytes)} in shards`],
    ["Replication factor", factor === null ? "–" : `${factor.toFixed(2)} ×`, "all copies and shards"],
    [
      "RAM per blob",
      merged + warm > 0 ? `${(indexBytes / (merged + warm)).toFixed(1)} B` : "–",
      `${bytesText(indexBytes)} of index`,
    ],
    [
      `Free${here}`,
      bytesText(status.free_bytes),
      `on ${countText(status.disks.filter(({ state }) => IN_USE.includes(state)).length, "disk")}`,
    ],
  ];
}
