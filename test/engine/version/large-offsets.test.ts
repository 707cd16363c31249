/** On a real disk, in sparse files. */
import { expect, test } from "bun:test";
import { FileCache } from "../../../engine/disk/file-cache.ts";
import { ReadAhead } from "../../../engine/disk/read-ahead.ts";
import { realDisk } from "../../../engine/disk/real-disk.ts";
import { withFile } from "../../../engine/disk/whole-file.ts";
import { encodeFrame } from "../../../engine/hot/volume-format.ts";
import { scanVolume } from "../../../engine/hot/volume-scan.ts";
import { addressOf, idOf, prefixOf } from "../../../engine/needle/address.ts";
import { encodeNeedle } from "../../../engine/needle/needle.ts";
import { sealOf, sealSeedOf } from "../../../engine/version/chunk.ts";
import { KeyFilter } from "../../../engine/version/key-filter.ts";
import { LayeredIndexBuilder } from "../../../engine/version/layered-index.ts";
import { Version } from "../../../engine/version/version.ts";
import { blobName, contentOf } from "../../support/memory-host.ts";
import { tempDir } from "../../support/processes.ts";

const STAMP = "1".repeat(24);
const address = addressOf(idOf(blobName("far")), 1);
const needle = encodeNeedle(address.id, STAMP, contentOf("far away"));
const bytes = Buffer.concat(needle.parts);
const writeAt = (path, offset, parts) => withFile(realDisk.open(path, "create"), (file) => file.write(offset, parts));

test.each([130, 260, 600])("a needle behind %i slots of 16 MiB is read from its chunk", async (before) => {
  const dir = tempDir();
  const builder = new LayeredIndexBuilder(before + 1, { base: 0, bits: 25 });
  for (let at = 0; at < before; at++) builder.add(at, 2 ** 24);
  builder.add(prefixOf(address.key), 4 + bytes.length);
  const filter = KeyFilter.sizedFor(1);
  filter.add(address.key);
  const { layerIndex, needleIndex } = builder.finish();

  const files = { filenames: { sizeBytes: 0 } };
  for (const [name, content] of Object.entries({
    layer_index: layerIndex,
    needle_index: needleIndex,
    bloom: filter.bytes,
  })) {
    await writeAt(`${dir}/${name}`, 0, [content]);
    files[name] = { sizeBytes: content.length, sha1: Bun.SHA1.hash(content, "hex") };
  }
  const offset = 64 + before * 2 ** 24;
  const seal = Buffer.alloc(4);
  seal.writeUInt32LE(sealOf(sealSeedOf(STAMP, 0, 0), offset, bytes));
  await writeAt(`${dir}/chunk.00`, offset, [seal, bytes]);

  const facts = { group: 0, cut: STAMP, alignment: 1, chunkBytes: [offset], gaps: [] };
  const version = await Version.load(realDisk, new FileCache(realDisk, 4), dir, { facts, files });
  expect((await version.read(address, "all")).body.toString()).toBe("far away");
  await version.close();
});

test("a record past 2^32 in a volume is found", async () => {
  const path = `${tempDir()}/1.volume`;
  const startBytes = 2 ** 32 + 5;
  await writeAt(path, startBytes, [
    bytes,
    encodeFrame({ syncedBytes: startBytes, needle }, 9, startBytes + bytes.length),
  ]);
  const found = await withFile(realDisk.open(path, "read"), async (file) => {
    const sizeBytes = await file.sizeBytes();
    return Array.fromAsync(scanVolume({ source: new ReadAhead(file), salt: 9, startBytes, sizeBytes, syncedBytes: 0 }));
  });
  expect(found).toMatchObject([
    { offsetBytes: startBytes, syncedBytes: startBytes, needle: { summary: needle.summary } },
  ]);
});
