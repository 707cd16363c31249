import { withFileHeader } from "../disk/file-header.ts";
import { writeSynced } from "../disk/whole-file.ts";
import { DiskError } from "../errors.ts";
import { hashDir, temporary } from "../file-names.ts";
import type { Store } from "../store.ts";

/** Writes and syncs a small file on each disk. One of several that fails twice in a row goes out of use; a last one throws. */
export function probeDrives(store: Store): Promise<void> {
  const { disk } = store.options;
  return store.drives.onEach(async (drive) => {
    const path = temporary(`${hashDir(drive.path)}/probe`);
    const probe = (): Promise<void> =>
      writeSynced(disk, path, withFileHeader("spill")).finally(() => disk.remove(path));
    await probe().catch((error) => (error instanceof DiskError && error.isFull ? undefined : probe()));
  });
}
