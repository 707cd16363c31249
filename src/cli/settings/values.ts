/** Parses and formats values as people write them, such as sizes and durations. A parser's error says what it expected. */

import { isBucketName } from "../../../engine/needle/address.ts";
import { type Code, parseCode } from "../../../engine/warm/code/reed-solomon.ts";
import { durationMsOf } from "../../web/duration.ts";
import { UsageError } from "./usage-error.ts";

const BYTE_UNITS: Record<string, number> = {
  "": 1,
  k: 1e3,
  m: 1e6,
  g: 1e9,
  t: 1e12,
  ki: 2 ** 10,
  mi: 2 ** 20,
  gi: 2 ** 30,
  ti: 2 ** 40,
};

export function wholeNumber(least: number, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    const bounds = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`;
    throw new UsageError(`expected a whole number ${bounds}`);
  };
}

export function parseBytes(text: string): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?)\s*((?:[kmgt]i?)?)b?(?:\/s)?$/.exec(text.toLowerCase()) ?? [];
  const bytes = Math.round(Number(amount) * BYTE_UNITS[unit]);
  if (bytes >= 1 && Number.isSafeInteger(bytes)) return bytes;
  throw new UsageError("expected a size such as 100MB or 1GiB");
}

export function parseDurationMs(text: string): number {
  const durationMs = durationMsOf(text);
  if (durationMs !== undefined) return durationMs;
  throw new UsageError("expected a duration such as 90s, 12h or 15d");
}

export function parseSwitch(text: string): boolean {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  if (/^(false|no|off|0)$/i.test(text)) return false;
  throw new UsageError("expected true or false");
}

export function parseCompress(text: string): "auto" | "off" {
  if (text === "auto" || text === "off") return text;
  throw new UsageError("expected auto or off");
}

export interface ListenAddress {
  /** An IPv6 address is in brackets. */
  hostname: string;
  port: number;
}

export function parseListen(text: string): ListenAddress {
  const [, hostname, port] = /^(\[[\da-f:.]+\]|[\w.-]*):(\d{1,5})$/i.exec(text) ?? [];
  if (Number(port) <= 65535) return { hostname: hostname || "0.0.0.0", port: Number(port) };
  throw new UsageError("expected HOST:PORT, such as 127.0.0.1:7070");
}

/** Parses a host's URL, and returns its origin. */
export function parseServerUrl(text: string): string {
  const url = URL.parse(text.includes("://") ? text : `http://${text}`);
  const isPlain = url?.pathname === "/" && url.search === "" && url.username === "";
  if (url && isPlain && /^https?:$/.test(url.protocol)) return url.origin;
  throw new UsageError("expected a URL with no path, such as http://127.0.0.1:7070");
}

export function parseBucket(text: string): string {
  if (isBucketName(text)) return text;
  throw new UsageError("expected 3 to 63 characters out of a-z, 0-9, '.' and '-'");
}

export function parseFallback(text: string): { bucket: string; dir: string } {
  const [, bucket, dir] = /^(.*?)\s*=\s*(.+)$/s.exec(text) ?? [];
  if (dir && isBucketName(bucket)) return { bucket, dir };
  throw new UsageError("expected BUCKET=DIR, such as photos=/srv/old");
}

export function parseDomain(text: string): string {
  if (/^[a-z0-9-]+(\.[a-z0-9-]+)*$/i.test(text)) return text;
  throw new UsageError("expected a host name with no port, such as s3.example.com");
}

export function parseZone(text: string): string {
  if (/^[\w.-]{1,63}$/.test(text)) return text;
  throw new UsageError("expected up to 63 letters, digits, '.', '_' and '-'");
}

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB`;
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

/** A user's text for a terminal: in quotes, with every control character escaped. */
export function quoted(text: string): string {
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(text).replace(/[\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, escaped);
}

export function parseWarmCode(text: string): Code {
  try {
    return parseCode(text);
  } catch {
    throw new UsageError("expected data and parity shards such as 10+4, up to 32+16");
  }
}
