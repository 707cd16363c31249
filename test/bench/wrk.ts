/**
 * A load is GETs of random keys, `{path, keys}`; PUTs of new ones, `{path, bytes}`; or batches of them,
 * `{path, name, bytes, parts}`. `{signed}` names a file of ready requests. `%d` stands for the key, and `token` is a bearer token. `other` is a second load with its `share` of the requests.
 */
import { LOAD_CORE, median, must } from "./machine.ts";

/** The JIT compiler does most of its work in this time. On the server's core, it goes on taking a few percent for several times as long. */
export const WARM_UP_SECONDS = 2;

let nextFirst = 20_000_000;

function wordsOf({ other, ...load }, prefix = "") {
  // No run writes a key that an earlier one has written.
  nextFirst += 5_000_000;
  const words = Object.entries({ first: nextFirst, ...load }).map(([name, value]) => `${prefix}${name}=${value}`);
  return other ? [...words, ...wordsOf(other, "other.")] : words;
}

function runWrk(url, seconds, load, { connections = 32, core = LOAD_CORE } = {}) {
  const flags = ["-t1", `-c${connections}`, `-d${seconds}s`, "--timeout", "60s", "-s", `${import.meta.dir}/load.lua`];
  return must([...core, "wrk", ...flags, url, "--", `seed=${Math.floor(Math.random() * 1e9)}`, ...wordsOf(load)]);
}

/** The name that load.lua gives the key with `hashed`. */
export function hashedName(key) {
  const words = [
    (key * 618041) % 4294967291,
    (key * 414217) % 4294967279,
    (key * 732067) % 4294967231,
    (key * 236069) % 4294967197,
  ];
  return words.map((word) => word.toString(16).padStart(8, "0")).join("");
}

/** wrk counts only statuses from 400 up as errors, and would take a redirect or an empty body. */
async function checkSample(url, token) {
  const response = await fetch(url, {
    headers: token && { authorization: `Bearer ${token}` },
    redirect: "manual",
    tls: { rejectUnauthorized: false },
  });
  if (response.status !== 200 || (await response.bytes()).length < 64) throw new Error(`${url} does not give a blob.`);
}

/** Throws unless every answer was a success. */
export async function wrk(url, seconds, load, options) {
  if (load.keys)
    await checkSample(
      url + load.path.replace("%d", load.hashed ? hashedName(load.keys - 1) : load.keys - 1),
      load.token,
    );
  // SeaweedFS's ids stay in order, as its master assigns them, which is its best case.
  const order = /^\/(blobs|batch)/.test(load.path) ? { scrambled: 1 } : {};
  const { stdout } = await runWrk(url, seconds, { ...load, ...order }, options);
  const result = JSON.parse(stdout.slice(stdout.indexOf("{")));
  if (result.errors > 0) throw new Error(`${result.errors} of ${result.requests} requests to ${url} failed.`);
  return { ...result, perSecond: result.requests / result.seconds };
}

/** Writes exactly the keys from `first` up to `end`. */
export async function fill(url, load, first, end) {
  const requests = (end - first) / (load.parts ?? 1);
  const { stdout } = await runWrk(url, 3600, { ...load, first, requests }, { connections: load.parts ? 4 : 32 });
  if (stdout.includes('"requests"')) throw new Error(`Filling ${url} did not finish.`);
}

/** Each of the runs in turn, three times over. Gives each one's median; undefined for a run that is absent. */
export async function inTurn(runs, rounds = 3) {
  const figures = Object.fromEntries(Object.entries(runs).flatMap(([name, run]) => (run ? [[name, []]] : [])));
  for (let round = 0; round < rounds; round++)
    for (const [name, list] of Object.entries(figures)) list.push(await runs[name]());
  return Object.fromEntries(Object.entries(figures).map(([name, list]) => [name, median(list)]));
}

/** Like `inTurn`, after a round that does not count. Each run takes its length in seconds as an optional argument. */
export async function warmInTurn(runs, warmUpSeconds = WARM_UP_SECONDS) {
  for (const run of Object.values(runs)) if (run) await run(warmUpSeconds);
  return inTurn(runs);
}

export function rateOf(server, seconds, load, options) {
  const run = async (length = seconds) => (await wrk(server.url, length, load, options)).perSecond * (load.parts ?? 1);
  return server && run;
}

/** So that no run pays for what the one before has left unsynced. */
export const afterSync = (run) => run && ((seconds) => must(["sync"]).then(() => run(seconds)));
