// Installs the locked packages, Bun among them, unless they are there already. Runs on plain Node.js.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const receipt = "node_modules/.hayloft-lock-hash";
const wanted = createHash("sha256").update(readFileSync("package-lock.json")).digest("hex");
const bunRuns = () => spawnSync("node_modules/.bin/bun", ["--version"]).status === 0;

function run(command, ...words) {
  // Standard output belongs to the command that the user asked for.
  const { status } = spawnSync(command, words, { stdio: ["ignore", 2, 2] });
  if (status !== 0) {
    console.error(`"${command} ${words.join(" ")}" failed, so Hayloft's packages are not installed.`);
    process.exit(1);
  }
}

if (!(existsSync(receipt) && readFileSync(receipt, "utf8") === wanted && bunRuns())) {
  run("npm", "ci", "--include=dev", "--include=optional", "--no-audit", "--no-fund", "--loglevel=error");
  // Where npm is set to skip install scripts, Bun's launcher is still a placeholder.
  if (!bunRuns()) run("node", "node_modules/bun/install.js");
  writeFileSync(receipt, wanted);
}
