import { constants } from "node:os";

const NAMES = ["SIGTERM", "SIGINT"] as const;
/** One Ctrl-C can arrive twice: from the terminal, and passed on by npm. */
const ECHO_MS = 1000;

/** Resolves with the first SIGTERM or SIGINT. A later signal ends the process at once, which is safe too. */
export function nextSignal(): Promise<string> {
  return new Promise((resolve) => {
    const onSignal = (name: string): void => {
      setTimeout(() => {
        for (const other of NAMES) process.off(other, onSignal);
      }, ECHO_MS);
      resolve(name);
    };
    for (const name of NAMES) process.on(name, onSignal);
  });
}

/** Linux drops a signal that PID 1 does not handle. In a container, this ends the process as the signal would anywhere else. */
export function endOnUnhandledSignals(): void {
  for (const name of NAMES)
    process.on(name, () => {
      if (process.listenerCount(name) === 1) process.exit(128 + constants.signals[name]);
    });
}
