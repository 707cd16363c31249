/** The dashboard's entry point: signing in, switching pages, and polling /status. */

import { call, hasToken, messageOf, Refusal, setToken } from "./api.js";
import { showBlobs } from "./browser.js";
import { byId, inputById } from "./dom.js";
import { showGroups } from "./group-map.js";
import { showJobs } from "./jobs.js";
import { showOverview } from "./overview.js";
import { showTraffic } from "./traffic.js";
import { showNoVerdict, showVerdict, VERDICTS } from "./verdict.js";

const POLL_MS = 1000;

/** What the token may see. A token that cannot read /status gets only "blobs". @type {"unknown" | "none" | "blobs" | "all"} */
let access = "unknown";

function route() {
  const isIn = access === "blobs" || access === "all";
  const isBlobs = access === "blobs" || location.hash.startsWith("#blobs");
  byId("sign-in").hidden = access !== "none";
  byId("sign-out").hidden = !isIn || !hasToken();
  byId("overview-page").hidden = !isIn || isBlobs;
  byId("blobs-page").hidden = !isIn || !isBlobs;
  byId("to-overview").hidden = access !== "all";
  byId("to-blobs").hidden = !isIn;
  byId("to-overview").ariaCurrent = isBlobs ? null : "page";
  byId("to-blobs").ariaCurrent = isBlobs ? "page" : null;
  if (access === "none") byId("token").focus();
  if (isIn && isBlobs) void showBlobs();
}

/** @param {typeof access} next */
function setAccess(next) {
  if (access === next) return;
  access = next;
  route();
}

/** @param {string} tone @param {string} text */
function showHealth(tone, text) {
  Object.assign(byId("health"), { className: `pill ${tone}`, textContent: text, hidden: text === "" });
}

async function refresh() {
  try {
    /** @type {import("./api.js").LiveStatus} */
    const status = await (await call("status", { signal: AbortSignal.timeout(15_000) })).json();
    setAccess("all");
    showHealth(VERDICTS[status.health].tone, VERDICTS[status.health].name);
    for (const show of [showVerdict, showOverview, showTraffic, showGroups, showJobs]) show(status);
  } catch (error) {
    const status = error instanceof Refusal ? error.status : 0;
    if (status !== 401 && status !== 403) {
      showNoVerdict(messageOf(error));
      return showHealth("bad", messageOf(error));
    }
    showHealth("idle", "");
    byId("refusal").textContent = status === 401 && hasToken() ? "The host does not know that token." : "";
    setAccess(status === 401 ? "none" : "blobs");
  }
}

async function poll() {
  if (access === "unknown" || (access === "all" && !document.hidden)) await refresh();
  setTimeout(() => void poll(), POLL_MS);
}

byId("host").textContent = location.host;
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(inputById("token").value.trim().toWellFormed());
  inputById("token").value = "";
  void refresh();
});
byId("sign-out").addEventListener("click", () => {
  setToken(undefined);
  location.reload();
});
addEventListener("hashchange", route);
void poll();
