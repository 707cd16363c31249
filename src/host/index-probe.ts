import { statSync } from "node:fs";
import { DamageError, type PackedError, packError, StoreError, unpackError } from "../../engine/errors.ts";
import { type IndexProbe, probeLmdbIndex } from "../../engine/hot/lmdb-index-file.ts";
import { PROBE_COMMAND, selfCommand } from "./self.ts";

/** Damaged pages can also send LMDB in circles. Even a cold spinning disk reads faster than this allows for. */
const BASE_TIMEOUT_MS = 20_000;
const TIMEOUT_MS_A_PAGE = 20;

/** The child's side. */
export async function runProbe([dir, access]: string[]): Promise<number> {
  try {
    await probeLmdbIndex(dir, access === "read");
    return 0;
  } catch (error) {
    await Bun.write(Bun.stdout, JSON.stringify(packError(error)));
    return 1;
  }
}

export const probeInChild: IndexProbe = async (dir, readOnly) => {
  const child = Bun.spawn([...selfCommand(), PROBE_COMMAND, dir, readOnly ? "read" : "write"], {
    stdio: ["ignore", "pipe", "ignore"],
    // A crash is an expected answer here, and nothing to report to anyone.
    env: { ...process.env, BUN_ENABLE_CRASH_REPORTING: "0", DO_NOT_TRACK: "1" },
    timeout: Math.min(
      BASE_TIMEOUT_MS + Math.ceil(statSync(`${dir}/data.mdb`).size / 4096) * TIMEOUT_MS_A_PAGE,
      2 ** 31 - 1,
    ),
    killSignal: "SIGKILL",
  });
  const [output, status] = await Promise.all([child.stdout.text(), child.exited]);
  if (status === 0) return undefined;
  const error = output.startsWith("{") ? unpackError(JSON.parse(output) as PackedError) : undefined;
  if (error instanceof DamageError) return error;
  if (error instanceof StoreError) throw error;
  return new DamageError("The hot index is broken.");
};
