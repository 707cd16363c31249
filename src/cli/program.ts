/**
 * Parses the command line, runs the command, and turns its outcome into an exit status: 0 for success, 1 for a failure or
 * damage, and 2 for wrong usage.
 */

import { Command, CommanderError, Option } from "commander";
import { InputError, StoreError } from "../../engine/errors.ts";
import { version } from "../../package.json";
import type { CommandSpec } from "./commands/command-spec.ts";
import { COMMANDS } from "./commands/commands.ts";
import { printNotice, printResult } from "./output/output.ts";
import { groupedFlags } from "./settings/flag-groups.ts";
import { FLAGS, type FlagName } from "./settings/flags.ts";
import { type Layer, resolveSettings } from "./settings/settings.ts";
import { UsageError } from "./settings/usage-error.ts";

const FOOTER = `
Every flag is also a variable (--token-file is HAYLOFT_TOKEN_FILE) and a key in --config FILE.
Exit status: 0 done and healthy; 1 failed, or damage found or left; 2 wrong usage.`;

/** The commands that have subcommands, with their summaries. */
const FAMILIES: Record<string, string> = {
  key: "create, list and delete the keys of applications",
  cluster: "make, show and change a cluster whose map is in etcd",
};

interface Invocation {
  spec: CommandSpec;
  flags: Layer;
  words: string[];
}

function optionOf(name: FlagName, help = FLAGS[name].help): Option {
  const { value } = FLAGS[name];
  if (!value) return new Option(`--${name}`, help);
  return new Option(`--${name} <${value}>`, help).argParser((text, before: string[] = []) => [...before, text]);
}

function parseWords(words: string[]): Invocation {
  let invocation: Invocation | undefined;
  const program = new Command("hayloft")
    .description("A store for billions of small blobs.")
    .version(version)
    .addHelpText("afterAll", FOOTER)
    .showHelpAfterError("See hayloft --help, or hayloft COMMAND --help.")
    .exitOverride();
  const familyNamed = (name: string): Command =>
    program.commands.find((known) => known.name() === name) ?? program.command(name).description(FAMILIES[name]);
  for (const spec of COMMANDS) {
    const [first, ...rest] = spec.usage.split(" ");
    const command = first in FAMILIES ? familyNamed(first).command(rest.join(" ")) : program.command(spec.usage);
    command.description(spec.summary);
    const options = groupedFlags(spec.flags).map(({ name, heading }) => ({
      name,
      option: optionOf(name, spec.ownFlags?.[name]).helpGroup(heading),
    }));
    if (spec.examples) command.addHelpText("after", `\nExamples:\n${spec.examples.replace(/^(?=.)/gm, "  ")}`);
    for (const { option } of options) command.addOption(option);
    command.action(() => {
      const flags: Layer = new Map();
      for (const { name, option } of options) {
        const given = command.getOptionValue(option.attributeName()) as string[] | true | undefined;
        if (given) flags.set(name, { texts: given === true ? ["true"] : given, label: `--${name}` });
      }
      invocation = { spec, flags, words: command.args };
    });
  }
  program.parse(words, { from: "user" });
  return invocation as Invocation;
}

/** Returns the exit status. An error that is a bug is rethrown. */
export async function runProgram(words: string[]): Promise<number> {
  let wantsJson = words.includes("--json");
  try {
    const { spec, flags, words: rest } = parseWords(words);
    const names = spec.flags.filter((name) => flags.has(name) || !spec.ownFlags?.[name]);
    const settings = resolveSettings(names, flags, process.env);
    wantsJson = settings.json ?? false;
    return await spec.run(settings, rest);
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
    if (!(error instanceof UsageError || error instanceof StoreError)) throw error;
    printNotice(`hayloft: ${error.message}`);
    if (wantsJson) printResult(JSON.stringify({ ok: false, error: error.message }));
    return error instanceof UsageError || error instanceof InputError ? 2 : 1;
  }
}
