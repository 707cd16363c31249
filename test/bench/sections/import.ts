import { existsSync } from "node:fs";
import { tempDir } from "../../support/processes.ts";
import { diskUsageBytes, must, secondsOf } from "../machine.ts";
import { command } from "../peers/hayloft.ts";
import { compare, figure, notMeasured } from "../report.ts";
import { inTurn } from "../wrk.ts";

const FOLDER = process.env.BENCH_FOLDER ?? "/usr/share/icons/Papirus";

export async function importing() {
  if (!existsSync(FOLDER)) return notMeasured("import", `${FOLDER} is absent; set BENCH_FOLDER`);
  const timed = (action) => () => must(["sync"]).then(() => secondsOf(action));
  const importOnce = (data = tempDir()) => command("import", FOLDER, "--bucket", "files", "--data", data);
  // Also brings the folder into the page cache, for both.
  const data = tempDir();
  const { imported, imported_bytes: bytes } = await importOnce(data);
  await command("merge", "--data", data);
  figure("disk space of an imported folder, merged", (await diskUsageBytes(data)) / bytes, " times its bytes");
  const { ours, copy } = await inTurn({
    ours: timed(() => importOnce()),
    copy: timed(() => must(["sh", "-c", 'cp -r "$0" "$1" && sync', FOLDER, tempDir()])),
  });
  compare(`import of a folder of ${imported.toLocaleString("en-US")} files`, ours, "cp -r and sync", copy, {
    unit: " s",
  });
}
