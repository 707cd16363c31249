/** The page that shows one folder of a bucket. It holds one page of the listing at a time, however large the folder is. */

/** @import { Place } from "./place.js" */
import { mayList, mayWrite, rootsOf } from "./access.js";
import { listPage, messageOf } from "./api.js";
import { closeDetails, hideDetails, showDetails } from "./details.js";
import { ask, field, input } from "./dialogs.js";
import { byId, countText, failure, inputById, link, make, placeholder, visible } from "./dom.js";
import { markOpen, showEntries } from "./entries.js";
import { pagerOf } from "./pager.js";
import { folderOf, go, hashOf, placeNow } from "./place.js";
import { acceptUploads } from "./upload.js";

const PAGE_ENTRIES = 100;
const TYPING_PAUSE_MS = 200;

/** The listing that is on the page, which opening a blob's details does not change. */
let listed = { hash: "", stop: new AbortController() };
let typingTimer = 0;

export function hideBlobs() {
  clearTimeout(typingTimer);
  listed.stop.abort();
  listed.hash = "";
  showEntries(placeNow(), [], [], listed.stop.signal);
  byId("listing-end").replaceChildren();
  hideDetails();
}

/** Shows the place that the URL names. */
export function showBlobs() {
  const place = placeNow();
  const hash = hashOf({ ...place, name: "", alt: "" });
  if (hash !== listed.hash) {
    clearTimeout(typingTimer);
    showToolbar(place);
    void showListing(place);
    scrollTo(0, 0);
    if (document.activeElement !== byId("filter")) byId("listing").focus({ preventScroll: true });
  }
  if (place.name === "") hideDetails();
  else void showDetails(place);
  markOpen(place);
}

/** @param {Place} place */
function showToolbar(place) {
  const { bucket, prefix, view } = place;
  const folder = folderOf(prefix);
  const crumbs = [link("#blobs", "Buckets"), link(hashOf({ bucket, view }), visible(bucket))];
  for (const { 1: segment, index } of folder.matchAll(/([^/]*)\//g)) {
    const own = folder.slice(0, index + segment.length + 1);
    crumbs.push(link(hashOf({ bucket, prefix: own, view }), visible(segment) || "(empty)"));
  }
  crumbs[crumbs.length - 1].ariaCurrent = "page";
  byId("crumbs").replaceChildren(...crumbs);
  inputById("filter").value = prefix.slice(folder.length);
  byId("as-list").ariaPressed = String(view !== "gallery");
  byId("as-gallery").ariaPressed = String(view === "gallery");
  byId("write-actions").hidden = !destinationNow();
}

/** @param {Place} place */
async function showListing(place) {
  const { bucket, prefix, after } = place;
  listed.stop.abort();
  listed = { hash: hashOf({ ...place, name: "", alt: "" }), stop: new AbortController() };
  const { signal } = listed.stop;
  byId("listing").ariaBusy = "true";
  // The rows of the last place must not be selected or deleted under the breadcrumbs of this one.
  byId("rows").inert = true;
  byId("delete-selected").hidden = true;
  try {
    const page = mayList(bucket, prefix)
      ? await listPage(bucket, { prefix, after, delimiter: "/", limit: String(PAGE_ENTRIES) }, signal)
      : { blobs: [], prefixes: rootsOf(bucket).filter((root) => root.startsWith(prefix)), next: null };
    signal.throwIfAborted();
    const { blobs, prefixes: folders = [], next } = page;
    showEntries(place, folders, blobs, signal);
    markOpen(placeNow());
    const counts = [
      folders.length > 0 && countText(folders.length, "folder"),
      blobs.length > 0 && countText(blobs.length, "blob"),
    ].filter(Boolean);
    const isPaged = after !== "" || next !== null;
    byId("listing-end").replaceChildren(
      page.incomplete ? make("p.bad", "The store has lost blobs, which are missing from this list.") : "",
      counts.length === 0 ? emptyState(place) : "",
      counts.length > 0 || isPaged
        ? pagerOf(place, next, `${counts.join(" and ") || "Nothing"}${isPaged ? " on this page" : ""}`)
        : "",
    );
  } catch (error) {
    if (signal.aborted) return;
    showEntries(place, [], [], signal);
    byId("listing-end").replaceChildren(failure("This folder cannot be listed", messageOf(error), refresh));
  }
  byId("listing").ariaBusy = null;
  byId("rows").inert = false;
}

/** @param {Place} place */
function emptyState({ bucket, prefix, after }) {
  const filter = prefix.slice(folderOf(prefix).length);
  if (!mayList(bucket, prefix)) return placeholder("key", "This token may not read here");
  if (after !== "") return placeholder("folder", "There is nothing more");
  if (filter !== "") return placeholder("search", `No name here starts with “${visible(filter)}”`, "Case matters.");
  const hints = destinationNow() ? ["Drop files or folders here to upload them."] : [];
  return placeholder("folder", `This ${prefix === "" ? "bucket" : "folder"} is empty`, ...hints);
}

function refresh() {
  if (listed.hash !== "") void showListing(placeNow());
}

/** A key whose prefix ends within a name may write some names of the folder, but not all. */
function destinationNow() {
  const { bucket, prefix } = placeNow();
  return mayWrite(bucket, prefix) ? { bucket, folder: folderOf(prefix) } : undefined;
}

function applyFilter() {
  const { bucket, prefix, view } = placeNow();
  const folder = folderOf(prefix);
  const next = folder + inputById("filter").value.toWellFormed();
  // Back leaves the filter in one step, and not letter by letter.
  if (next !== prefix) go({ bucket, prefix: next, view }, { replaces: prefix !== folder });
}

async function openNewFolder() {
  const name = input({ required: true });
  const hint = make("p.muted", "A folder is a prefix of names, so it exists once you upload a file into it.");
  if (!(await ask({ title: "New folder", action: "Open" }, field("Name", name), hint))) return;
  const { bucket, prefix, view } = placeNow();
  go({ bucket, prefix: `${folderOf(prefix)}${name.value.replace(/\/$/, "")}/`, view });
}

byId("filter").addEventListener("input", () => {
  clearTimeout(typingTimer);
  typingTimer = window.setTimeout(applyFilter, TYPING_PAUSE_MS);
});
byId("as-list").addEventListener("click", () => go({ ...placeNow(), view: "" }));
byId("as-gallery").addEventListener("click", () => go({ ...placeNow(), view: "gallery" }));
byId("refresh").addEventListener("click", refresh);
byId("new-folder").addEventListener("click", () => void openNewFolder());
addEventListener("blobs-changed", refresh);
document.addEventListener("keydown", (event) => {
  if (listed.hash === "" || document.querySelector("dialog")) return;
  if (event.key === "Escape" && placeNow().name !== "") closeDetails();
  if (event.key === "/" && event.target !== byId("filter")) {
    event.preventDefault();
    byId("filter").focus();
  }
});
acceptUploads(destinationNow);
