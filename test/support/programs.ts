/**
 * The outside programs that some tests need. Write `test.if(has("etcd"))(…)`: where the program is missing, the test is
 * skipped, and the run ends with a notice that names the Debian package. With `CI` set, a missing program fails the run.
 * Programs of coreutils and bash are taken for granted.
 */
import { test } from "bun:test";

/** `.ci/run` installs these. */
const PACKAGES = {
  "apt-get": "apt",
  cc: "gcc and libc6-dev",
  chromium: "chromium",
  curl: "curl",
  etcd: "etcd-server",
  git: "git",
  gzip: "gzip",
  ip: "iproute2",
  "mkfs.ext4": "e2fsprogs",
  mount: "mount",
  nginx: "nginx-light",
  nsenter: "util-linux",
  openssl: "openssl",
  prlimit: "util-linux",
  promtool: "prometheus",
  script: "bsdutils",
  setpriv: "util-linux",
  skopeo: "skopeo",
  tar: "tar",
  umoci: "umoci",
  unshare: "util-linux",
};

const notices = new Set();

/** Call it while tests are being declared, not within one. */
export function has(...programs) {
  for (const program of programs) if (!PACKAGES[program]) throw new Error(`Add ${program} to programs.ts and .ci/run.`);
  const missing = programs.filter((program) => !Bun.which(program));
  for (const program of missing) {
    const notice = `Tests that need ${program} were skipped, as it is not on the PATH. On Debian, install ${PACKAGES[program]}.`;
    if (process.env.CI && !notices.has(notice))
      test(`${program} is installed`, () => {
        throw new Error(`${notice} With CI set, that is a failure.`);
      });
    noteSkip(notice);
  }
  return missing.length === 0;
}

/** For a skip that no package can cure. It is no failure, with or without `CI`. */
export function noteSkip(notice) {
  notices.add(notice);
}

export function printNotices() {
  for (const notice of notices) console.error(`Notice: ${notice}`);
}
