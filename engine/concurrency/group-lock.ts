/**
 * A lock on a store's groups. A job claims some groups, or all of them, and jobs whose claims do not overlap run side by side.
 * Overlapping jobs run in their order of arrival, with one exception. While a job still waits for one that was running when it
 * arrived, later jobs may pass it. So a `verify` that waits for a long merge does not stop the short ones, and is never starved.
 */

interface Claim {
  /** Undefined for all groups. */
  groups?: readonly number[];
  /** The overlapping claims that were running when this one arrived. */
  blockers: Claim[];
  start(): void;
}

function overlap({ groups: a }: Pick<Claim, "groups">, { groups: b }: Claim): boolean {
  return !a || !b || a.some((group) => b.includes(group));
}

export class GroupLock {
  readonly #running = new Set<Claim>();
  readonly #waiting: Claim[] = [];

  /** Whether some job runs that has not claimed all groups. */
  get isShared(): boolean {
    return [...this.#running].some(({ groups }) => groups);
  }

  /** Whether a job on these groups would start at once. */
  isFree(groups: readonly number[]): boolean {
    return this.#mayStart({ groups }, this.#waiting.length);
  }

  /** Runs `action` with all groups claimed. */
  run<T>(action: () => Promise<T>): Promise<T> {
    return this.runFor(undefined, action);
  }

  async runFor<T>(groups: readonly number[] | undefined, action: () => Promise<T>): Promise<T> {
    const { promise: turn, resolve: start } = Promise.withResolvers<void>();
    const claim: Claim = { groups, start, blockers: [...this.#running].filter((other) => overlap({ groups }, other)) };
    this.#waiting.push(claim);
    this.#startSome();
    await turn;
    try {
      return await action();
    } finally {
      this.#running.delete(claim);
      this.#startSome();
    }
  }

  #startSome(): void {
    for (let at = 0; at < this.#waiting.length; at++) {
      const claim = this.#waiting[at];
      if (!this.#mayStart(claim, at)) continue;
      this.#waiting.splice(at--, 1);
      this.#running.add(claim);
      claim.blockers = [];
      claim.start();
    }
  }

  #mayStart(claim: Pick<Claim, "groups">, place: number): boolean {
    const mayBePassed = ({ blockers }: Claim): boolean => blockers.some((blocker) => this.#running.has(blocker));
    const ahead = this.#waiting.slice(0, place).filter((other) => !mayBePassed(other));
    return ![...this.#running, ...ahead].some((other) => overlap(claim, other));
  }
}
