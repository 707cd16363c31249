/** Sorts blobs into the kinds that have an icon and a preview of their own. */

/** @typedef {"image" | "video" | "audio" | "text" | "file"} Kind */

/** @type {[Kind, extensions: RegExp, types: RegExp][]} */
const KINDS = [
  ["image", /\.(png|jpe?g|gif|webp|avif|bmp|ico|svg)$/i, /^image\/(png|jpeg|gif|webp|avif|bmp|svg\+xml|.*icon)$/],
  ["video", /\.(mp4|m4v|webm|mov|mkv|ogv)$/i, /^video\//],
  ["audio", /\.(mp3|m4a|wav|ogg|opus|flac|aac)$/i, /^audio\//],
  [
    "text",
    /\.(txt|md|log|[ct]sv|jsonl?|ndjson|xml|html?|css|m?js|ya?ml|toml|ini|conf|sql|sh|py|go|rs|c|h)$/i,
    /^text\/|[/+](json|xml)$|^application\/(x-)?(javascript|ndjson|yaml|toml|sql|sh)$/,
  ],
];

/** A listing has no content types, so it goes by the extension. @param {string} name @returns {Kind} */
export const kindOfName = (name) => KINDS.find(([, extensions]) => extensions.test(name))?.[0] ?? "file";

/** @param {Response} response */
export const typeOf = ({ headers }) => (headers.get("content-type") ?? "").split(";")[0].trim().toLowerCase();

/** The extension decides if the type says nothing. @param {string} type @param {string} name @returns {Kind} */
export const kindOfType = (type, name) =>
  type.endsWith("/octet-stream") ? kindOfName(name) : (KINDS.find(([, , types]) => types.test(type))?.[0] ?? "file");
