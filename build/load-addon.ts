/** Part of the binary. */
import { dlopen } from "bun:ffi";
import { readFileSync, writeFileSync } from "node:fs";

const MFD_CLOEXEC = 1;

/** Loads an embedded addon from memory. Bun would unpack it into the temporary directory, which may be noexec or read-only. */
export function loadAddon(embeddedPath: string): unknown {
  const { symbols } = dlopen("libc.so.6", { memfd_create: { args: ["ptr", "u32"], returns: "i32" } });
  const addon = { exports: {} };
  const fd = symbols.memfd_create(Buffer.from("lmdb\0"), MFD_CLOEXEC);
  try {
    writeFileSync(fd, readFileSync(embeddedPath));
    process.dlopen(addon, `/proc/self/fd/${fd}`);
  } catch (error) {
    console.error(
      `hayloft: Cannot load LMDB from memory, which takes /proc and memfd_create: ${(error as Error).message}`,
    );
    process.exit(1);
  }
  return addon.exports;
}
