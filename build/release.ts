/** Writes dist/release/: an archive for each architecture, and their checksums. */
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { $ } from "bun";
import { version } from "../package.json";
import { compile, type Platform, root, thisPlatform } from "./binary.ts";

const BUN_NAMES = { x64: "x64", arm64: "aarch64" } as const;
const out = `${root}/dist/release`;
const scratch = mkdtempSync(`${tmpdir()}/hayloft-release-`);

/** Unpacks a package that npm has not installed because it is for another architecture, and checks it against the lock file. */
async function unpacked(name: string): Promise<string> {
  const locked = JSON.parse(readFileSync(`${root}/package-lock.json`, "utf8")).packages[`node_modules/${name}`];
  const dir = mkdtempSync(`${scratch}/package-`);
  const archive = `${dir}/${(await $`npm pack --silent ${name}@${locked.version}`.cwd(dir).text()).trim()}`;
  if (`sha512-${Bun.SHA512.hash(readFileSync(archive), "base64")}` !== locked.integrity)
    throw new Error(`${name} is not the locked package.`);
  await $`tar -xzf ${archive} -C ${dir}`;
  return `${dir}/package`;
}

async function platformOf(arch: keyof typeof BUN_NAMES): Promise<Platform> {
  if (arch === process.arch) return thisPlatform;
  return {
    addon: `${await unpacked(`@lmdb/lmdb-linux-${arch}`)}/node.napi.glibc.node`,
    foreign: {
      target: `bun-linux-${arch}`,
      executablePath: `${await unpacked(`@oven/bun-linux-${BUN_NAMES[arch]}`)}/bin/bun`,
    },
  };
}

try {
  rmSync(out, { recursive: true, force: true });
  mkdirSync(out, { recursive: true });
  let sums = "";
  for (const arch of ["x64", "arm64"] as const) {
    const name = `hayloft-${version}-linux-${arch}`;
    mkdirSync(`${scratch}/${name}`);
    await compile(`${scratch}/${name}/hayloft`, await platformOf(arch));
    for (const path of ["README.md", "docs"])
      cpSync(`${root}/${path}`, `${scratch}/${name}/${path}`, { recursive: true });
    for (const file of ["hayloft.service", "hayloft.toml", "alerts.yml"])
      cpSync(`${root}/build/${file}`, `${scratch}/${name}/${file}`);
    await $`tar --sort=name --owner=0 --group=0 --numeric-owner -czf ${out}/${name}.tar.gz -C ${scratch} ${name}`;
    sums += `${Bun.SHA256.hash(readFileSync(`${out}/${name}.tar.gz`), "hex")}  ${name}.tar.gz\n`;
    console.error(`Wrote dist/release/${name}.tar.gz`);
  }
  writeFileSync(`${out}/SHA256SUMS`, sums);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
