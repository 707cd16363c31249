/** The real engine, recovery and blob service over the crashable disk, with a clock that the test moves. */
import { createPace } from "../../engine/concurrency/pace.ts";
import { DamageError } from "../../engine/errors.ts";
import { Store } from "../../engine/store.ts";
import { md5Of } from "../../src/blobs/service/blob-service.ts";
import { assemble } from "../../src/host/assemble.ts";
import { plainOpener } from "./plain-index-file.ts";

export const BUCKET = "test";
const DATA = "/data";

export class FakeClock {
  constructor(timeMs = 1_800_000_000_000) {
    this.timeMs = timeMs;
  }

  nowMs() {
    return this.timeMs;
  }

  monotonicMs() {
    return this.timeMs;
  }

  async sleep(durationMs) {
    this.timeMs += durationMs;
  }

  /** Timers never fire: the test calls what they would. */
  after() {
    return () => {};
  }
}

export function contentOf(body, extra = {}) {
  const bytes = Buffer.from(body);
  return { body: bytes, md5: md5Of(bytes), cookie: "", contentType: "text/plain", headers: [], expiresMs: 0, ...extra };
}

export function blobName(name, alt = "") {
  return { bucket: BUCKET, name, alt };
}

/** Small enough that a few blobs fill a volume, force a checkpoint and spill a sort. */
const TINY = {
  openFiles: 6,
  volumeBytes: 6000,
  checkpointEntries: 8,
  indexMemoryBytes: 5000,
  sortRunBytes: 3000,
  warmUnitBytes: 1024,
  runFanout: 3,
  longMergeBytes: 2000,
  fullMergesAtOnce: 2,
  deadRangeLimits: { fewestNames: 1, mostRanges: 4, mostWrittenBytes: 400 },
};

export async function memoryStoreOptions(crashable, options = {}) {
  const {
    clock = new FakeClock(),
    access = "create",
    shape = {},
    indexFiles,
    logged = [],
    dataDirs = [DATA],
    ...tuning
  } = options;
  const disk = crashable.mount();
  if (access === "create") {
    // As in a real host, a directory that cannot be made is the store's to report.
    for (const dir of dataDirs) await disk.makeDirectory(dir).catch(() => {});
    await disk.syncDirectory("/");
  }
  const record = (fields, message) => logged.push({ ...fields, message, atMs: clock.trueMs?.() });
  return {
    ...TINY,
    // A test that asks for the stand-in's files wants the index to be in them.
    ...(indexFiles && { indexMemoryBytes: 0 }),
    ...tuning,
    disk,
    clock,
    log: { info: record, warn: record, error: record },
    runTask: (task, input, control) => task.run({ disk, pace: createPace(clock, control) }, input),
    databaseOf: (dir) => plainOpener(disk, `${dir}/hash/index`, access === "read", indexFiles),
    dataDirs,
    access,
    shape: { groups: 2, chunks: 3, lanes: 2, storeId: "5a".repeat(16), ...shape },
  };
}

export function scratchOn(disk) {
  return async (action) => {
    await disk.remove("/scratch");
    await disk.makeDirectory("/scratch");
    try {
      return await action("/scratch");
    } finally {
      await disk.remove("/scratch");
    }
  };
}

export async function openMemoryHost(crashable, options = {}) {
  const store = await Store.open(await memoryStoreOptions(crashable, options));
  return new MemoryHost(
    await assemble(store, {
      withScratch: scratchOn(store.disk),
      isServing: true,
      link: options.link,
      warm: options.warm,
      // Most tests look for their bodies on the disk, or count on their sizes.
      compresses: options.compresses ?? false,
    }),
  );
}

export class MemoryHost {
  constructor(assembly) {
    Object.assign(this, assembly);
    this.clock = assembly.store.clock;
  }

  write(writes, condition) {
    return this.blobs.write(
      writes.map(({ name, content }) => ({ address: this.blobs.locate(name), content })),
      condition,
    );
  }

  /** As the server does: at once if the blob is in memory, which every other call takes it to be. */
  async read(name, span) {
    const address = this.blobs.locate(name);
    this.triesCache = !this.triesCache;
    const cached = this.triesCache && this.blobs.readCached(address);
    return cached ? { ...cached, body: Buffer.from(cached.body) } : this.blobs.read(address, span);
  }

  put(name, body, extra) {
    return this.write([{ name: blobName(name), content: contentOf(body, extra) }]);
  }

  delete(name) {
    return this.write([{ name: blobName(name), content: undefined }]);
  }

  /** The body as text, undefined for an absent blob, or "DAMAGED". */
  async get(name) {
    try {
      return (await this.read(blobName(name), "all"))?.body.toString("latin1");
    } catch (error) {
      if (error instanceof DamageError) return "DAMAGED";
      throw error;
    }
  }

  async names(query = {}) {
    const names = [];
    for (let after = ""; after !== null; ) {
      const page = await this.blobs.list(BUCKET, { prefix: "", limit: 7, ...query, after });
      names.push(...page.blobs.map((blob) => blob.name));
      after = page.next;
    }
    return names;
  }

  merge(request = {}) {
    return this.operations.merge(request, {});
  }

  /** Merges each group as the background does, which may keep older runs. */
  async addRuns() {
    for (const group of this.store.groups.keys())
      await this.topology.merge(group, { isForced: false, isUnattended: true, keepsRuns: true }, {});
  }

  verify(request = {}) {
    return this.operations.verify(request, {});
  }

  recover(request = {}) {
    return this.operations.recover(request, {});
  }

  status() {
    return this.operations.status();
  }
}
