/** Part of the binary. */
import { dlopen } from "bun:ffi";
import { readFileSync, writeFileSync } from "node:fs";

const MFD_CLOEXEC = 1;

/** What the system lacks, by the dynamic loader's message. */
function needOf(message: string): string {
  if (/GLIBC_\d/.test(message))
    return "This system's glibc is too old. Hayloft needs glibc 2.34 or later, as in Debian 12, Ubuntu 22.04 and RHEL 9.";
  if (/libstdc\+\+|libgcc_s|GLIBCXX_|CXXABI_/.test(message))
    return "Hayloft needs libstdc++ from GCC 11 or later. Install the package libstdc++6 (Debian, Ubuntu) or libstdc++ (RHEL, Fedora).";
  return "Cannot load LMDB from memory, which takes /proc and memfd_create.";
}

/** Loads an embedded addon from memory. Bun would unpack it into the temporary directory, which may be noexec or read-only. */
export function loadAddon(embeddedPath: string): unknown {
  const { symbols } = dlopen("libc.so.6", { memfd_create: { args: ["ptr", "u32"], returns: "i32" } });
  const addon = { exports: {} };
  const fd = symbols.memfd_create(Buffer.from("lmdb\0"), MFD_CLOEXEC);
  try {
    writeFileSync(fd, readFileSync(embeddedPath));
    process.dlopen(addon, `/proc/self/fd/${fd}`);
  } catch (error) {
    const { message } = error as Error;
    console.error(`hayloft: ${needOf(message)} The loader says: ${message}`);
    process.exit(1);
  }
  return addon.exports;
}
