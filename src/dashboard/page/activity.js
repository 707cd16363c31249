/** The notes in the page's corner, which show the progress and the outcome of uploads and deletes on whatever page is open. */

import { messageOf } from "./api.js";
import { bar, button, byId, make, visible } from "./dom.js";

const MOST_OUTCOMES = 3;
const MOST_FAILURES_LISTED = 3;
const SUCCESS_SHOWN_MS = 6000;

let running = 0;

/** A bad outcome stays until it is dismissed. @param {string} text @param {string[]} [reasons] */
export function notify(text, isBad = false, reasons = []) {
  const body = make("div", make("p", text), ...reasons.map((reason) => make("p.muted", reason)));
  const note = make(`div.note.outcome.${isBad ? "bad" : "ok"}`, body);
  note.append(button("", () => note.remove(), "Dismiss"));
  note.role = isBad ? "alert" : "status";
  byId("notes").append(note);
  for (const old of [...byId("notes").querySelectorAll(".outcome")].slice(0, -MOST_OUTCOMES)) old.remove();
  if (!isBad) setTimeout(() => note.remove(), SUCCESS_SHOWN_MS);
}

/** Work on many blobs, which the user can stop. When it ends, the page gets the event "blobs-changed". */
export class Activity {
  #stop = new AbortController();
  #body = make("div");
  #note = make(
    "div.note.busy",
    this.#body,
    button("", () => this.#stop.abort(), "Stop"),
  );
  #failed = 0;
  /** @type {string[]} */
  #reasons = [];
  signal = this.#stop.signal;

  /** @param {string} text */
  constructor(text) {
    running++;
    this.show(text);
    byId("notes").append(this.#note);
  }

  /** @param {string} text @param {number} [share] */
  show(text, share) {
    this.#body.replaceChildren(make("p", text), share === undefined ? "" : bar(["busy", share]));
  }

  /** @param {string} name @param {unknown} error */
  fail(name, error) {
    if (this.signal.aborted) return;
    if (this.#failed++ < MOST_FAILURES_LISTED) this.#reasons.push(`${visible(name)}: ${messageOf(error)}`);
  }

  /** @param {string} outcome */
  end(outcome) {
    running--;
    this.#note.remove();
    const failures = this.#failed > 0 ? ` ${this.#failed} failed.` : "";
    notify(`${this.signal.aborted ? "Stopped. " : ""}${outcome}${failures}`, this.#failed > 0, this.#reasons);
    dispatchEvent(new Event("blobs-changed"));
  }
}

addEventListener("beforeunload", (event) => running > 0 && event.preventDefault());
