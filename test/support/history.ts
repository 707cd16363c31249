/** What clients have done to each name, and what a read may therefore give. */
export class History {
  #ticks = 0;
  #writes = new Map();

  now() {
    return ++this.#ticks;
  }

  get names() {
    return [...this.#writes.keys()];
  }

  /** No body deletes. Call the result if the write is acknowledged; if not, it may take effect at any later time. */
  begin(name, body) {
    const write = { body, began: this.now(), ended: Number.POSITIVE_INFINITY };
    this.#writes.set(name, [...this.#of(name), write]);
    return {
      acknowledged: () => {
        write.ended = this.now();
      },
      mayExpire: () => {
        write.mayBeGone = true;
      },
      expired: () => {
        write.goneAt = this.now();
      },
      refused: () =>
        this.#writes.set(
          name,
          this.#of(name).filter((other) => other !== write),
        ),
    };
  }

  /** Throws if a read that began at `began` has given something stale, deleted or never written. */
  check(name, found, began, how) {
    const writes = this.#of(name);
    const lastBegan = writes.findLast((write) => write.ended < began).began;
    const allowed = writes
      .filter((write) => write.ended >= lastBegan)
      .flatMap(({ body, mayBeGone, goneAt }) =>
        goneAt < began ? [undefined] : mayBeGone ? [body, undefined] : [body],
      );
    if (allowed.includes(found)) return;
    const shown = (body) => body?.slice(0, 16) ?? "nothing";
    throw new Error(`${how} of ${name} gave ${shown(found)}, not one of ${allowed.map(shown).join(", ")}`);
  }

  #of(name) {
    return this.#writes.get(name) ?? [{ body: undefined, began: -2, ended: -1 }];
  }
}
