import { LOAD_CORE, must } from "./machine.ts";

/** Runs load.lua against `url`, and throws unless every answer was a success. */
export async function wrk(url, seconds, { method = "GET", path, keys, bodyBytes = 0 }) {
  const script = [
    "-s",
    `${import.meta.dir}/load.lua`,
    url,
    "--",
    method,
    path,
    keys,
    bodyBytes,
    Math.floor(Math.random() * 1e9),
  ];
  const { stdout } = await must([...LOAD_CORE, "wrk", "-t1", "-c32", `-d${seconds}s`, "--timeout", "10s", ...script]);
  const result = JSON.parse(stdout.slice(stdout.indexOf("{")));
  if (result.errors > 0) throw new Error(`${result.errors} of ${result.requests} requests to ${url} failed.`);
  return { ...result, perSecond: result.requests / result.seconds };
}
