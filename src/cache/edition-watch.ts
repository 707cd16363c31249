/**
 * Follows the edition of the stores' access rules, so that a deleted key or a new policy holds in a cache within two seconds. It asks
 * the stores in turn and waits for none of them, so one that hangs delays nothing but the next question to itself.
 */

import { type Stamp, ZERO_STAMP } from "../../engine/needle/stamp.ts";
import { EDITION_PATH } from "../access/cache-notes.ts";
import type { Upstreams } from "./upstreams.ts";

export const ASK_EDITION_EVERY_MS = 400;
const STORES_AT_ONCE = 2;
/** A lower edition is believed once no store has named the higher one for this long, as after a restore from a backup. */
const FORGET_AFTER_MS = 10_000;

export class EditionWatch {
  readonly #upstreams: Pick<Upstreams, "jsonOf" | "isShunned">;
  readonly #onChange: (edition: Stamp) => Promise<void>;
  readonly #asking = new Set<string>();
  #edition = ZERO_STAMP;
  #namedMs = 0;
  #turn = 0;

  constructor(upstreams: Pick<Upstreams, "jsonOf" | "isShunned">, onChange: (edition: Stamp) => Promise<void>) {
    this.#upstreams = upstreams;
    this.#onChange = onChange;
  }

  askSome(stores: readonly string[]): void {
    const idle = stores.filter((url) => !this.#asking.has(url));
    const working = idle.filter((url) => !this.#upstreams.isShunned(url));
    const urls = working.length > 0 ? working : idle;
    for (let count = 0; count < Math.min(STORES_AT_ONCE, urls.length); count++)
      void this.#ask(urls[this.#turn++ % urls.length]);
  }

  async #ask(url: string): Promise<void> {
    this.#asking.add(url);
    const call = { method: "GET", target: EDITION_PATH, headers: {} };
    const { edition } = (await this.#upstreams.jsonOf<{ edition: unknown }>([url], call)) ?? {};
    this.#asking.delete(url);
    if (typeof edition !== "string") return;
    if (edition < this.#edition && performance.now() - this.#namedMs < FORGET_AFTER_MS) return;
    this.#namedMs = performance.now();
    if (edition === this.#edition) return;
    this.#edition = edition;
    await this.#onChange(edition);
  }
}
