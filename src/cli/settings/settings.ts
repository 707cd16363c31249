/**
 * Combines the three sources of settings, and parses their values. Flags win over environment variables, and variables over the
 * config file. An error names the source of the bad value.
 */

import { dirname, resolve } from "node:path";
import { parse as parseToml, TomlError } from "smol-toml";
import { FLAGS, type Flag, type FlagName, type Settings } from "./flags.ts";
import { readTypedFile } from "./typed-file.ts";
import { UsageError } from "./usage-error.ts";
import { quoted } from "./values.ts";

/** One source's unparsed values, each with the words that name it in an error. */
export type Layer = Map<FlagName, { texts: string[]; label: string }>;

function variableOf(name: FlagName): string {
  return `HAYLOFT_${name.toUpperCase().replaceAll("-", "_")}`;
}

function variablesLayer(variables: NodeJS.ProcessEnv): Layer {
  const layer: Layer = new Map();
  for (const name of Object.keys(FLAGS) as FlagName[]) {
    const text = variables[variableOf(name)]?.trim();
    if (text)
      layer.set(name, {
        texts: (FLAGS[name] as Flag<unknown>).keepsCommas
          ? text
              .split(",")
              .map((item) => item.trim())
              .filter(Boolean)
          : [text],
        label: variableOf(name),
      });
  }
  return layer;
}

function readToml(path: string): Record<string, unknown> {
  try {
    return parseToml(readTypedFile(path, "config file"));
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const reason = error.message.split("\n")[0].replace("Invalid TOML document: ", "");
    throw new UsageError(`Line ${error.line} of ${path} is not valid TOML: ${reason}. Text needs "quotes".`);
  }
}

function fileLayer(path: string): Layer {
  const layer: Layer = new Map();
  for (const [key, value] of Object.entries(readToml(path))) {
    const name = key.replaceAll("_", "-") as FlagName;
    if (!Object.hasOwn(FLAGS, name) || name === "config") {
      throw new UsageError(`${path} has the unknown key ${quoted(key)}. The keys are the flags' names, without "--".`);
    }
    if (layer.has(name)) throw new UsageError(`${path} sets ${name} twice.`);
    const label = `${key} in ${path}`;
    const texts = [value].flat().map((item) => {
      if (typeof item === "object") throw new UsageError(`${label} must be text, a number, true or false.`);
      const text = String(item).trim();
      const pathAt = name === "fallback-dir" ? text.indexOf("=") + 1 : 0;
      const own = text.slice(pathAt).trim();
      return FLAGS[name].isPath && own !== "" && own !== "-"
        ? text.slice(0, pathAt) + resolve(dirname(path), own)
        : text;
    });
    layer.set(name, { texts, label });
  }
  return layer;
}

function parseValue(flag: Flag<unknown>, given: string[], label: string): unknown {
  const texts =
    flag.isList && !flag.keepsCommas
      ? given
          .flatMap((text) => text.split(","))
          .map((text) => text.trim())
          .filter(Boolean)
      : given;
  if (!flag.isList && texts.length !== 1) throw new UsageError(`${label} takes one value, and has ${texts.length}.`);
  const values = texts.map((text) => {
    try {
      if (text === "") throw new UsageError("expected a value");
      return flag.parse(text);
    } catch (error) {
      throw error instanceof UsageError ? new UsageError(`${label} is ${quoted(text)}: ${error.message}.`) : error;
    }
  });
  return flag.isList ? values : values[0];
}

export function resolveSettings(names: readonly FlagName[], flags: Layer, variables: NodeJS.ProcessEnv): Settings {
  const layers = [flags, variablesLayer(variables)];
  const config = layers.find((layer) => layer.has("config"))?.get("config");
  if (config) layers.push(fileLayer(parseValue(FLAGS.config, config.texts, config.label) as string));

  // `data` and `server` are two ways to name one thing, so the stronger source decides between them.
  if (names.includes("server")) {
    if (flags.has("data") && flags.has("server")) throw new UsageError("Give --server or --data, not both.");
    const loser = layers.find((layer) => layer.has("data") || layer.has("server"))?.has("server") ? "data" : "server";
    for (const layer of layers) layer.delete(loser);
  }

  const settings: Record<string, unknown> = {};
  // A command that finds its host by the config file also trusts that host's own certificate.
  for (const name of names.includes("server") ? [...names, "tls-cert" as const] : names) {
    const given = layers.find((layer) => layer.has(name))?.get(name);
    if (given) settings[name] = parseValue(FLAGS[name], given.texts, given.label);
  }
  return settings;
}
