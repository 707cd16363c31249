import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { resolveSettings } from "../../../src/cli/settings/settings.ts";
import { readToken } from "../../../src/cli/settings/typed-file.ts";
import { parseBytes, parseDurationMs, parseListen } from "../../../src/cli/settings/values.ts";
import { hayloft, tempDir } from "../../support/processes.ts";

const dir = tempDir();
const fileWith = (content) => {
  writeFileSync(`${dir}/file`, content);
  return `${dir}/file`;
};
const flagsOf = (flags) =>
  new Map(Object.entries(flags).map(([name, text]) => [name, { texts: [text], label: `--${name}` }]));

const FORMS = {
  plain: (text) => text,
  "a BOM and CRLF": (text) => `\ufeff${text.replaceAll("\n", "\r\n")}`,
  "UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  "big-endian UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  "UTF-16 with no BOM": (text) => Buffer.from(text, "utf16le"),
  "stray spaces and empty lines": (text) => `\n \t${text.replaceAll("\n", " \u00a0\n\n  ")}`,
};

describe.each(Object.keys(FORMS))("a file with %s", (form) => {
  test("gives its token", () => expect(readToken(fileWith(FORMS[form]("s3cret\n")))).toBe("s3cret"));

  test("gives its settings", () => {
    const config = fileWith(FORMS[form]('data = "störe"\ngroups = 8\npublic_read = ["abc", "def"]\ninsecure = true\n'));
    const settings = resolveSettings(["data", "groups", "public-read", "insecure"], flagsOf({ config }), {});
    expect(settings).toEqual({ data: [`${dir}/störe`], groups: 8, "public-read": ["abc", "def"], insecure: true });
  });
});

test.each([
  ["", "no token"],
  ["one\ntwo", "lacks a right"],
  ["two words", "no space"],
  [Buffer.from([0x61, 0xe9]), "UTF-8"],
])("the token file %j is refused", (content, message) => {
  expect(() => readToken(fileWith(content))).toThrow(message);
});

test("flags win over variables, and variables over the file", () => {
  const config = fileWith('groups = 1\nchunks = 1\nmerge-files = 1\ninsecure = true\nserver = "localhost:1"');
  const variables = {
    HAYLOFT_CONFIG: config,
    HAYLOFT_GROUPS: "2",
    HAYLOFT_CHUNKS: "2",
    HAYLOFT_INSECURE: "false",
    HAYLOFT_DATA: "d",
  };
  const settings = resolveSettings(
    ["groups", "chunks", "merge-files", "insecure", "server", "data"],
    flagsOf({ groups: "3" }),
    variables,
  );
  expect(settings).toEqual({ groups: 3, chunks: 2, "merge-files": 1, insecure: false, data: ["d"] });
});

test.each([
  ["gruops = 1", 'unknown key "gruops"'],
  ['groups = "many"', "groups in"],
  ["groups = [1, 2]", "one value"],
  ["\ndata = /var/lib", "Line 2"],
])("the config %j is refused", (content, message) => {
  expect(() => resolveSettings(["groups"], flagsOf({ config: fileWith(content) }), {})).toThrow(message);
});

test("sizes, durations and addresses are read as people type them", () => {
  expect(["100MB", "1.5 GiB", "64k", "10mb/s", "5"].map(parseBytes)).toEqual([1e8, 1.5 * 2 ** 30, 64_000, 1e7, 5]);
  expect(["15d", "1h30m", "2 days", "500ms"].map(parseDurationMs)).toEqual([
    1_296_000_000, 5_400_000, 172_800_000, 500,
  ]);
  expect(parseListen("[::1]:80")).toEqual({ hostname: "[::1]", port: 80 });
  for (const wrong of ["15", "d", "1x", "0s", "-1d"]) expect(() => parseDurationMs(wrong)).toThrow("such as");
  for (const wrong of ["0", "MB", "1,5MB", "1PB"]) expect(() => parseBytes(wrong)).toThrow("such as");
});

test.each([
  [[], "Usage"],
  [["frobnicate"], "unknown command"],
  [["status"], "--server URL"],
  [["status", "--data", "a", "--server", "localhost:1"], "not both"],
  [["merge", "--data", "a", "--nope"], "unknown option"],
  [["merge", "--data", "a", "--rate", "fast"], "100MB"],
  [["serve"], "--data"],
  [["serve", "--data", "a", "--groups", "0"], "from 1 to"],
  [["serve", "--data", "a", "--token-file", "/nonexistent"], "token file"],
  [["import", "/nonexistent", "--bucket", "abc", "--data", "a"], "cannot be found"],
  [["import", ".", "--data", "a"], "--bucket"],
])("hayloft %j is wrong usage", async (words, message) => {
  expect(await hayloft(words)).toEqual({ status: 2, stdout: "", stderr: expect.stringContaining(message) });
});

test.each(["serve", "import", "merge", "verify", "recover", "status"])("hayloft %s has help", async (command) => {
  expect(await hayloft([command, "--help"])).toMatchObject({ status: 0, stdout: expect.stringContaining("--data") });
});
