/** Uploads the files and folders that are chosen or dropped on the page. It asks before it replaces a blob. */

import { Activity } from "./activity.js";
import { blobPath, putFile, Refusal } from "./api.js";
import { ask } from "./dialogs.js";
import { byId, bytesText, countText, inputById, make, visible } from "./dom.js";

const UPLOADS_AT_ONCE = 4;

/**
 * @typedef {{ bucket: string, folder: string }} Destination
 * @typedef {[path: string, file: File]} NamedFile
 */

/** @param {FileSystemEntry} entry @returns {AsyncGenerator<NamedFile>} */
async function* filesIn(entry) {
  if (entry.isFile) {
    yield [
      entry.fullPath.slice(1),
      await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject)),
    ];
    return;
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const entries = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (entries.length === 0) return;
    for (const inner of entries) yield* filesIn(inner);
  }
}

/** @param {(FileSystemEntry | File | null)[]} items @returns {AsyncGenerator<NamedFile>} */
async function* allFiles(items) {
  for (const item of items) {
    if (item instanceof File) yield [item.webkitRelativePath || item.name, item];
    else if (item) yield* filesIn(item);
  }
}

/** @param {string} name */
const confirmReplacing = (name) =>
  ask(
    { title: "Replace existing blobs?", action: "Replace", cancel: "Keep existing", isDangerous: true },
    make("p.name", visible(name)),
    make("p", "This blob exists already. Your answer also holds for the other files of this upload."),
  );

/** @param {Destination} destination @param {(FileSystemEntry | File | null)[]} items */
async function upload({ bucket, folder }, items) {
  const activity = new Activity("Uploading…");
  const files = allFiles(items);
  // The size of a dropped folder is not known until all of it has been read.
  const totalBytes = items.reduce((sum, item) => sum + (item instanceof File ? item.size : Number.NaN), 0);
  let [done, kept, sentBytes] = [0, 0, 0];
  /** @type {Promise<boolean> | undefined} */
  let replacing;

  /** @param {string} name @param {File} file @param {boolean} mayReplace */
  const send = async (name, file, mayReplace) => {
    let ownBytes = 0;
    const onProgress = (/** @type {number} */ bytes) => {
      sentBytes += bytes - ownBytes;
      ownBytes = bytes;
      const text = `Uploading: ${countText(done, "file")} done, ${bytesText(sentBytes)} sent`;
      activity.show(text, totalBytes > 0 ? sentBytes / totalBytes : undefined);
    };
    try {
      await putFile(blobPath({ bucket, name, alt: "" }), file, { mayReplace, signal: activity.signal, onProgress });
      done++;
    } catch (error) {
      onProgress(0);
      if (mayReplace || !(error instanceof Refusal && error.status === 412)) throw error;
      replacing ??= confirmReplacing(name);
      if (await replacing) await send(name, file, true);
      else kept++;
    }
  };
  const work = async () => {
    for await (const [path, file] of files) {
      if (activity.signal.aborted) return;
      await send(folder + path, file, (await replacing) ?? false).catch((error) => activity.fail(path, error));
    }
  };
  await Promise.all(
    Array.from({ length: UPLOADS_AT_ONCE }, () => work().catch((error) => activity.fail("A folder", error))),
  );
  activity.end(`Uploaded ${countText(done, "file")}.${kept > 0 ? ` Kept ${countText(kept, "existing blob")}.` : ""}`);
}

/** @param {() => Destination | undefined} destinationNow Undefined where the token may not write. */
export function acceptUploads(destinationNow) {
  /** @param {(FileSystemEntry | File | null)[]} items */
  const start = (items) => {
    const destination = destinationNow();
    if (destination && items.some(Boolean)) void upload(destination, items);
  };
  const zone = byId("blobs-page");
  zone.addEventListener("dragover", (event) => {
    event.preventDefault();
    zone.classList.toggle("dropping", !!destinationNow() && !!event.dataTransfer?.types.includes("Files"));
  });
  zone.addEventListener("dragleave", () => zone.classList.remove("dropping"));
  zone.addEventListener("drop", (event) => {
    event.preventDefault();
    zone.classList.remove("dropping");
    start(
      [...(event.dataTransfer?.items ?? [])].map((item) => {
        const entry = item.webkitGetAsEntry();
        return entry?.isDirectory ? entry : item.getAsFile();
      }),
    );
  });
  for (const id of ["files", "folders"]) {
    byId(`choose-${id}`).addEventListener("click", () => inputById(id).click());
    inputById(id).addEventListener("change", () => {
      start([...(inputById(id).files ?? [])]);
      inputById(id).value = "";
    });
  }
}
