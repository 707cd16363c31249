/** Calls the host's API, with the token that this tab keeps in its session storage. */

/**
 * @import { Status } from "../../host/operations/status.ts"
 * @import { TrafficStatus } from "../../web/traffic.ts"
 * @typedef {Status & { uptime_seconds: number, traffic: TrafficStatus[], latency_bounds: number[] }} LiveStatus
 */
const TOKEN_KEY = "hayloft-token";

export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

/** @param {string | undefined} token */
export function setToken(token) {
  if (token === undefined) sessionStorage.removeItem(TOKEN_KEY);
  else sessionStorage.setItem(TOKEN_KEY, encodeURI(token));
}

/** Throws unless the answer is a success. @param {string} path @param {RequestInit} [init] */
export async function call(path, init = {}) {
  const token = decodeURI(sessionStorage.getItem(TOKEN_KEY) ?? "").replace(/[^!-~]/g, "?");
  const response = await fetch(path, {
    cache: "no-store",
    ...init,
    headers: { ...init.headers, ...(token && { authorization: `Bearer ${token}` }) },
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail ?? `The host answered ${response.status}.`);
}

/** @param {string} bucket @param {string} name @param {string} [alt] */
export function blobPath(bucket, name, alt = "") {
  if (name === "." || name === "..") throw new Error("No URL can name this blob.");
  return `blobs/${encodeURIComponent(bucket)}/${encodeURIComponent(name)}${alt && `?alt=${encodeURIComponent(alt)}`}`;
}

/** @param {unknown} error */
export const messageOf = (error) =>
  error instanceof TypeError ? "The host does not answer." : /** @type {Error} */ (error).message;
