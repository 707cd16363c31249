/** Signed links. They let the browser itself fetch a blob, so neither the token nor the page's memory is involved. */

/** @import { BlobName } from "./api.js" */
import { notify } from "./activity.js";
import { blobPath, callJson, messageOf } from "./api.js";
import { ask, copyable, field, select } from "./dialogs.js";
import { link, make, timeText, visible } from "./dom.js";

/** Long enough to watch a film, or to resume a download. */
const OWN_USE_SECONDS = 4 * 3600;
const LIFETIMES = { "10 minutes": "600", "1 hour": "3600", "1 day": "86400", "7 days": "604800" };

/** @param {BlobName} blob @returns {Promise<{ url: string, expires: string | null }>} */
export async function linkTo(blob, ttlSeconds = OWN_USE_SECONDS) {
  const { url, expires } = await callJson(`${blobPath(blob, "links")}&ttl=${ttlSeconds}`, { method: "POST" });
  // A proxy may serve this page under a path of its own.
  return { url: new URL(`.${url}`, location.href).href, expires };
}

/** @param {BlobName} blob */
export async function download(blob) {
  try {
    const { url } = await linkTo(blob);
    const href = `${url}${url.includes("?") ? "&" : "?"}download`;
    Object.assign(link(href), { download: blob.name.split("/").at(-1) }).click();
  } catch (error) {
    notify(messageOf(error), true);
  }
}

/** @param {BlobName} blob */
export async function share(blob) {
  const lifetime = select(LIFETIMES, "1 day");
  const lifetimeField = field("Expires after", lifetime);
  const result = make("div");
  const renew = async () => {
    const chosen = lifetime.value;
    result.inert = true;
    const parts = await linkTo(blob, Number(chosen)).then(
      ({ url, expires }) => {
        lifetimeField.hidden = expires === null;
        const meaning = expires
          ? `Anyone who has this link can read the blob until ${timeText(expires)}, or until your token is withdrawn.`
          : "This host has no token, so the link does not expire. Anyone who can reach the host can read the blob.";
        return [copyable("Link", url), make("p.muted", meaning)];
      },
      (error) => [make("p.bad", messageOf(error))],
    );
    if (chosen !== lifetime.value) return;
    result.replaceChildren(...parts);
    result.inert = false;
  };
  lifetime.addEventListener("change", () => void renew());
  await renew();
  await ask({ title: "Share a link", cancel: "Done" }, make("p.name", visible(blob.name)), lifetimeField, result);
}
