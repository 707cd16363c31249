/** `hayloft key create`, `list` and `delete`, and the text that they print. */

import { type CreatedKey, checkKeyName, type ListedKey } from "../../access/store-keys.ts";
import { printNotice, report, table } from "../output/output.ts";
import type { Settings } from "../settings/flags.ts";
import { quoted } from "../settings/values.ts";
import { withTarget } from "../target/target.ts";
import { type CommandSpec, TARGET } from "./command-spec.ts";

function createdLines({ name, access_key, secret_key, token }: CreatedKey): string[] {
  return [
    `Created the key ${name}. Its secrets are shown only this once.`,
    "",
    ...table([
      ["S3 access key", access_key],
      ["S3 secret key", secret_key],
      ["Bearer token", token],
    ]),
  ];
}

function rightsText({ admin, read, write }: ListedKey): string {
  const listed = (verb: string, scopes: string[]): string[] =>
    scopes.length > 0
      ? [`${verb} ${scopes.map((scope) => (/^[!-~]+$/.test(scope) ? scope : quoted(scope))).join(" ")}`]
      : [];
  return admin
    ? "admin"
    : [...listed("write", write), ...listed("read", read)].join("; ") || "only what policies allow";
}

function listLines({ keys }: { keys: ListedKey[] }): string[] {
  if (keys.length === 0) return ["The store has no keys. Make one with hayloft key create."];
  const rows = keys.map((key) => [
    key.name,
    key.access_key,
    key.expired ? "expired" : (key.expires?.replace(/\.\d+Z/, "Z") ?? "never"),
    rightsText(key),
  ]);
  return table([["Name", "Access key", "Expires", "Rights"], ...rows]);
}

async function create(settings: Settings, [name]: string[]): Promise<number> {
  const { read = [], write = [], admin = false, expires, server, "token-file": tokenFile } = settings;
  checkKeyName(name);
  const key = await withTarget(settings, "write", ({ keys }) => keys.createKey({ name, read, write, admin, expires }));
  if (!admin && read.length + write.length === 0)
    printNotice("The key has neither --read nor --write, so it may do only what a bucket's policy allows it.");
  if (server && !tokenFile)
    printNotice(
      "The host has no token, so its native API also allows everything without a key. To close it, serve with --token-file.",
    );
  return report(settings, key, createdLines, true);
}

export const KEY_COMMANDS: CommandSpec[] = [
  {
    usage: "key create <name>",
    summary: "create a key for S3 and the native API, and print its secrets",
    flags: ["read", "write", "admin", "expires", ...TARGET],
    examples: `hayloft key create shop --write shop --read media/public/ --server http://127.0.0.1:7070 --token-file token
hayloft key create audit --read '*' --expires 30d --config /etc/hayloft/hayloft.toml`,
    run: create,
  },
  {
    usage: "key list",
    summary: "list the keys and their rights, without their secrets",
    flags: TARGET,
    run: async (settings) =>
      report(settings, await withTarget(settings, "read", ({ keys }) => keys.listKeys()), listLines, true),
  },
  {
    usage: "key delete <name>",
    summary: "delete a key, which then stops working everywhere within two seconds",
    flags: TARGET,
    async run(settings, [name]) {
      checkKeyName(name);
      await withTarget(settings, "write", ({ keys }) => keys.deleteKey(name));
      return report(settings, { ok: true, name }, () => [`Deleted the key ${name}.`], true);
    },
  },
];
