/** The list of buckets with their sizes and quotas, as a page of its own and as a card of the overview. */

/**
 * @import { BucketStatus } from "../../host/operations/bucket-status.ts"
 * @import { LiveStatus } from "./api.js"
 * @typedef {Omit<BucketStatus, "name">} Usage
 */
import { mayCreateBuckets, namedBuckets, rootsOf } from "./access.js";
import { callJson, messageOf } from "./api.js";
import { ask, field, input } from "./dialogs.js";
import { bar, byId, bytesText, countText, failure, icon, inputById, link, make, placeholder } from "./dom.js";
import { pagerOf } from "./pager.js";
import { go, hashOf, placeNow } from "./place.js";

const MOST_ON_OVERVIEW = 5;
const NEARLY_FULL = 0.9;

let stop = new AbortController();

/** A token that may read one prefix of a bucket starts there. @param {string} bucket */
function entranceOf(bucket) {
  const roots = rootsOf(bucket);
  return hashOf({ bucket, prefix: roots.length === 1 ? roots[0] : "" });
}

/** @param {number} share */
const quotaBar = (share) => bar([share >= 1 ? "bad" : share >= NEARLY_FULL ? "warn" : "ok", share]);

/** @param {number} used @param {number | null} quota @param {(amount: number) => string} textOf */
const usedText = (used, quota, textOf) => textOf(used) + (quota === null ? "" : ` of ${textOf(quota)}`);

/** @param {number | undefined} used @param {number | null} quota @param {(amount: number) => string} textOf */
function usageCell(used, quota, textOf) {
  if (used === undefined) return make("td.number.muted", "–");
  return make("td.number", usedText(used, quota, textOf), quota !== null && quotaBar(used >= quota ? 1 : used / quota));
}

/** @param {string} name @param {Partial<Usage>} usage */
function rowOf(name, { blobs, bytes, quota_blobs: mostBlobs = null, quota_bytes: mostBytes = null }) {
  const opener = link(entranceOf(name), icon("bucket"), name);
  return make("tr", make("td", opener), usageCell(blobs, mostBlobs, countText), usageCell(bytes, mostBytes, bytesText));
}

export async function showBuckets() {
  stop.abort();
  stop = new AbortController();
  const { signal } = stop;
  const place = placeNow();
  byId("new-bucket").hidden = !mayCreateBuckets();
  try {
    /** @type {{ buckets: string[], next: string | null, usage: Record<string, Usage>, usage_incomplete?: true }} */
    const page = await callJson(`buckets?${new URLSearchParams({ after: place.after })}`, { signal });
    const usage = new Map(Object.entries(page.usage));
    const names = [...new Set([...page.buckets, ...namedBuckets()])].sort();
    byId("bucket-rows").replaceChildren(...names.map((name) => rowOf(name, usage.get(name) ?? {})));
    byId("bucket-table").hidden = names.length === 0;
    const caveat = page.usage_incomplete ? "Some blobs are not counted yet." : "Sizes may lag until a merge.";
    byId("buckets-end").replaceChildren(
      names.length === 0 && place.after === ""
        ? placeholder("bucket", "There is no bucket yet", "A bucket comes into being with its first blob.")
        : pagerOf(place, page.next, `${countText(names.length, "bucket")}. ${caveat}`),
    );
    applyFilter();
  } catch (error) {
    if (signal.aborted) return;
    byId("bucket-table").hidden = true;
    byId("buckets-end").replaceChildren(
      failure("The buckets cannot be listed", messageOf(error), () => void showBuckets()),
    );
  }
}

function applyFilter() {
  const wanted = inputById("bucket-filter").value.trim().toLowerCase();
  const rows = [...byId("bucket-rows").querySelectorAll("tr")];
  for (const row of rows) row.hidden = !row.cells[0].textContent.includes(wanted);
  byId("no-such-bucket").hidden = rows.length === 0 || rows.some((row) => !row.hidden);
}

/** @param {LiveStatus} status */
export function showLargestBuckets({ buckets }) {
  const largest = buckets.toSorted((a, b) => b.bytes - a.bytes).slice(0, MOST_ON_OVERVIEW);
  byId("largest").replaceChildren(
    make("h2", buckets.length > largest.length ? "Largest buckets" : "Buckets"),
    largest.length === 0 ? make("p.muted", "No bucket has been counted yet.") : "",
    ...largest.map(({ name, blobs, bytes, quota_blobs: mostBlobs, quota_bytes: mostBytes }) => {
      const count =
        mostBlobs === null ? countText(blobs, "blob") : `${countText(blobs)} of ${countText(mostBlobs, "blob")}`;
      return make(
        "div.row",
        make("b", name),
        make("span.muted", `${count} · ${usedText(bytes, mostBytes, bytesText)}`),
      );
    }),
  );
}

async function openNewBucket() {
  const rule = "3 to 63 characters out of a-z, 0-9, '.' and '-'";
  const name = input({ required: true, pattern: "[a-z0-9.\\-]{3,63}", title: rule });
  const hint = make("p.muted", `A name has ${rule}. The bucket exists once you upload a file into it.`);
  if (await ask({ title: "New bucket", action: "Open" }, field("Name", name), hint)) go({ bucket: name.value });
}

byId("bucket-filter").addEventListener("input", applyFilter);
byId("new-bucket").addEventListener("click", () => void openNewBucket());
