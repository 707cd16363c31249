/** Time that passes only when nothing else can happen, so that one seed replays a whole run. */
export class VirtualTime {
  nowMs = 1_800_000_000_000;
  /** Latest first. */
  #events = [];

  /** Returns how to call it off. */
  after(durationMs, action) {
    const event = { atMs: this.nowMs + durationMs, action };
    let at = this.#events.length;
    while (at > 0 && this.#events[at - 1].atMs <= event.atMs) at--;
    this.#events.splice(at, 0, event);
    return () => {
      event.action = undefined;
    };
  }

  sleep(durationMs) {
    return new Promise((resolve) => this.after(durationMs, resolve));
  }

  /** Runs events until the promise has settled, and gives its outcome. */
  async run(promise, limitMs = 600_000) {
    let isSettled = false;
    const settle = () => {
      isSettled = true;
    };
    promise.then(settle, settle);
    const endMs = this.nowMs + limitMs;
    for (await new Promise(setImmediate); !isSettled; ) {
      const event = this.#events.pop();
      if (!event || event.atMs > endMs) throw new Error("The simulation is stuck.");
      if (!event.action) continue;
      this.nowMs = event.atMs;
      event.action();
      await new Promise(setImmediate);
    }
    return promise;
  }
}
