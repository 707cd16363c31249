/**
 * Reads the files that people write by hand: config, tokens, S3 keys and certificates. It accepts what common editors save,
 * which is UTF-8 or UTF-16 with any line endings.
 */

import { closeSync, openSync, readSync } from "node:fs";
import { toDiskError } from "../../../engine/disk/real-disk.ts";
import { isBucketName } from "../../../engine/needle/address.ts";
import { type Grant, RIGHTS } from "../../access/tokens.ts";
import { textOfTyped } from "../../web/typed-text.ts";
import { UsageError } from "./usage-error.ts";

const MOST_BYTES = 1024 * 1024;

function readBounded(path: string): Buffer {
  const bytes = Buffer.alloc(MOST_BYTES + 1);
  const fd = openSync(path, "r");
  try {
    // Read to the end instead of asking for the size, because the file may be a pipe.
    for (let done = 0; ; ) {
      const count = readSync(fd, bytes, done, bytes.length - done, null);
      if (count === 0) return bytes.subarray(0, done);
      done += count;
    }
  } finally {
    closeSync(fd);
  }
}

/** The text, with no byte-order mark, LF for every line's end, and no spaces around any line. */
export function readTypedFile(path: string, what: string): string {
  let bytes: Buffer;
  try {
    bytes = readBounded(path);
  } catch (error) {
    throw new UsageError((toDiskError(error, `read the ${what}`, path) as Error).message);
  }
  if (bytes.length > MOST_BYTES)
    throw new UsageError(`The ${what} ${path} is over 1 MiB, so it cannot be the right file.`);
  const lines = textOfTyped(bytes)?.split(/\r\n|\r|\n/);
  if (!lines) throw new UsageError(`The ${what} ${path} is neither UTF-8 nor UTF-16. Save it as UTF-8.`);
  return lines.map((line) => line.trim()).join("\n");
}

/**
 * Reads a token file. Each line has a token, a right and perhaps buckets, but the first may be a bare admin token. An error
 * never quotes a line.
 */
export function readTokens(path: string): Map<string, Grant> {
  const tokens = new Map<string, Grant>();
  for (const [at, line] of readTypedFile(path, "token file").split("\n").entries()) {
    if (line === "" || line.startsWith("#")) continue;
    const [token, word, ...rest] = line.split(/\s+/);
    const right = RIGHTS.find((known) => known === (word ?? "admin").toLowerCase());
    const buckets = rest.flatMap((names) => names.split(",")).filter(Boolean);
    const fault = (reason: string): UsageError => new UsageError(`Line ${at + 1} of the token file ${path} ${reason}.`);
    if (!/^[!-~]{1,1024}$/.test(token) || !right)
      throw fault(
        "must be TOKEN, TOKEN admin|monitor, or TOKEN read|write [BUCKET...]. A token is at most 1024 ASCII letters, digits and signs, with no space",
      );
    if (
      rest.length > 0 &&
      (buckets.length === 0 || !buckets.every(isBucketName) || (right !== "read" && right !== "write"))
    )
      throw fault("may have only buckets' names after read or write");
    if (tokens.has(token)) throw fault("repeats a token");
    // A token whose right was left out by mistake must not become an admin token.
    if (word === undefined && tokens.size > 0)
      throw fault("lacks a right: only the first line is an admin token with no word after it");
    tokens.set(token, { right, buckets: rest.length > 0 ? buckets : undefined });
  }
  if (tokens.size === 0) throw new UsageError(`The token file ${path} has no token.`);
  return tokens;
}

export function readToken(path: string): string {
  return [...readTokens(path).keys()][0];
}

/** Reads each access key's secret. An error never quotes a line, which may hold a secret. */
export function readS3Keys(path: string): Map<string, string> {
  const secrets = new Map<string, string>();
  for (const [at, line] of readTypedFile(path, "S3 keys file").split("\n").entries()) {
    if (line === "" || line.startsWith("#")) continue;
    const [, key, secret] = /^([\w.@+=-]{1,128})\s*:\s*([!-~]{1,256})$/.exec(line) ?? [];
    if (!secret)
      throw new UsageError(
        `Line ${at + 1} of ${path} must be ACCESS_KEY:SECRET, in ASCII and with no space in either.`,
      );
    if (secrets.has(key)) throw new UsageError(`Line ${at + 1} of ${path} repeats the access key ${key}.`);
    secrets.set(key, secret);
  }
  if (secrets.size === 0) throw new UsageError(`${path} has no key. Write one ACCESS_KEY:SECRET per line.`);
  return secrets;
}

export function readPem(path: string, what: string): string {
  return `${readTypedFile(path, what).replace(/\n+/g, "\n").trim()}\n`;
}

/** Registers `reload` to run on SIGHUP, unless one of the files is not given or is a pipe, which can be read only once. */
export type OnReload = (what: string, paths: (string | undefined)[], reload: () => void) => void;
