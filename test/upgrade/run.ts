/** `npm run upgrade-test [-- FOLDER]`: the rolling upgrade with a real folder. It prints what the clients saw in each phase. */
import { existsSync } from "node:fs";
import { PREVIOUS_BINARY } from "../support/previous-release.ts";
import { cleanUp } from "../support/processes.ts";
import { printNotices } from "../support/programs.ts";
import { rollingUpgrade } from "./rolling-upgrade.ts";

const ICONS = "/usr/share/icons";
const [dir = ICONS] = process.argv.slice(2);

try {
  printNotices();
  if (!PREVIOUS_BINARY) throw new Error("The upgrade test needs the binary of the previous release.");
  if (dir === ICONS && !existsSync(`${ICONS}/Papirus`))
    throw new Error("Install Debian's papirus-icon-theme, or name a folder: npm run upgrade-test -- FOLDER");
  const rows = await rollingUpgrade({ dir, groups: 64, readsPerPhase: 500, log: console.error });
  console.table(
    rows.map(({ name, seconds, refused, ...counts }) => ({
      phase: name,
      seconds: Number(seconds.toFixed(1)),
      ...counts,
      "conditional, 503": refused,
    })),
  );
  console.log("No other request failed, and every file compares equal through every host.");
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  await cleanUp();
}
