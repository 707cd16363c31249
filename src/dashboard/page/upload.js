/** Uploads the files and folders that are chosen or dropped on the page. It asks before it replaces a blob. */

import { blobPath, call, messageOf, Refusal } from "./api.js";
import { byId, countText, inputById, visible } from "./dom.js";

const UPLOADS_AT_ONCE = 4;

/**
 * @typedef {{ bucket: string, prefix: string }} Place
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
    if (item instanceof File) yield [item.name, item];
    else if (item) yield* filesIn(item);
  }
}

/**
 * @param {() => Place} placeNow
 * @param {(text: string, isBad?: boolean) => void} notify
 * @param {(place: Place, outcome: string, isBad: boolean) => void} onDone
 */
export function acceptUploads(placeNow, notify, onDone) {
  /** @param {(FileSystemEntry | File | null)[]} items */
  async function upload(items) {
    if (!inputById("bucket").reportValidity()) return;
    const place = placeNow();
    const files = allFiles(items);
    let [done, failed, firstFailure] = [0, 0, ""];
    /** @type {boolean | undefined} */
    let mayReplace;
    /** @param {string} name @param {File} body */
    const put = async (name, body) => {
      const path = blobPath(place.bucket, name);
      await call(path, { method: "PUT", body, headers: mayReplace ? {} : { "if-none-match": "*" } }).catch((error) => {
        if (!(error instanceof Refusal && error.status === 412)) throw error;
        mayReplace ??= confirm(`${visible(name)} exists already. Replace it, and any others that do?`);
        if (!mayReplace) throw new Error("It exists already.");
        return call(path, { method: "PUT", body });
      });
    };
    /** @param {string} what @param {unknown} error */
    const fail = (what, error) => {
      failed++;
      firstFailure ||= `${visible(what)}: ${messageOf(error)}`;
    };
    const work = async () => {
      for await (const [path, file] of files) {
        await put(place.prefix + path, file).then(
          () => done++,
          (error) => fail(path, error),
        );
        notify(`Uploading: ${countText(done, "file")} done`);
      }
    };
    await Promise.all(Array.from({ length: UPLOADS_AT_ONCE }, () => work().catch((error) => fail("A folder", error))));
    onDone(
      place,
      `Uploaded ${countText(done, "file")}.${failed > 0 ? ` ${failed} failed. ${firstFailure}` : ""}`,
      failed > 0,
    );
  }

  const zone = byId("blobs-page");
  zone.addEventListener("dragover", (event) => {
    event.preventDefault();
    zone.classList.add("dropping");
  });
  zone.addEventListener("dragleave", () => zone.classList.remove("dropping"));
  zone.addEventListener("drop", (event) => {
    event.preventDefault();
    zone.classList.remove("dropping");
    void upload([...(event.dataTransfer?.items ?? [])].map((item) => item.webkitGetAsEntry() ?? item.getAsFile()));
  });
  byId("choose").addEventListener("click", () => inputById("files").click());
  inputById("files").addEventListener("change", () => {
    void upload([...(inputById("files").files ?? [])]);
    inputById("files").value = "";
  });
}
