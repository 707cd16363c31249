/** The console's entry point: signing in, switching pages, and polling /status. */

import { access, loadAccess, mayBrowse } from "./access.js";
import { callJson, hasToken, messageOf, Refusal, setToken } from "./api.js";
import { hideBlobs, showBlobs } from "./browser.js";
import { showBuckets, showLargestBuckets } from "./buckets.js";
import { byId, failure, inputById, timeText, visible } from "./dom.js";
import { showGroups } from "./group-map.js";
import { showJobs } from "./jobs.js";
import { showKeys } from "./keys.js";
import { showOverview } from "./overview.js";
import { placeNow, sectionNow } from "./place.js";
import { historyQuery, showTraffic } from "./traffic.js";
import { showNoVerdict, showVerdict, VERDICTS } from "./verdict.js";

const POLL_MS = 1000;
/** Away from the overview, only the verdict in the header needs the status. */
const SLOW_POLL_MS = 10_000;
const TITLES = {
  overview: "Overview",
  buckets: "Buckets",
  blobs: "Blobs",
  keys: "Keys",
  "sign-in": "Sign in",
  trouble: "Error",
};

/** @typedef {keyof typeof TITLES} Page */
/** @type {Page | undefined} */
let page;
let isSignedIn = false;
/** When the next status is due, or Infinity while one is on its way. */
let pollAtMs = 0;

/** @returns {Page} */
function wantedPage() {
  if (sectionNow() === "keys" && access.admin) return "keys";
  if (access.monitor && !(sectionNow() === "blobs" && mayBrowse())) return "overview";
  return placeNow().bucket === "" ? "buckets" : "blobs";
}

/** @param {Page} next */
function open(next) {
  page = next;
  for (const name of Object.keys(TITLES)) byId(`${name}-page`).hidden = name !== page;
  const tabs = { overview: access.monitor, buckets: mayBrowse(), keys: access.admin };
  for (const [name, isAllowed] of Object.entries(tabs)) {
    const isCurrent = name === (page === "blobs" ? "buckets" : page);
    Object.assign(byId(`to-${name}`), { hidden: !isSignedIn || !isAllowed, ariaCurrent: isCurrent ? "page" : null });
  }
  byId("sign-out").hidden = page === "sign-in" || !hasToken();
  byId("who").hidden = !isSignedIn;
  const { bucket, prefix } = placeNow();
  document.title = `${page === "blobs" ? visible(`${bucket}/${prefix}`) : TITLES[page]} · Hayloft`;
  if (page !== "blobs") hideBlobs();
}

function route() {
  if (!isSignedIn) return;
  open(wantedPage());
  if (page === "blobs") showBlobs();
  if (page === "buckets") void showBuckets();
  if (page === "keys") void showKeys();
  if (page === "overview" && pollAtMs < Infinity) pollAtMs = 0;
  void pollIfDue();
}

function askForToken() {
  if (hasToken())
    byId("refusal").textContent = isSignedIn
      ? "The token has expired or was withdrawn."
      : "The host does not know that token.";
  isSignedIn = false;
  setToken(undefined);
  showHealth("idle", "");
  open("sign-in");
  byId("token").focus();
}

async function signIn() {
  try {
    await loadAccess();
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) return;
    byId("trouble-page").replaceChildren(failure("The console cannot start", messageOf(error), () => void signIn()));
    return open("trouble");
  }
  isSignedIn = true;
  const title = access.expires ? `This key expires on ${timeText(access.expires)}.` : "";
  Object.assign(byId("who"), { textContent: visible(access.name ?? ""), title });
  byId("job-actions").hidden = !access.admin;
  route();
}

/** @param {string} tone @param {string} text */
function showHealth(tone, text) {
  Object.assign(byId("health"), { className: `pill ${tone}`, textContent: text, hidden: text === "" });
}

async function pollIfDue() {
  if (!isSignedIn || !access.monitor || performance.now() < pollAtMs) return;
  if (document.hidden && pollAtMs > 0) return;
  pollAtMs = Infinity;
  try {
    /** @type {import("./api.js").LiveStatus} */
    const status = await callJson(`status?${historyQuery()}`, { signal: AbortSignal.timeout(15_000) });
    showHealth(VERDICTS[status.health].tone, VERDICTS[status.health].name);
    for (const show of [showVerdict, showOverview, showLargestBuckets, showTraffic, showGroups, showJobs]) show(status);
  } catch (error) {
    showNoVerdict(messageOf(error));
    if (isSignedIn) showHealth("bad", messageOf(error));
  }
  pollAtMs = performance.now() + (page === "overview" ? POLL_MS : SLOW_POLL_MS);
}

byId("host").textContent = location.host;
byId("sign-in-page").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(inputById("token").value.trim().toWellFormed());
  inputById("token").value = "";
  void signIn();
});
byId("sign-out").addEventListener("click", () => {
  sessionStorage.clear();
  location.replace(location.pathname);
});
addEventListener("unauthorized", askForToken);
addEventListener("hashchange", route);
setInterval(() => void pollIfDue(), POLL_MS / 4);
void signIn();
