/** The folders and blobs of one page of a listing, as rows or as tiles, and which of them are selected. */

/**
 * @import { ListedBlob } from "../../blobs/service/blob-service.ts"
 * @import { Place } from "./place.js"
 * @typedef {{ name: string, blob?: ListedBlob, item: HTMLElement, opener: HTMLElement, box?: HTMLInputElement }} Entry
 */
import { mayWrite } from "./access.js";
import { deleteAfterAsking } from "./delete.js";
import { input } from "./dialogs.js";
import { button, byId, bytesText, icon, inputById, link, make, timeText, visible } from "./dom.js";
import { kindOfName } from "./kinds.js";
import { download } from "./links.js";
import { folderOf, hashOf } from "./place.js";
import { addThumbnail } from "./thumbnails.js";

/** @type {{ bucket: string, entries: Entry[] }} */
let shown = { bucket: "", entries: [] };

/** @param {Place} place @param {string[]} folders @param {ListedBlob[]} blobs @param {AbortSignal} signal */
export function showEntries(place, folders, blobs, signal) {
  const entries = [
    ...folders.map((name) => entryOf(place, name, undefined, signal)),
    ...blobs.map((blob) => entryOf(place, blob.name, blob, signal)),
  ];
  shown = { bucket: place.bucket, entries };
  byId("entries").className = place.view === "gallery" ? "gallery" : "list";
  byId("entries").replaceChildren(...entries.map(({ item }) => item));
  byId("columns").hidden = entries.length === 0;
  byId("columns").classList.toggle("of-gallery", place.view === "gallery");
  showSelection();
}

/** @param {Place} place @param {string} name @param {ListedBlob | undefined} blob @param {AbortSignal} signal @returns {Entry} */
function entryOf(place, name, blob, signal) {
  const { bucket, view } = place;
  // S3 clients mark a folder with an empty blob that has the folder's own name.
  const label = visible(name.slice(folderOf(place.prefix).length)) || "(this folder's marker)";
  const fullLabel = blob?.alt ? `${label} (${visible(blob.alt)})` : label;
  const frame = make("span.frame", icon(blob ? kindOfName(name) : "folder"));
  const opener = link(
    hashOf(blob ? { ...place, name, alt: blob.alt } : { bucket, prefix: name, view }),
    frame,
    make("span.label", label),
    !!blob?.alt && make("span.pill.idle", visible(blob.alt)),
  );
  Object.assign(opener, { title: visible(name), ariaLabel: fullLabel, draggable: false });
  const box = mayWrite(bucket, name) ? input({ type: "checkbox", ariaLabel: `Select ${fullLabel}` }) : undefined;
  const item = make("li", box ?? make("span.no-box"), opener);
  if (blob) {
    const saver = button(".plain", () => void download({ bucket, ...blob }), icon("download"));
    Object.assign(saver, { ariaLabel: `Download ${fullLabel}`, title: "Download" });
    item.append(make("span.size", bytesText(blob.size)), make("span.time", timeText(blob.modified)), saver);
    if (view === "gallery") addThumbnail(frame, { bucket, ...blob }, signal);
  }
  return { name, blob, item, opener, box };
}

/** Marks the blob whose details are open. When they close, the focus returns to it. @param {Place} place */
export function markOpen({ name, alt }) {
  for (const { blob, item, opener } of shown.entries) {
    const isOpen = blob?.name === name && blob.alt === alt;
    if (name === "" && item.ariaCurrent) opener.focus();
    item.ariaCurrent = isOpen ? "true" : null;
  }
}

const selected = () => shown.entries.filter(({ box }) => box?.checked);

function showSelection() {
  const [count, possible] = [selected().length, shown.entries.filter(({ box }) => box).length];
  Object.assign(inputById("select-all"), {
    checked: count > 0 && count === possible,
    indeterminate: count > 0 && count < possible,
    disabled: possible === 0,
  });
  byId("delete-selected").hidden = count === 0;
  byId("selected-count").textContent = `Delete ${count} selected`;
}

byId("entries").addEventListener("change", showSelection);
byId("select-all").addEventListener("change", () => {
  for (const { box } of shown.entries) if (box) box.checked = inputById("select-all").checked;
  showSelection();
});
byId("delete-selected").addEventListener("click", () => {
  const blobs = selected().flatMap(({ blob }) => blob ?? []);
  const folders = selected().flatMap(({ name, blob }) => (blob ? [] : name));
  void deleteAfterAsking(shown.bucket, blobs, folders);
});
byId("listing").addEventListener("keydown", (event) => {
  const { entries } = shown;
  const at = entries.findIndex(({ item }) => item.contains(document.activeElement));
  const columns = entries.filter(({ item }) => item.offsetTop === entries[0].item.offsetTop).length;
  const step = { ArrowDown: columns, ArrowUp: -columns, ArrowRight: 1, ArrowLeft: -1 }[event.key];
  if (step === undefined || event.altKey || event.metaKey || (at < 0 && event.key !== "ArrowDown")) return;
  event.preventDefault();
  entries[at < 0 ? 0 : at + step]?.opener.focus();
});
