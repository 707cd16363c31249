import { closeSync, openSync, rmSync, statSync, writeFileSync, writeSync } from "node:fs";
import { eventually, filesUnder, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { diskUsageBytes, must, secondsOf } from "../machine.ts";
import { command, fillHayloft, merge, NO_MERGES } from "../peers/hayloft.ts";
import { startNginx } from "../peers/nginx.ts";
import { compare, figure } from "../report.ts";
import { inTurn } from "../wrk.ts";

const MIB = 1024 * 1024;

export async function recovery({ isQuick }) {
  const cluster = await RealCluster.start({ flags: NO_MERGES });
  await fillHayloft(cluster.servers[0], "large", 65_536, isQuick ? 5000 : 40_000);
  await merge(cluster.servers[0]);
  const fetched = async () => (await command("recover", "--server", cluster.urls[2], "--group", 0)).fetched_bytes;
  const chunk = filesUnder(`${cluster.dirs[2]}/groups/0`).find((path) => path.endsWith("chunk.05"));
  const { size } = statSync(chunk);
  writeFileSync(chunk, Buffer.alloc(size));
  figure("data fetched to repair a wholly damaged chunk", (await fetched()) / size, " times the chunk's size");
  const fd = openSync(chunk, "r+");
  writeSync(fd, "rot", 1000);
  closeSync(fd);
  figure("data fetched to repair a flipped byte", (await fetched()) / MIB, " MiB");

  const source = `${cluster.dirs[0]}/groups`;
  const megabytes = (await diskUsageBytes(source)) / 1e6;
  const nginx = await startNginx(source, { core: [] });
  const refill = async () => {
    await cluster.stop(2);
    rmSync(cluster.dirs[2], { recursive: true });
    await must(["sync"]);
    const seconds = await secondsOf(async () => {
      const server = await cluster.start(2);
      await eventually(() => server.log.includes('"groups":64,'), "the refill");
    });
    return megabytes / seconds;
  };
  const curl = async () => {
    const dir = tempDir();
    const lines = filesUnder(source)
      .map((path) => path.slice(source.length))
      .map((path) => `url = "${nginx.url}${path}"\noutput = "${dir}/copy${path}"\n`);
    writeFileSync(`${dir}/list`, lines.join(""));
    await must(["sync"]);
    const seconds = await secondsOf(() => must(["sh", "-c", 'curl -sSf --create-dirs -K "$0" && sync', `${dir}/list`]));
    rmSync(`${dir}/copy`, { recursive: true });
    return megabytes / seconds;
  };
  const rates = await inTurn({ refill, curl: nginx && curl });
  compare("refill of an emptied host", rates.refill, "curl and sync", rates.curl, { unit: " MB/s" });
}
