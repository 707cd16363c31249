/** For tests of what a listing returns, and of how much it reads. */
import { HotIndex } from "../../engine/hot/hot-index.ts";
import { FilenamesReader } from "../../engine/version/filenames.ts";
import { BUCKET, blobName, contentOf } from "./memory-host.ts";

/** Names that sort as their numbers do. */
export function numbered(prefix, first, end) {
  return Array.from({ length: end - first }, (_, at) => prefix + String(first + at).padStart(5, "0"));
}

/** Stores the body under each of the names, or deletes them if there is no body. */
export async function writeAll(host, names, body) {
  const writes = names.map((name) => ({ name: blobName(name), content: body && contentOf(body) }));
  for (let at = 0; at < writes.length; at += 500) await host.write(writes.slice(at, at + 500));
}

/** The names and then the folders of one page. */
export async function pageOf(host, query = {}) {
  const { blobs, prefixes = [] } = await host.blobs.list(BUCKET, { prefix: "", after: "", limit: 1000, ...query });
  return [...blobs.map(({ name }) => name), ...prefixes];
}

/** How many names the listings of all hosts read from hot indexes and from `filenames` while the action runs. */
export async function countNamesRead(action) {
  let count = 0;
  const originals = [HotIndex, FilenamesReader].map(({ prototype }) => [prototype, prototype.range]);
  for (const [prototype, range] of originals) {
    prototype.range = async function* (...words) {
      for await (const names of range.apply(this, words)) {
        count += names.length;
        yield names;
      }
    };
  }
  try {
    await action();
    return count;
  } finally {
    for (const [prototype, range] of originals) prototype.range = range;
  }
}
