/** Clients that stop sending or reading at will, which `fetch` cannot. */
import { readFileSync } from "node:fs";
import { startRequest } from "./requests.ts";

export const MIB = 1024 * 1024;

/** The most memory that the process has had. */
export function peakRssOf({ child }) {
  return Number(/^VmHWM:\s+(\d+)/m.exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1]) * 1024;
}

/** Resolves once the answer has begun, and then reads nothing until `take` or `finish` is called. */
export async function beginDownload(url, path, headers = {}, version = "1.1") {
  const socket = startRequest({ url }, `GET ${path}`, { connection: "close", ...headers }, "", version);
  const hasher = new Bun.CryptoHasher("md5");
  const download = { socket, head: "", sizeBytes: 0, error: undefined };
  let [wantedBytes, wake] = [0, () => {}];
  socket.on("error", (error) => Object.assign(download, { error: error.code })).on("close", () => wake());
  socket.on("data", (bytes) => {
    const bodyAt = download.head ? 0 : bytes.indexOf("\r\n\r\n") + 4;
    download.head ||= bytes.toString("latin1", 0, bodyAt);
    download.sizeBytes += bytes.length - bodyAt;
    hasher.update(bytes.subarray(bodyAt));
    if (download.sizeBytes < wantedBytes) return;
    socket.pause();
    wake();
  });
  download.take = (bytes) =>
    new Promise((resolve) => {
      [wantedBytes, wake] = [download.sizeBytes + bytes, resolve];
      if (socket.destroyed) resolve();
      socket.resume();
    });
  download.finish = () => download.take(Number.POSITIVE_INFINITY).then(() => hasher.digest("hex"));
  await download.take(0);
  download.status = Number(download.head.slice(9, 12));
  download.lengthBytes = Number(/^content-length: (\d+)/im.exec(download.head)?.[1]);
  return download;
}

/** Announces all of `body`, and sends only as much as it is told to. */
export function beginUpload(url, path, body, headers = {}) {
  const socket = startRequest({ url }, `PUT ${path}`, { "content-length": body.length, ...headers });
  const answer = new Promise((resolve) => {
    socket.once("data", (bytes) => resolve(Number(bytes.toString("latin1", 9, 12))));
    socket.on("error", () => {}).once("close", () => resolve("cut"));
  }).finally(() => socket.destroy());
  let sentBytes = 0;
  const send = (bytes) => {
    const piece = body.subarray(sentBytes, sentBytes + bytes);
    sentBytes += piece.length;
    // A write that is waiting when the answer closes the socket may never call back.
    return Promise.race([answer, new Promise((resolve) => socket.write(piece, resolve))]);
  };
  return { socket, answer, send, finish: () => send(body.length).then(() => answer) };
}
