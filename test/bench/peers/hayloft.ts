import { hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { SERVER_CORE } from "../machine.ts";
import { fill } from "../wrk.ts";

export const NO_MERGES = ["--merge-files", 1e9];

export function startHayloft(flags = [], data = tempDir()) {
  return serve(data, flags, { prefix: SERVER_CORE });
}

export const gets = (set, keys) => ({ path: `/blobs/${set}/photos/%d.jpg`, keys });
export const puts = (set, bytes) => ({ path: `/blobs/${set}/photos/%d.jpg`, bytes });
export const batches = (set, bytes, parts) => ({ path: `/batch/${set}`, name: "photos/%d.jpg", bytes, parts });

export function fillHayloft(server, set, bytes, end, first = 0) {
  return fill(server.url, batches(set, bytes, bytes > 8192 ? 20 : 250), first, end);
}

export const hashedPuts = (set, bytes) => ({ ...puts(set, bytes), hashed: 1 });

/** Stores blobs whose names are hashes, and gives the load that reads them. */
export async function fillHashed(server, set, bytes, keys) {
  await fill(server.url, { ...(bytes > 8192 ? puts(set, bytes) : batches(set, bytes, 250)), hashed: 1 }, 0, keys);
  return { ...gets(set, keys), hashed: 1 };
}

/** Suspends the server between the runs, so that its merges go on in its own turns and never in a peer's. */
export function inOwnTurns({ child }, run) {
  return async (seconds) => {
    child.kill("SIGCONT");
    const rate = await run(seconds);
    child.kill("SIGSTOP");
    return rate;
  };
}

export async function command(...words) {
  const answer = await hayloftJson(...words);
  if (!answer.ok) throw new Error(`hayloft ${words.join(" ")}: ${JSON.stringify(answer).slice(0, 500)}`);
  return answer;
}

export function merge(server, ...flags) {
  return command("merge", "--server", server.url, ...flags);
}
