/** A small real ext4 disk that can fill up or lose its power. It needs root and loop devices. */
import { dlopen, ptr } from "bun:ffi";
import { closeSync, existsSync, mkdirSync, openSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { run, tempDir } from "./processes.ts";

const EXT4_IOC_SHUTDOWN = 0x8004587d;
const NO_LOG_FLUSH = 2;

export const hasLoopDisks = process.getuid?.() === 0 && existsSync("/dev/loop-control") && !!Bun.which("mkfs.ext4");

async function must(...command) {
  const { status, stderr } = await run(command);
  if (status !== 0) throw new Error(`${command.join(" ")}: ${stderr}`);
}

export async function makeLoopDisk(size) {
  const dir = `${tempDir()}/disk`;
  const image = `${dir}.img`;
  const mount = () => must("mount", "-o", "loop", image, dir);
  mkdirSync(dir);
  await must("truncate", "-s", size, image);
  await must("mkfs.ext4", "-q", "-b", "4096", "-m", "0", image);
  await mount();
  return {
    dir,
    /** Whatever has not been synced is gone. */
    cutPower() {
      // The call stops whichever filesystem holds the directory.
      if (statSync(dir).dev === statSync(dirname(dir)).dev) throw new Error(`${dir} is not mounted.`);
      const libc = dlopen("libc.so.6", { ioctl: { args: ["i32", "u64", "ptr"], returns: "i32" } });
      const fd = openSync(dir, "r");
      const flags = new Uint32Array([NO_LOG_FLUSH]);
      const result = libc.symbols.ioctl(fd, EXT4_IOC_SHUTDOWN, ptr(flags));
      closeSync(fd);
      if (result !== 0) throw new Error("The filesystem did not shut down.");
    },
    async boot() {
      await must("umount", dir);
      await mount();
    },
    remove: () => must("umount", "--lazy", dir),
  };
}
