/** What the program needs to know of a command to parse its words, show its help and run it. */
import type { FlagName, Settings } from "../settings/flags.ts";

/** The flags that say which store a command works on. */
export const TARGET: FlagName[] = ["server", "data", "token-file", "tls-ca", "json", "config"];

export interface CommandSpec {
  /** The name, then any arguments. */
  usage: string;
  summary: string;
  flags: FlagName[];
  /**
   * The flags that mean something else here than they do for `serve`, with their help. They count only on the command line, since a
   * variable or a config file holds the host's own value.
   */
  ownFlags?: Partial<Record<FlagName, string>>;
  /** Example shell lines, shown at the end of the command's help. */
  examples?: string;
  /** Runs the command, and returns its exit status. */
  run(settings: Settings, words: string[]): Promise<number>;
}
