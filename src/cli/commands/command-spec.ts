/** What the program needs to know of a command to parse its words, show its help and run it. */
import type { FlagName, Settings } from "../settings/flags.ts";

/** The flags that say which store a command works on. */
export const TARGET: FlagName[] = ["server", "data", "token-file", "tls-ca", "json", "config"];

export interface CommandSpec {
  /** The name, then any arguments. */
  usage: string;
  summary: string;
  flags: FlagName[];
  /** Example shell lines, shown at the end of the command's help. */
  examples?: string;
  /** Runs the command, and returns its exit status. */
  run(settings: Settings, words: string[]): Promise<number>;
}
