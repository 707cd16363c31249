/** A small real ext4 disk that can fill up or lose its power. It needs root and loop devices. */
import { dlopen, ptr } from "bun:ffi";
import { closeSync, existsSync, mkdirSync, openSync, renameSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { must, tempDir } from "./processes.ts";
import { has, noteSkip } from "./programs.ts";

const EXT4_IOC_SHUTDOWN = 0x8004587d;
const NO_LOG_FLUSH = 2;

export const hasLoopDisks = await canMount();

/** Root in a container may see the loop devices and yet be refused a mount, so the only sure way is to try. */
async function canMount() {
  const skip = (reason) => {
    noteSkip(`Tests on small real disks were skipped. They need root and loop devices, and ${reason}`);
    return false;
  };
  if (process.getuid() !== 0) return skip("this user is not root.");
  if (!existsSync("/dev/loop-control")) return skip("there is no /dev/loop-control.");
  if (!has("mount", "mkfs.ext4")) return false;
  try {
    await (await makeLoopDisk("8M")).remove();
    return true;
  } catch (error) {
    return skip(`a trial failed: ${error.message.trim()}`);
  }
}

/** `inodes` is about how many files it can hold. */
export async function makeLoopDisk(size, { inodes } = {}) {
  const dir = `${tempDir()}/disk`;
  const image = `${dir}.img`;
  const mount = () => must("mount", "-o", "loop", image, dir);
  mkdirSync(dir);
  await must("truncate", "-s", size, image);
  await must("mkfs.ext4", "-q", "-b", "4096", "-m", "0", ...(inodes ? ["-N", inodes] : []), image);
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
      // Another test's mount namespace may keep the stopped filesystem alive, and a mount of the same file would get that one.
      await must("cp", "--sparse=always", image, `${image}.next`);
      renameSync(`${image}.next`, image);
      await mount();
    },
    remove: () => must("umount", "--lazy", dir),
  };
}
