import { expect } from "bun:test";
import { connect } from "node:net";

export async function expectProblem(request, status, detail) {
  const response = await request;
  expect([response.status, response.headers.get("content-type")]).toEqual([status, "application/problem+json"]);
  expect(await response.json()).toMatchObject({
    status,
    title: expect.any(String),
    detail: expect.stringContaining(detail),
  });
  return response;
}

/** A multipart body from [filename, body, headers] triples. */
export function formOf(parts) {
  const pieces = parts.flatMap(([filename, body, headers = {}]) => {
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
    return [
      `--BOUNDARY\r\nContent-Disposition: form-data; name="f"; filename="${filename}"\r\n${lines.join("")}\r\n`,
      body,
      "\r\n",
    ];
  });
  const body = Buffer.concat([...pieces, "--BOUNDARY--\r\n"].map((piece) => Buffer.from(piece)));
  return { body, headers: { "content-type": "multipart/form-data; boundary=BOUNDARY" } };
}

/** Opens a connection and sends a request's start just as it is given, which `fetch` would tidy up. */
export function startRequest(server, line, headers = {}, body = "", version = "1.1") {
  const { hostname, port, host } = new URL(server.url);
  const fields = Object.entries({ host, ...headers }).filter(([, value]) => value !== undefined);
  const socket = connect(Number(port), hostname);
  socket.write(
    `${line} HTTP/${version}\r\n${fields.map(([name, value]) => `${name}: ${value}\r\n`).join("")}\r\n${body}`,
  );
  return socket;
}

/** The first bytes of the answer, or none if the connection closes first. */
export function firstAnswer(socket) {
  return new Promise((resolve) => {
    socket.once("data", (bytes) => resolve(bytes.toString()));
    socket.once("close", () => resolve(""));
    socket.on("error", () => {});
  }).finally(() => socket.destroy());
}

export function rawRequest(server, line, headers, body, { hangsUp = false, version } = {}) {
  const socket = startRequest(server, line, headers, body, version);
  if (hangsUp) socket.end();
  return firstAnswer(socket);
}
