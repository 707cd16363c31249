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

export async function command(...words) {
  const answer = await hayloftJson(...words);
  if (!answer.ok) throw new Error(`hayloft ${words.join(" ")}: ${JSON.stringify(answer).slice(0, 500)}`);
  return answer;
}

export function merge(server, ...flags) {
  return command("merge", "--server", server.url, ...flags);
}
