/**
 * Deletes blobs and folders, after asking. Each delete is conditional on the ETag that was listed, so a blob that someone has
 * replaced in the meantime stays.
 */

import { Activity } from "./activity.js";
import { blobPath, call, listPage, Refusal } from "./api.js";
import { ask, field, input } from "./dialogs.js";
import { countText, make, visible } from "./dom.js";

const DELETES_AT_ONCE = 4;
const MOST_NAMED = 6;

/** @typedef {{ name: string, alt: string, etag: string }} SeenBlob */

/** @param {string} bucket @param {SeenBlob[]} blobs @param {string[]} folders */
function confirmDelete(bucket, blobs, folders) {
  const names = [...folders, ...blobs.map(({ name, alt }) => (alt ? `${name} (alternate key ${alt})` : name))];
  const counts = [
    folders.length > 0 && countText(folders.length, "folder"),
    blobs.length > 0 && countText(blobs.length, "blob"),
  ];
  const typed = input({ required: true });
  const run = async () => {
    if (folders.length > 0 && typed.value !== bucket) throw new Error("That is not the bucket's name.");
  };
  return ask(
    { title: `Delete ${counts.filter(Boolean).join(" and ")}?`, action: "Delete", isDangerous: true, run },
    make("ul.names", ...names.slice(0, MOST_NAMED).map((name) => make("li.name", visible(name)))),
    names.length > MOST_NAMED && make("p.muted", `and ${names.length - MOST_NAMED} more`),
    make("p", folders.length > 0 && "Everything in a folder is deleted with it. ", "This cannot be undone."),
    folders.length > 0 && field(`Type the bucket's name, ${bucket}, to confirm`, typed),
  );
}

/** @param {string} bucket @param {SeenBlob[]} blobs @param {string[]} folders @param {AbortSignal} signal */
async function* everyBlob(bucket, blobs, folders, signal) {
  yield* blobs;
  for (const prefix of folders) {
    for (let after = /** @type {string | null} */ (""); after !== null; ) {
      const page = await listPage(bucket, { prefix, after }, signal);
      yield* page.blobs;
      after = page.next;
    }
  }
}

/** Returns the number of blobs that were deleted. @param {string} bucket @param {SeenBlob[]} blobs @param {string[]} [folders] */
export async function deleteAfterAsking(bucket, blobs, folders = []) {
  if (!(await confirmDelete(bucket, blobs, folders))) return 0;
  const activity = new Activity("Deleting…");
  const queue = everyBlob(bucket, blobs, folders, activity.signal);
  let deleted = 0;
  const work = async () => {
    for await (const { name, alt, etag } of queue) {
      if (activity.signal.aborted) return;
      try {
        await call(blobPath({ bucket, name, alt }), { method: "DELETE", headers: { "if-match": etag } });
        activity.show(`Deleting: ${countText(++deleted, "blob")} done`);
      } catch (error) {
        const isStale = error instanceof Refusal && error.status === 412;
        activity.fail(name, isStale ? new Error("It was replaced or deleted after it was listed.") : error);
      }
    }
  };
  await Promise.all(
    Array.from({ length: DELETES_AT_ONCE }, () => work().catch((error) => activity.fail("A folder", error))),
  );
  activity.end(`Deleted ${countText(deleted, "blob")}.`);
  return deleted;
}
