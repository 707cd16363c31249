/** The page that lists a bucket, with thumbnails and downloads. */

/** @import { ListedBlob, Page } from "../../blobs/service/blob-service.ts" */
import { blobPath, call, messageOf } from "./api.js";
import { byId, bytesText, countText, inputById, make, visible } from "./dom.js";
import { acceptUploads } from "./upload.js";

const PAGE_BLOBS = 120;
const MOST_THUMBNAIL_BYTES = 8 * 1024 * 1024;
/** A download goes through the tab's memory, since a link cannot carry the token. */
const MOST_DOWNLOAD_BYTES = 1024 ** 3;
const HINT = "Drop files or folders here to upload them under this prefix.";

let shown = { bucket: "", prefix: "", next: "", stop: new AbortController() };

/** @type {WeakMap<Element, () => Promise<void>>} */
const loaders = new WeakMap();
const inView = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter(({ isIntersecting }) => isIntersecting)) {
    inView.unobserve(target);
    // If the thumbnail fails to load, the tile keeps its label.
    loaders
      .get(target)?.()
      .catch(() => {});
  }
});

/** @param {string} text @param {boolean} [isBad] */
function notify(text, isBad = false) {
  Object.assign(byId("notice"), { textContent: text, className: isBad ? "bad" : "muted" });
}

/** @param {string} bucket @param {string} [prefix] */
const hashOf = (bucket, prefix = "") => `#blobs?${new URLSearchParams({ bucket, prefix })}`;

/** Lists the bucket and prefix that the page's URL names. */
export async function showBlobs(notice = HINT, isBad = false) {
  shown.stop.abort();
  inView.disconnect();
  const place = new URLSearchParams(location.hash.split("?")[1]);
  const own = {
    bucket: place.get("bucket") ?? "",
    prefix: place.get("prefix") ?? "",
    next: "",
    stop: new AbortController(),
  };
  shown = own;
  byId("tiles").replaceChildren();
  byId("more").hidden = true;
  inputById("bucket").value = own.bucket;
  inputById("prefix").value = own.prefix;
  notify(notice, isBad);
  try {
    /** @type {{ buckets: string[] }} */
    const { buckets } = await (await call("buckets", { signal: own.stop.signal })).json();
    byId("buckets").replaceChildren(...buckets.map((name) => new Option(name)));
    byId("bucket-links").replaceChildren(
      ...buckets.slice(0, 24).map((name) => Object.assign(make("a", name), { href: hashOf(name) })),
    );
    if (own.bucket !== "") await showPage();
    else if (buckets.length > 0) location.replace(hashOf(buckets[0]));
    else notify("There is no bucket yet. Name one, and upload a file to it.");
  } catch (error) {
    if (!own.stop.signal.aborted) notify(messageOf(error), true);
  }
}

async function showPage() {
  const own = shown;
  const { bucket, prefix, next: after, stop } = own;
  byId("more").hidden = true;
  const query = new URLSearchParams({ prefix, after, limit: String(PAGE_BLOBS) });
  /** @type {Page} */
  const page = await (await call(`blobs/${encodeURIComponent(bucket)}?${query}`, { signal: stop.signal })).json();
  byId("tiles").append(...page.blobs.map((blob) => tileOf(bucket, blob, stop.signal)));
  own.next = page.next ?? "";
  byId("more").hidden = page.next === null;
  if (page.incomplete) notify("Some blobs are missing from this list: see the overview.", true);
  else if (after === "" && page.blobs.length === 0 && byId("notice").textContent === HINT)
    notify(`No blob here. ${HINT}`);
}

/** @param {string} bucket @param {ListedBlob} blob @param {AbortSignal} signal */
function tileOf(bucket, { name, alt, size, modified }, signal) {
  const preview = make("button", /\.(\w{1,5})$/.exec(name)?.[1] ?? "blob");
  const label = visible(
    name.startsWith(shown.prefix) && name !== shown.prefix ? name.slice(shown.prefix.lastIndexOf("/") + 1) : name,
  );
  const tile = make(
    "div.tile",
    preview,
    make("p", label),
    make("p.muted", bytesText(size) + (alt && ` · ${visible(alt)}`)),
  );
  tile.title = `${visible(name)}\n${countText(size, "byte")}, ${new Date(modified).toLocaleString()}`;
  preview.ariaLabel = `Download ${visible(name)}`;
  preview.addEventListener(
    "click",
    () => void download(bucket, name, alt, size).catch((error) => notify(messageOf(error), true)),
  );
  if (size > 0 && size <= MOST_THUMBNAIL_BYTES) {
    loaders.set(tile, () => showThumbnail(preview, blobPath(bucket, name, alt), signal));
    inView.observe(tile);
  }
  return tile;
}

/** @param {HTMLElement} preview @param {string} path @param {AbortSignal} signal */
async function showThumbnail(preview, path, signal) {
  const response = await call(path, { signal });
  const type = response.headers.get("content-type")?.split(";")[0] ?? "";
  if (!/^image\/(png|jpeg|gif|webp|avif|bmp|svg\+xml)$/.test(type)) return response.body?.cancel();
  const image = new Image();
  // An SVG behind a blob: URL would have this page's origin, if someone opened it by itself.
  image.src =
    type === "image/svg+xml"
      ? `data:image/svg+xml,${encodeURIComponent(await response.text())}`
      : URL.createObjectURL(new Blob([await response.arrayBuffer()], { type }));
  signal.addEventListener("abort", () => URL.revokeObjectURL(image.src));
  image.alt = "";
  image.draggable = false;
  await image.decode();
  preview.replaceChildren(image);
}

/** @param {string} bucket @param {string} name @param {string} alt @param {number} size */
async function download(bucket, name, alt, size) {
  if (size > MOST_DOWNLOAD_BYTES) throw new Error("That blob is too large to download here. Use curl or an S3 client.");
  const bytes = await (await call(blobPath(bucket, name, alt))).blob();
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(make("a"), { href, download: name.split("/").at(-1) }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

const typedPlace = () => ({ bucket: inputById("bucket").value, prefix: inputById("prefix").value });

byId("place").addEventListener("submit", (event) => {
  event.preventDefault();
  history.pushState(null, "", hashOf(typedPlace().bucket, typedPlace().prefix));
  void showBlobs();
});
byId("more").addEventListener("click", () => void showPage().catch((error) => notify(messageOf(error), true)));
acceptUploads(typedPlace, notify, ({ bucket, prefix }, outcome, isBad) => {
  history.replaceState(null, "", hashOf(bucket, prefix));
  void showBlobs(outcome, isBad);
});
