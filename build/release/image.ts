/**
 * Writes a container image with umoci, which needs neither a container engine nor root. The image has two layers: the few files
 * of Debian that the binary needs, and Hayloft. The archive is an OCI image layout that also has Docker's manifest.json.
 */
import { chmodSync, cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { $ } from "bun";
import { description, version } from "../../package.json";
import { root } from "../binary.ts";
import { type Arch, DEBIAN_ARCH, type DebianFiles } from "./debian-packages.ts";
import { debianNotices, NOTICES_FILE } from "./notices.ts";

/** gcc-12-base has the notice of libgcc-s1 and libstdc++6. */
export const IMAGE_PACKAGES = ["base-files", "ca-certificates", "gcc-12-base", "libc6", "libgcc-s1", "libstdc++6"];

const UID = 65532;
const CONFIG_PATH = "/etc/hayloft/hayloft.toml";
const LOADERS = { x64: "lib64/ld-linux-x86-64.so.2", arm64: "lib/ld-linux-aarch64.so.1" };
const LIBRARY_DIRS = { x64: "lib/x86_64-linux-gnu", arm64: "lib/aarch64-linux-gnu" };
/** Since glibc 2.34, libc itself looks up names in /etc/hosts and in DNS, with no libnss or libresolv. */
const LIBRARIES = ["libc.so.6", "libdl.so.2", "libm.so.6", "libpthread.so.0", "libgcc_s.so.1"];

export interface ImageParts {
  arch: Arch;
  binary: string;
  /** The binary's notices. */
  notices: string;
  debian: DebianFiles;
}

function put(dir: string, path: string, contents: string | Buffer, mode = 0o644): void {
  mkdirSync(dirname(`${dir}/${path}`), { recursive: true });
  writeFileSync(`${dir}/${path}`, contents);
  chmodSync(`${dir}/${path}`, mode);
}

function fillSystemLayer(dir: string, { arch, debian: { tree, controls } }: ImageParts): void {
  const copy = (from: string, to: string, mode?: number): void => put(dir, to, readFileSync(`${tree}/${from}`), mode);
  const libraries = LIBRARY_DIRS[arch];
  // The loader's usual path is a link that may be absolute, and so would lead to this machine's own.
  copy(`${libraries}/${LOADERS[arch].split("/")[1]}`, LOADERS[arch], 0o755);
  for (const name of LIBRARIES) copy(`${libraries}/${name}`, `${libraries}/${name}`);
  copy(`usr/${libraries}/libstdc++.so.6`, `usr/${libraries}/libstdc++.so.6`);

  const authorities = `${tree}/usr/share/ca-certificates/mozilla`;
  const certificates = readdirSync(authorities)
    .sort()
    .map((name) => `${readFileSync(`${authorities}/${name}`, "utf8").trim()}\n`);
  put(dir, "etc/ssl/certs/ca-certificates.crt", certificates.join(""));

  put(dir, "etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n");
  put(dir, "etc/passwd", `root:x:0:0::/:/sbin/nologin\nhayloft:x:${UID}:${UID}::/:/sbin/nologin\n`);
  put(dir, "etc/group", `root:x:0:\nhayloft:x:${UID}:\n`);

  // These tell a vulnerability scanner which versions of Debian's libraries are here.
  copy("usr/lib/os-release", "etc/os-release");
  copy("etc/debian_version", "etc/debian_version");
  for (const [name, control] of controls) put(dir, `var/lib/dpkg/status.d/${name}`, control);

  const licences = "usr/share/common-licenses";
  cpSync(`${tree}/${licences}`, `${dir}/${licences}`, { recursive: true, verbatimSymlinks: true });
  for (const mountPoint of ["dev", "proc", "run/secrets", "sys"])
    mkdirSync(`${dir}/${mountPoint}`, { recursive: true });
}

function fillHayloftLayer(dir: string, { binary, notices, debian }: ImageParts): void {
  put(dir, "usr/local/bin/hayloft", readFileSync(binary), 0o755);
  put(dir, CONFIG_PATH, readFileSync(`${import.meta.dir}/image.toml`));
  put(dir, `usr/share/doc/hayloft/${NOTICES_FILE}`, notices + debianNotices(debian));
}

/** Owners, modes and times are given to tar, so that they do not depend on who builds the image, or when. */
async function addToTar(tar: string, dir: string, owner: number, mode: string, time: string): Promise<void> {
  const names = readdirSync(dir).sort();
  await $`tar --append -f ${tar} --sort=name --numeric-owner --owner=${owner} --group=0 --mode=${mode} --mtime=${time} -C ${dir} ${names}`;
}

async function writeLayers(scratch: string, parts: ImageParts, time: string): Promise<string[]> {
  const [system, hayloft] = [`${scratch}/system`, `${scratch}/hayloft`];
  fillSystemLayer(system, parts);
  fillHayloftLayer(hayloft, parts);
  for (const dir of [system, hayloft]) await addToTar(`${dir}.tar`, dir, 0, "u+w,go-w,a+rX,a-s", time);
  // A runtime that is given only a user id puts it in group 0, so that group may write to /data too.
  for (const [name, owner, mode] of [
    ["data", UID, "0770"],
    ["tmp", 0, "1777"],
  ] as const) {
    mkdirSync(`${scratch}/only-${name}/${name}`, { recursive: true });
    await addToTar(`${system}.tar`, `${scratch}/only-${name}`, owner, mode, time);
  }
  return [`${system}.tar`, `${hayloft}.tar`];
}

function configFlags(arch: Arch, revision: string, time: string): string[] {
  const labels = { title: "Hayloft", description, version, revision, created: time };
  return [
    "--os=linux",
    `--architecture=${DEBIAN_ARCH[arch]}`,
    `--created=${time}`,
    `--config.user=${UID}:${UID}`,
    "--config.entrypoint=/usr/local/bin/hayloft",
    "--config.cmd=serve",
    "--config.env=PATH=/usr/local/bin",
    // With a config file, a command such as `hayloft status` finds the host that runs in the same container.
    `--config.env=HAYLOFT_CONFIG=${CONFIG_PATH}`,
    "--config.exposedports=7070/tcp",
    "--config.exposedports=9000/tcp",
    "--config.volume=/data",
    // Repairs need a temporary directory, and as a volume it stays writable under `docker run --read-only`.
    "--config.volume=/tmp",
    "--config.workingdir=/",
    "--config.stopsignal=SIGTERM",
    ...Object.entries(labels).map(([name, value]) => `--config.label=org.opencontainers.image.${name}=${value}`),
  ];
}

/** Docker's classic image store reads only manifest.json. Its containerd store, and Podman, take the name from an annotation. */
function nameImage(layout: string): void {
  const blobPath = ({ digest }: { digest: string }): string => `blobs/${digest.replace(":", "/")}`;
  const index = JSON.parse(readFileSync(`${layout}/index.json`, "utf8"));
  const [entry] = index.manifests;
  entry.annotations["io.containerd.image.name"] = `docker.io/library/hayloft:${version}`;
  writeFileSync(`${layout}/index.json`, JSON.stringify(index));
  const { config, layers } = JSON.parse(readFileSync(`${layout}/${blobPath(entry)}`, "utf8"));
  const manifest = { Config: blobPath(config), RepoTags: [`hayloft:${version}`], Layers: layers.map(blobPath) };
  writeFileSync(`${layout}/manifest.json`, JSON.stringify([manifest]));
}

/** The last commit and its time, or the present time in a tree that git does not know. */
async function lastCommit(): Promise<{ revision: string; time: string }> {
  const line = await $`git log -1 --format=${"%H %ct"}`.cwd(root).quiet().nothrow().text();
  const [, revision = "unknown", seconds = Math.floor(Date.now() / 1000)] = /^(\w+) (\d+)$/m.exec(line) ?? [];
  return { revision, time: new Date(Number(seconds) * 1000).toISOString().replace(".000", "") };
}

/** `scratch` is an empty folder that the caller removes. */
export async function writeImage(dest: string, parts: ImageParts, scratch: string): Promise<void> {
  const { revision, time } = await lastCommit();
  const layout = `${scratch}/layout`;
  const image = `${layout}:${version}`;
  await $`umoci init --layout ${layout}`;
  await $`umoci new --image ${image}`;
  for (const layer of await writeLayers(scratch, parts, time))
    await $`umoci raw add-layer --image ${image} --history.created=${time} ${layer}`;
  await $`umoci config --image ${image} --no-history ${configFlags(parts.arch, revision, time)}`;
  await $`umoci gc --layout ${layout}`;
  nameImage(layout);
  await addToTar(`${scratch}/image.tar`, layout, 0, "u+w,go-w,a+rX", time);
  cpSync(`${scratch}/image.tar`, dest);
}
