/** A store that takes uploads all the time: default settings, hashed names, and nobody calling `merge`. */
import { serve, tempDir } from "../../support/processes.ts";
import { diskUsageBytes, ioBytes, memoryBytes } from "../machine.ts";
import { figure } from "../report.ts";
import { fill } from "../wrk.ts";

/** Fills a store in batches, with both cores, and watches it meanwhile. `fill` fails if a write is refused. */
async function watchFill(bytes, count) {
  const server = await serve(tempDir());
  const most = { hot: 0, runs: 0 };
  let isFilling = true;
  const watching = (async () => {
    for (; isFilling; await Bun.sleep(500)) {
      const { hot_blobs: hot, groups } = await server.status();
      most.hot = Math.max(most.hot, hot);
      most.runs = Math.max(most.runs, ...groups.map(({ runs }) => runs));
    }
  })();
  const startMs = performance.now();
  try {
    await fill(server.url, { path: "/batch/live", name: "%d", bytes, parts: 1000, hashed: 1 }, 0, count);
  } finally {
    isFilling = false;
    await watching;
  }
  const what = `${count / 1e6} million blobs of ${bytes} bytes in batches`;
  const { index_bytes: indexBytes, merged_blobs: merged } = await server.status();
  const { pid } = server.child;
  figure(`${what}: blobs written`, (1000 * count) / (performance.now() - startMs), "/s");
  figure(`${what}: most hot blobs`, most.hot, "");
  figure(`${what}: most runs in a group`, most.runs, "");
  figure(`${what}: peak RSS`, memoryBytes(pid, "VmHWM") / 2 ** 20, " MiB");
  figure(`${what}: RAM for index and filter`, indexBytes / merged, " bytes per merged blob");
  const writtenBytes = ioBytes(pid, "write_bytes");
  await server.stop();
  figure(`${what}: bytes written per byte on disk`, writtenBytes / (await diskUsageBytes(server.data)), "");
}

export async function liveStore({ isQuick }) {
  await watchFill(100, isQuick ? 1e6 : 4e6);
  if (!isQuick) await watchFill(4096, 1e6);
}
