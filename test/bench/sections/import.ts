import { existsSync } from "node:fs";
import { tempDir } from "../../support/processes.ts";
import { must, secondsOf } from "../machine.ts";
import { command } from "../peers/hayloft.ts";
import { compare, notMeasured } from "../report.ts";
import { inTurn } from "../wrk.ts";

const FOLDER = process.env.BENCH_FOLDER ?? "/usr/share/icons/Papirus";

export async function importing() {
  if (!existsSync(FOLDER)) return notMeasured("import", `${FOLDER} is absent; set BENCH_FOLDER`);
  const timed = (action) => () => must(["sync"]).then(() => secondsOf(action));
  const importOnce = () => command("import", FOLDER, "--bucket", "files", "--data", tempDir());
  // Also brings the folder into the page cache, for both.
  const { imported } = await importOnce();
  const { ours, copy } = await inTurn({
    ours: timed(importOnce),
    copy: timed(() => must(["sh", "-c", 'cp -r "$0" "$1" && sync', FOLDER, tempDir()])),
  });
  compare(`import of a folder of ${imported.toLocaleString("en-US")} files`, ours, "cp -r and sync", copy, {
    unit: " s",
  });
}
