/** Keeps where the user is in the URL's fragment, so that reloading, Back and bookmarks work. */

/**
 * `prefix` is the folder followed by the filter. `after` selects a page, and `name` and `alt` the blob whose details are open.
 * @typedef {{ bucket: string, prefix: string, after: string, view: string, name: string, alt: string }} Place
 */
const FIELDS = /** @type {const} */ (["bucket", "prefix", "after", "view", "name", "alt"]);

export const sectionNow = () => location.hash.slice(1).split("?", 1)[0];

export function placeNow() {
  const query = new URLSearchParams(location.hash.slice(1 + sectionNow().length));
  return /** @type {Place} */ (Object.fromEntries(FIELDS.map((field) => [field, query.get(field) ?? ""])));
}

/** @param {Partial<Place>} place */
export function hashOf(place) {
  const query = String(new URLSearchParams(FIELDS.flatMap((field) => (place[field] ? [[field, place[field]]] : []))));
  return `#blobs${query && `?${query.replaceAll("%2F", "/")}`}`;
}

/** Everything up to the last slash. @param {string} name */
export const folderOf = (name) => name.slice(0, name.lastIndexOf("/") + 1);

/** @param {Partial<Place>} place */
export function go(place, { replaces = false } = {}) {
  history[replaces ? "replaceState" : "pushState"](null, "", hashOf(place));
  dispatchEvent(new Event("hashchange"));
}
