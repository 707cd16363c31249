/** Time that passes only when nothing else can happen, so that one seed replays a whole run. */
import { drainMicrotasks } from "bun:jsc";

/** Between two batches of events the process gets a turn of its own, for its timers and signals. */
const EVENTS_PER_TURN = 20_000;

export class VirtualTime {
  nowMs = 1_800_000_000_000;
  /** A heap of the moments at which something is due. */
  #moments = [];
  /** For each of those moments, its last event. The events of a moment form a ring, in the order of their making. */
  #lastEvents = new Map();
  startMs = this.nowMs;

  /** Returns how to call it off. */
  after(durationMs, action) {
    const event = this.#schedule(durationMs, action);
    return () => {
      event.action = undefined;
    };
  }

  sleep(durationMs) {
    return new Promise((resolve) => this.#schedule(durationMs, resolve));
  }

  /** Runs events until the promise has settled, and gives its outcome. */
  async run(promise, limitMs = 600_000) {
    let isSettled = false;
    const settle = () => {
      isSettled = true;
    };
    promise.then(settle, settle);
    const endMs = this.nowMs + limitMs;
    let isStuck = false;
    const runBatch = () => {
      drainMicrotasks();
      for (let count = 0; count < EVENTS_PER_TURN && !isSettled && !isStuck; count++) isStuck = !this.#runNext(endMs);
    };
    while (!isSettled) {
      // Microtasks can only be drained from outside of one.
      await new Promise((resolve, reject) => setImmediate(() => Promise.try(runBatch).then(resolve, reject)));
      if (isStuck) throw new Error("The simulation is stuck.");
    }
    return promise;
  }

  /** False if nothing is due by `endMs`. */
  #runNext(endMs) {
    if (this.#moments.length === 0) return false;
    const moment = this.#moments[0];
    if (this.startMs + moment > endMs) return false;
    const last = this.#lastEvents.get(moment);
    const { action, next } = last.next;
    if (last.next === last) this.#dropFirstMoment();
    else last.next = next;
    if (action) {
      this.nowMs = this.startMs + moment;
      action();
      drainMicrotasks();
    }
    return true;
  }

  #schedule(durationMs, action) {
    const moment = this.nowMs + durationMs - this.startMs;
    const last = this.#lastEvents.get(moment);
    const event = { action, next: last?.next };
    if (last) last.next = event;
    else {
      event.next = event;
      this.#addMoment(moment);
    }
    this.#lastEvents.set(moment, event);
    return event;
  }

  #addMoment(moment) {
    const heap = this.#moments;
    let at = heap.length;
    for (; at > 0 && heap[(at - 1) >> 1] > moment; at = (at - 1) >> 1) heap[at] = heap[(at - 1) >> 1];
    heap[at] = moment;
  }

  #dropFirstMoment() {
    const heap = this.#moments;
    this.#lastEvents.delete(heap[0]);
    const moved = heap.pop();
    if (heap.length === 0) return;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && heap[child + 1] < heap[child]) child++;
      if (heap[child] >= moved) break;
      heap[at] = heap[child];
      at = child;
    }
    heap[at] = moved;
  }
}
