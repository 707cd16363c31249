/** Writes dist/release/: an archive and a container image for each architecture, and their checksums. */
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { $ } from "bun";
import { version } from "../../package.json";
import { compile, type Platform, root, thisPlatform } from "../binary.ts";
import { downloadPackages } from "./debian-packages.ts";
import { IMAGE_PACKAGES, writeImage } from "./image.ts";
import { binaryNotices, NOTICES_FILE } from "./notices.ts";

const BUN_NAMES = { x64: "x64", arm64: "aarch64" } as const;
const out = `${root}/dist/release`;

const missing = ["apt-get", "dpkg-deb", "umoci"].filter((program) => !Bun.which(program));
if (missing.length > 0) {
  console.error(
    `A release needs ${missing.join(" and ")}. Make it on Debian or Ubuntu, with the packages umoci and debian-archive-keyring.`,
  );
  process.exit(1);
}

const scratch = mkdtempSync(`${tmpdir()}/hayloft-release-`);

/** Unpacks a package that npm has not installed because it is for another architecture, and checks it against the lock file. */
async function unpacked(name: string): Promise<string> {
  const locked = JSON.parse(readFileSync(`${root}/package-lock.json`, "utf8")).packages[`node_modules/${name}`];
  // The notices tell a package by the node_modules in its path.
  const dir = `${scratch}/node_modules/${name}`;
  mkdirSync(dir, { recursive: true });
  const archive = `${dir}/${(await $`npm pack --silent ${name}@${locked.version}`.cwd(dir).text()).trim()}`;
  if (`sha512-${Bun.SHA512.hash(readFileSync(archive), "base64")}` !== locked.integrity)
    throw new Error(`${name} is not the locked package.`);
  await $`tar -xzf ${archive} -C ${dir} --strip-components=1`;
  return dir;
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

async function writeArchive(dest: string, name: string, notices: string): Promise<void> {
  for (const path of ["README.md", "docs"])
    cpSync(`${root}/${path}`, `${scratch}/${name}/${path}`, { recursive: true });
  for (const file of ["hayloft.service", "hayloft.toml", "alerts.yml"])
    cpSync(`${root}/build/${file}`, `${scratch}/${name}/${file}`);
  writeFileSync(`${scratch}/${name}/${NOTICES_FILE}`, notices);
  await $`tar --sort=name --owner=0 --group=0 --numeric-owner -czf ${dest} -C ${scratch} ${name}`;
}

try {
  rmSync(out, { recursive: true, force: true });
  mkdirSync(out, { recursive: true });
  let sums = "";
  for (const arch of ["x64", "arm64"] as const) {
    const name = `hayloft-${version}-linux-${arch}`;
    const binary = `${scratch}/${name}/hayloft`;
    mkdirSync(`${scratch}/${name}`);
    const notices = binaryNotices(await compile(binary, await platformOf(arch)));
    await writeArchive(`${out}/${name}.tar.gz`, name, notices);
    const debian = await downloadPackages(IMAGE_PACKAGES, arch, mkdtempSync(`${scratch}/debian-`));
    await writeImage(`${out}/${name}.oci.tar`, { arch, binary, notices, debian }, mkdtempSync(`${scratch}/image-`));
    for (const file of [`${name}.tar.gz`, `${name}.oci.tar`]) {
      sums += `${Bun.SHA256.hash(readFileSync(`${out}/${file}`), "hex")}  ${file}\n`;
      console.error(`Wrote dist/release/${file}`);
    }
  }
  writeFileSync(`${out}/SHA256SUMS`, sums);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
