/** Creates, lists and deletes the keys that live in the store. A key's secrets leave the store once, in the answer to `create`. */

import { randomInt } from "node:crypto";
import { InputError, StoreError } from "../../engine/errors.ts";
import type { BlobService } from "../blobs/service/blob-service.ts";
import { durationMsOf } from "../web/duration.ts";
import type { RuleBook } from "./rules/rule-book.ts";
import { lostRulesError, tokenOf } from "./rules/rules.ts";
import type { StoredKey } from "./rules/stored-rules.ts";
import { parseScope, scopeText } from "./terms/caller.ts";

const MOST_SCOPES = 100;
const LATEST_EXPIRY_MS = Date.UTC(9999, 0);
const CAPITALS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
const LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";

export interface KeyRequest {
  name: string;
  read?: string[];
  write?: string[];
  admin?: boolean;
  /** A duration from now, or a date or time in ISO 8601. */
  expires?: string;
}

export interface CreatedKey {
  name: string;
  access_key: string;
  secret_key: string;
  token: string;
}

export interface ListedKey {
  name: string;
  access_key: string;
  admin: boolean;
  read: string[];
  write: string[];
  expires: string | null;
  expired: boolean;
  created: string;
}

/** What a command can do with keys, on a running host or a stopped one. */
export interface KeyOperations {
  createKey(request: KeyRequest): Promise<CreatedKey>;
  listKeys(): Promise<{ keys: ListedKey[] }>;
  deleteKey(name: string): Promise<void>;
}

export class NoSuchKeyError extends StoreError {}

export function checkKeyName(name: unknown): asserts name is string {
  if (typeof name !== "string" || !/^[A-Za-z0-9][\w.@+=-]{0,63}$/.test(name))
    throw new InputError(
      "A key's name is 1 to 64 letters, digits and any of _ . @ + = -, and starts with a letter or a digit.",
    );
}

export class StoreKeys implements KeyOperations {
  readonly #book: RuleBook;
  readonly #blobs: Pick<BlobService, "learnTime" | "time">;

  constructor(book: RuleBook, blobs: Pick<BlobService, "learnTime" | "time">) {
    this.#book = book;
    this.#blobs = blobs;
  }

  /** The request may be any JSON that a client has sent. */
  async createKey(request: KeyRequest): Promise<CreatedKey> {
    const { name, read = [], write = [], admin = false, expires, ...rest } = request;
    const [other] = Object.keys(rest);
    if (other !== undefined) throw new InputError(`A key has no field ${JSON.stringify(other.slice(0, 64))}.`);
    checkKeyName(name);
    if (typeof admin !== "boolean") throw new InputError("admin must be true or false.");
    const scopes = { read: scopesIn(read, "read"), write: scopesIn(write, "write") };
    if (admin && read.length + write.length > 0)
      throw new InputError(
        "An admin key may do everything, so it cannot be limited to buckets. Leave out one or the other.",
      );
    await this.#blobs.learnTime();
    const createdMs = this.#blobs.time.nowMs();
    const key: StoredKey = {
      name,
      accessKey: `HL${randomText(CAPITALS, 18)}`,
      secretKey: randomText(LETTERS, 40),
      isAdmin: admin,
      ...scopes,
      createdMs,
      ...(expires !== undefined && expires !== null && { expiresMs: expiryOf(expires, createdMs) }),
    };
    await this.#book.change({ kind: "add key", key });
    return { name, access_key: key.accessKey, secret_key: key.secretKey, token: tokenOf(key) };
  }

  async listKeys(): Promise<{ keys: ListedKey[] }> {
    await this.#book.refresh();
    if (this.#book.rules.areLost) throw lostRulesError();
    const nowMs = this.#blobs.time.nowMs();
    const keys = this.#book.rules.keys.map(({ name, accessKey, isAdmin, read, write, expiresMs, createdMs }) => ({
      name,
      access_key: accessKey,
      admin: isAdmin,
      read,
      write,
      expires: expiresMs === undefined ? null : new Date(expiresMs).toISOString(),
      expired: expiresMs !== undefined && expiresMs <= nowMs,
      created: new Date(createdMs).toISOString(),
    }));
    return { keys };
  }

  async deleteKey(name: string): Promise<void> {
    checkKeyName(name);
    if (!(await this.#book.change({ kind: "delete key", name })))
      throw new NoSuchKeyError(`There is no key named ${name}.`);
  }
}

function randomText(alphabet: string, length: number): string {
  return Array.from({ length }, () => alphabet[randomInt(alphabet.length)]).join("");
}

function scopesIn(given: unknown, field: string): string[] {
  if (!Array.isArray(given) || given.length > MOST_SCOPES || given.some((scope) => typeof scope !== "string"))
    throw new InputError(`${field} must be a list of up to ${MOST_SCOPES} buckets or prefixes.`);
  return [...new Set(given.map((scope) => scopeText(parseScope(scope))))];
}

function expiryOf(given: unknown, nowMs: number): number {
  const text = typeof given === "string" && given.length <= 64 ? given : "";
  const isTime = /^\d{4}-\d\d-\d\d(T[\d:.]+(Z|[+-]\d\d:\d\d))?$/.test(text);
  const expiresMs = isTime ? Date.parse(text) : nowMs + (durationMsOf(text) ?? Number.NaN);
  if (!(expiresMs < LATEST_EXPIRY_MS))
    throw new InputError(
      "An expiry is a duration such as 30d, a date such as 2030-01-31, or a time such as 2030-01-31T12:00:00Z.",
    );
  if (expiresMs <= nowMs) throw new InputError(`The expiry ${text} has already passed.`);
  return expiresMs;
}
