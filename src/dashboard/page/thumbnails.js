/** Draws the gallery's thumbnails. Only tiles in view are fetched, a few at a time, and only a small copy of each picture is kept. */

/** @import { BlobName } from "./api.js" */
import { blobPath, call, readAtMost } from "./api.js";
import { kindOfName, kindOfType, typeOf } from "./kinds.js";

/** A browser opens six connections to a host, and the rest of the page needs some. */
const LOADS_AT_ONCE = 4;
const MOST_BYTES = 8 * 1024 * 1024;
/** An SVG is kept whole. */
const MOST_SVG_BYTES = 256 * 1024;
const SIDE_PIXELS = 320;

/** @type {WeakMap<Element, () => Promise<void>>} */
const loaders = new WeakMap();
/** The frames that are in view and have not been fetched. @type {Set<Element>} */
const waiting = new Set();
let loading = 0;

const inView = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries) {
      if (isIntersecting && loaders.has(target)) waiting.add(target);
      else waiting.delete(target);
    }
    loadWaiting();
  },
  { rootMargin: "200px" },
);

function loadWaiting() {
  for (const frame of waiting) {
    if (loading >= LOADS_AT_ONCE) return;
    const load = loaders.get(frame);
    forget(frame);
    if (!load) continue;
    loading++;
    void load()
      // A tile whose picture cannot be shown keeps its icon.
      .catch(() => {})
      .then(() => {
        loading--;
        loadWaiting();
      });
  }
}

/** @param {Element} frame */
function forget(frame) {
  loaders.delete(frame);
  waiting.delete(frame);
  inView.unobserve(frame);
}

/** @param {Element} frame @param {BlobName & { size: number }} blob @param {AbortSignal} signal */
export function addThumbnail(frame, blob, signal) {
  // The names that the server assigns have no extension.
  const mayBePicture = kindOfName(blob.name) === "image" || !/\.\w{1,5}$/.test(blob.name);
  if (!mayBePicture || blob.size === 0 || blob.size > MOST_BYTES) return;
  loaders.set(frame, async () => {
    const picture = await thumbnailOf(blob, signal);
    if (picture) frame.replaceChildren(picture);
  });
  inView.observe(frame);
  signal.addEventListener("abort", () => forget(frame));
}

/** @param {BlobName} blob @param {AbortSignal} signal */
async function thumbnailOf(blob, signal) {
  const response = await call(blobPath(blob), { signal });
  const type = typeOf(response);
  if (kindOfType(type, blob.name) !== "image") return response.body?.cancel();
  if (type === "image/svg+xml") {
    // Behind a blob: URL, an SVG would have this page's origin if someone opened it by itself.
    const text = await (await readAtMost(response, MOST_SVG_BYTES)).text();
    const image = Object.assign(new Image(), { alt: "", src: `data:image/svg+xml,${encodeURIComponent(text)}` });
    await image.decode();
    return image;
  }
  const bitmap = await createImageBitmap(await readAtMost(response, MOST_BYTES));
  const scale = Math.min(1, SIDE_PIXELS / Math.max(bitmap.width, bitmap.height));
  const [width, height] = [bitmap.width, bitmap.height].map((side) => Math.ceil(side * scale));
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  context.imageSmoothingQuality = "high";
  context.drawImage(bitmap, 0, 0, width, height);
  bitmap.close();
  return canvas;
}
