import { StoreError } from "../../engine/errors.ts";
import { blobName, contentOf } from "./memory-host.ts";

export function byUtf8(a, b) {
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}

/** What each name may hold: its last acknowledged value, or that of a later write whose outcome is unknown. */
export class Model {
  #names = new Map();

  clone() {
    const copy = new Model();
    for (const [name, values] of this.#names) copy.#names.set(name, [...values]);
    return copy;
  }

  /** Takes [name, body] pairs; no body deletes. Returns whether the write was acknowledged. */
  async write(host, pairs) {
    for (const [name, body] of pairs) this.#names.set(name, [...(this.#names.get(name) ?? [undefined]), body]);
    try {
      const contentFor = (body) => (body === undefined ? undefined : contentOf(body));
      await host.write(pairs.map(([name, body]) => ({ name: blobName(name), content: contentFor(body) })));
    } catch (error) {
      if (error instanceof StoreError) return false;
      throw error;
    }
    for (const [name, body] of pairs) {
      const values = this.#names.get(name);
      this.#names.set(name, values.slice(Math.max(0, values.indexOf(body, 1))));
    }
    return true;
  }

  /** Throws unless the host's blobs and its listing agree with the model. What has been seen must then stay. */
  async check(host, context = "") {
    const present = [];
    for (const [name, values] of this.#names) {
      const found = await host.get(name);
      if (!values.includes(found)) {
        const shown = (value) => value?.slice(0, 20) ?? "nothing";
        throw new Error(`${context}: ${name} holds ${shown(found)}, not one of ${values.map(shown).join(", ")}`);
      }
      this.#names.set(name, values.slice(values.indexOf(found)));
      if (found !== undefined) present.push(name);
    }
    const listed = await host.names();
    if (!Bun.deepEquals(listed, present.sort(byUtf8))) throw new Error(`${context}: listed ${listed}, not ${present}`);
    return present.length;
  }
}

let bodies = 0;

/** A body that no other call gives. */
export function freshBody(length = 200) {
  return `<body ${String(bodies++).padStart(9, "0")}>`.padEnd(length, ".");
}
