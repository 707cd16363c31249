/**
 * Downloads and unpacks Debian's packages for any architecture. It needs no root, and installs nothing: apt works on package
 * lists of its own, checks Debian's signatures, and takes only its way to the network from this machine's settings.
 */
import { mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { $ } from "bun";

export type Arch = "x64" | "arm64";

/** Debian and OCI use the same names. */
export const DEBIAN_ARCH = { x64: "amd64", arm64: "arm64" } as const;

const SIGNED = "[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]";
const SOURCES = `deb ${SIGNED} http://deb.debian.org/debian bookworm main
deb ${SIGNED} http://deb.debian.org/debian-security bookworm-security main
`;

export interface DebianFiles {
  /** The folder into which all the packages were unpacked. */
  tree: string;
  /** Each package's control file, by the package's name. */
  controls: Map<string, string>;
}

/** `dir` is an empty folder that the caller removes. */
export async function downloadPackages(names: readonly string[], arch: Arch, dir: string): Promise<DebianFiles> {
  mkdirSync(`${dir}/lists/partial`, { recursive: true });
  writeFileSync(`${dir}/sources.list`, SOURCES);
  writeFileSync(
    `${dir}/apt.conf`,
    `#clear APT::Architectures;
#clear APT::Update;
APT::Architecture "${DEBIAN_ARCH[arch]}";
APT::Architectures { "${DEBIAN_ARCH[arch]}"; };
Acquire::Languages "none";
Acquire::Retries "3";
Dir::Cache "${dir}";
Dir::Etc::SourceList "${dir}/sources.list";
Dir::Etc::SourceParts "-";
Dir::State::Lists "${dir}/lists";
Dir::State::status "/dev/null";
`,
  );
  // Without --error-on, a failure to reach the security updates would be only a warning.
  for (const words of [
    ["update", "--error-on=any"],
    ["download", ...names],
  ]) {
    const { exitCode, stderr } = await $`apt-get -qq -c apt.conf ${words}`.cwd(dir).quiet().nothrow();
    if (exitCode !== 0) throw new Error(`Cannot download Debian's packages for the image: ${stderr}`);
  }
  const tree = `${dir}/tree`;
  const controls = new Map<string, string>();
  for (const file of readdirSync(dir).filter((name) => name.endsWith(".deb"))) {
    await $`dpkg-deb --extract ${dir}/${file} ${tree}`;
    controls.set(file.split("_")[0], await $`dpkg-deb --field ${dir}/${file}`.text());
  }
  return { tree, controls };
}
