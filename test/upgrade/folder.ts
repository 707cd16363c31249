/** A folder of files, and how it has to look in the bucket "files". */
import { readdirSync, readFileSync, statSync } from "node:fs";

const READS_AT_ONCE = 16;

export class Folder {
  constructor(dir) {
    this.dir = dir;
    /** In the order of a listing. */
    this.names = namesUnder(dir, "").sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
  }

  /** Throws unless the host serves the file's bytes. */
  async compare(server, name) {
    const response = await server.fetch(`/blobs/files/${encodeURIComponent(name)}`);
    const bytes = Buffer.from(await response.arrayBuffer());
    if (response.status !== 200) throw new Error(`GET ${name}: ${response.status} ${bytes}`);
    if (!bytes.equals(readFileSync(`${this.dir}/${name}`))) throw new Error(`GET ${name}: the bytes differ.`);
  }

  /** Throws unless the host lists exactly the `limit` names from that position on. */
  async compareListing(server, first, limit) {
    const after = first > 0 ? encodeURIComponent(this.names[first - 1]) : "";
    const response = await server.fetch(`/blobs/files?limit=${limit}&after=${after}`);
    const { blobs, detail } = await response.json();
    if (response.status !== 200) throw new Error(`A listing: ${response.status} ${detail}`);
    const listed = blobs.map(({ name }) => name);
    if (!Bun.deepEquals(listed, this.names.slice(first, first + limit)))
      throw new Error(`The listing after "${after}" differs.`);
  }

  async compareAll(server) {
    const names = this.names.values();
    const read = async () => {
      for (const name of names) await this.compare(server, name);
    };
    await Promise.all(Array.from({ length: READS_AT_ONCE }, read));
    for (let first = 0; first <= this.names.length; first += 1000) await this.compareListing(server, first, 1000);
  }
}

/** Like `hayloft import`, it follows links to files and not those to folders. */
function namesUnder(dir, prefix) {
  return readdirSync(`${dir}/${prefix}`, { withFileTypes: true }).flatMap((entry) => {
    const name = prefix + entry.name;
    if (entry.isDirectory()) return namesUnder(dir, `${name}/`);
    return statSync(`${dir}/${name}`, { throwIfNoEntry: false })?.isFile() ? [name] : [];
  });
}
