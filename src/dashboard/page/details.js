/**
 * The panel with one blob's preview, facts and actions. Stored content appears only as text or in an image, video or audio
 * element, none of which runs scripts.
 */

/** @import { BlobName } from "./api.js" */
import { mayWrite } from "./access.js";
import { blobPath, call, messageOf, Refusal, readAtMost } from "./api.js";
import { deleteAfterAsking } from "./delete.js";
import {
  button,
  byId,
  bytesText,
  countText,
  failure,
  icon,
  link,
  make,
  placeholder,
  timeText,
  visible,
} from "./dom.js";
import { kindOfType, typeOf } from "./kinds.js";
import { download, linkTo, share } from "./links.js";
import { folderOf, go, placeNow } from "./place.js";

const MOST_TEXT_BYTES = 64 * 1024;
const MOST_IMAGE_BYTES = 32 * 1024 * 1024;
const META_PREFIX = "x-hayloft-meta-";

let stop = new AbortController();

export const closeDetails = () => go({ ...placeNow(), name: "", alt: "" });

export function hideDetails() {
  stop.abort();
  byId("details").hidden = true;
  byId("details").replaceChildren();
}

/** @param {BlobName} blob */
export async function showDetails(blob) {
  hideDetails();
  stop = new AbortController();
  const { signal } = stop;
  const title = make("h2.name", visible(blob.name.slice(folderOf(blob.name).length) || blob.name));
  const close = Object.assign(button(".plain", closeDetails, icon("close")), { ariaLabel: "Close the details" });
  const body = make("div", make("div.preview"));
  byId("details").replaceChildren(make("div.heading", title, close), body);
  byId("details").hidden = false;
  byId("details").focus({ preventScroll: true });
  try {
    const head = await call(blobPath(blob), { method: "HEAD", signal });
    const preview = make("div.preview");
    body.replaceChildren(preview, actionsOf(blob, head), factsOf(blob, head));
    const shown = await previewOf(blob, head, signal).catch((error) => [noPreview(messageOf(error))]);
    if (!signal.aborted) preview.replaceChildren(...shown);
  } catch (error) {
    const isGone = error instanceof Refusal && error.status === 404;
    const reason = isGone ? "It does not exist. It may have been deleted, or have expired." : messageOf(error);
    body.replaceChildren(failure("This blob cannot be shown", reason, () => void showDetails(blob)));
  }
}

/** @param {Response} head */
const sizeOf = ({ headers }) => Number(headers.get("content-length"));

/** A proxy that compresses a reply marks its ETag as weak. @param {Response} head */
const etagOf = ({ headers }) => (headers.get("etag") ?? "").replace(/^W\//, "");

/** @param {BlobName} blob @param {Response} head */
function actionsOf(blob, head) {
  const remove = async () => {
    const deleted = await deleteAfterAsking(blob.bucket, [{ ...blob, etag: etagOf(head) }]);
    const place = placeNow();
    if (deleted > 0 && place.name === blob.name && place.alt === blob.alt)
      go({ ...place, name: "", alt: "" }, { replaces: true });
  };
  return make(
    "div.actions",
    button(".primary", () => void download(blob), icon("download"), "Download"),
    button("", () => void share(blob), icon("link"), "Share"),
    mayWrite(blob.bucket, blob.name) && button(".risky", () => void remove(), icon("trash"), "Delete"),
  );
}

/** A header has one character for each byte, and clients mostly send UTF-8. @param {string} value */
const headerText = (value) => new TextDecoder().decode(Uint8Array.from(value, (sign) => sign.charCodeAt(0)));

/** @param {BlobName} blob @param {Response} head */
function factsOf({ name, alt }, head) {
  const { headers } = head;
  const sizeBytes = sizeOf(head);
  const [modified, expires] = [headers.get("last-modified"), headers.get("x-hayloft-expires")];
  const facts = [
    ["Name", name],
    ["Alternate key", alt],
    ["Size", (sizeBytes < 1024 ? "" : `${bytesText(sizeBytes)} · `) + countText(sizeBytes, "byte")],
    ["Type", headers.get("content-type")],
    ["Modified", modified && timeText(modified)],
    ["Expires", expires && timeText(expires)],
    ["ETag", etagOf(head).replaceAll('"', "")],
    ["Encoding", headers.get("content-encoding")],
    ["Caching", headers.get("cache-control")],
    ["Disposition", headers.get("content-disposition")],
    ...[...headers]
      .filter(([header]) => header.startsWith(META_PREFIX))
      .map(([header, value]) => [header.slice(META_PREFIX.length), headerText(value)]),
  ];
  return make(
    "dl",
    ...facts.flatMap(([label, value]) => (value ? [make("dt", label ?? ""), make("dd", visible(value))] : [])),
  );
}

/** @param {string | Node} reason */
const noPreview = (reason) => placeholder("file", "No preview", reason);

/** @param {BlobName} blob @param {Response} head @param {AbortSignal} signal @returns {Promise<(Node | string)[]>} */
async function previewOf(blob, head, signal) {
  const [type, sizeBytes] = [typeOf(head), sizeOf(head)];
  const kind = kindOfType(type, blob.name);
  if (sizeBytes === 0) return [noPreview("The blob is empty.")];
  if (kind === "text") {
    // A range of an encoded body cannot be decoded.
    const headers = new Headers(
      head.headers.has("content-encoding") ? {} : { range: `bytes=0-${MOST_TEXT_BYTES - 1}` },
    );
    const start = await readAtMost(await call(blobPath(blob), { headers, signal }), MOST_TEXT_BYTES);
    const text = Object.assign(make("pre", await start.text()), { tabIndex: 0 });
    const isCut = start.size === MOST_TEXT_BYTES && sizeBytes !== MOST_TEXT_BYTES;
    return [text, isCut ? make("p.muted", `These are the first ${bytesText(MOST_TEXT_BYTES)}.`) : ""];
  }
  if (type === "application/pdf") {
    const opener = link((await linkTo(blob)).url, "Open the PDF in a new tab");
    return [placeholder("text", "PDF document", Object.assign(opener, { target: "_blank", rel: "noopener" }))];
  }
  if (kind === "file") return [noPreview("Download the blob to open it.")];
  if (kind === "image" && sizeBytes > MOST_IMAGE_BYTES) return [noPreview("The picture is too large.")];
  const { url } = await linkTo(blob);
  signal.throwIfAborted();
  const media =
    kind === "image"
      ? Object.assign(make("img"), { alt: "Preview", src: url })
      : Object.assign(make(kind), { controls: true, preload: "metadata", src: url });
  media.addEventListener("error", () => media.replaceWith(noPreview("This browser cannot show the blob.")));
  // A player that is only taken off the page keeps its connection.
  signal.addEventListener("abort", () => media.setAttribute("src", ""));
  return [media];
}
