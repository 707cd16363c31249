/** Calls the host's API, with the token that this tab keeps in its session storage. */

/**
 * @import { Status } from "../../host/operations/status.ts"
 * @import { TrafficSample } from "../../web/traffic-history.ts"
 * @typedef {Status & { uptime_seconds: number, history: TrafficSample[], latency_bounds: number[] }} LiveStatus
 * @typedef {{ bucket: string, name: string, alt: string }} BlobName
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

function authorization() {
  const token = decodeURI(sessionStorage.getItem(TOKEN_KEY) ?? "").replace(/[^!-~]/g, "?");
  return token && `Bearer ${token}`;
}

/** A 401 is also announced to the whole page, since a key can expire or be deleted at any time. @param {number} status @param {string} body */
function refusalOf(status, body) {
  if (status === 401) dispatchEvent(new Event("unauthorized"));
  const fallback = `The host answered ${status}.`;
  try {
    return new Refusal(status, JSON.parse(body).detail ?? fallback);
  } catch {
    return new Refusal(status, fallback);
  }
}

/** Throws unless the answer is a success. @param {string} path @param {RequestInit} [init] */
export async function call(path, init = {}) {
  const headers = new Headers(init.headers);
  if (hasToken()) headers.set("authorization", authorization());
  const response = await fetch(path, { cache: "no-store", ...init, headers });
  if (response.ok) return response;
  throw refusalOf(response.status, await response.text());
}

/** @param {string} path @param {RequestInit} [init] */
export const callJson = async (path, init) => (await call(path, init)).json();

/**
 * Uploads a file. Unlike `fetch`, an XMLHttpRequest reports how much it has sent.
 * @param {string} path @param {File} file
 * @param {{ mayReplace: boolean, signal: AbortSignal, onProgress: (sentBytes: number) => void }} options
 * @returns {Promise<void>}
 */
export function putFile(path, file, { mayReplace, signal, onProgress }) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    request.open("PUT", path);
    if (hasToken()) request.setRequestHeader("authorization", authorization());
    if (!mayReplace) request.setRequestHeader("if-none-match", "*");
    request.upload.addEventListener("progress", ({ loaded }) => onProgress(loaded));
    request.addEventListener("loadend", () => {
      signal.removeEventListener("abort", abort);
      if (request.status === 201) resolve();
      else reject(request.status === 0 ? new TypeError() : refusalOf(request.status, request.responseText));
    });
    signal.addEventListener("abort", abort);
    request.send(file);
  });
}

/** Reads the start of a body. A stored Content-Encoding can make it far longer than its blob. @param {Response} response @param {number} mostBytes */
export async function readAtMost({ body }, mostBytes) {
  const reader = /** @type {NonNullable<typeof body>} */ (body).getReader();
  const parts = [];
  for (let sizeBytes = 0; sizeBytes < mostBytes; ) {
    const { value } = await reader.read();
    if (!value) break;
    parts.push(value);
    sizeBytes += value.length;
  }
  await reader.cancel();
  return new Blob(parts).slice(0, mostBytes);
}

/** The name may come from the page's URL, and one such as ".." would lead to another route. @param {string} bucket */
function checkedBucket(bucket) {
  if (/^[a-z0-9.-]{3,63}$/.test(bucket)) return bucket;
  throw new Error("A bucket's name is 3 to 63 characters out of a-z, 0-9, '.' and '-'.");
}

/** The whole name is one segment, so that no browser or proxy resolves the dots in it. @param {BlobName} blob */
export function blobPath({ bucket, name, alt }, route = "blobs") {
  if (name === "." || name === "..") throw new Error("No URL can name this blob. Use an S3 client.");
  return `${route}/${checkedBucket(bucket)}/${encodeURIComponent(name)}?alt=${encodeURIComponent(alt)}`;
}

/**
 * @param {string} bucket @param {Record<string, string>} query @param {AbortSignal} signal
 * @returns {Promise<import("../../blobs/service/blob-service.ts").Page>}
 */
export const listPage = (bucket, query, signal) =>
  callJson(`blobs/${checkedBucket(bucket)}?${new URLSearchParams(query)}`, { signal });

/** @param {unknown} error */
export const messageOf = (error) =>
  error instanceof TypeError ? "The host does not answer." : /** @type {Error} */ (error).message;
