/**
 * A host that takes uploads for ever, as counts in virtual time. Every decision is made by the product's own code: when a group is
 * due, which runs are rewritten, which merges may run at once, which volumes are compacted, and how far writes are slowed. This
 * file adds the order of a disk's pass (see merger.ts), and what each step costs a spinning disk.
 *
 * Names are hashes, so all groups fill at one rate. Nothing is read, overwritten or deleted, and hot needles are in the page cache.
 */
import { runFileNames } from "../../../engine/file-names.ts";
import { wastefulVolumes } from "../../../engine/hot/compaction.ts";
import { emptyTally } from "../../../engine/hot/hot-index.ts";
import { msPerNeedleAt } from "../../../engine/hot/throttle.ts";
import { dueMerge, hotLimitOf } from "../../../engine/merge/policy.ts";
import { DEFAULT_TUNING } from "../../../engine/store.ts";
import { HASH_BLOCK_BYTES, SHA1_BYTES } from "../../../engine/version/attributes.ts";
import { chooseMerge, mayStartLongMerge, mergesAtOnceOn } from "../../../src/host/upkeep/merge-choice.ts";
import { CHORE_TICK_MS } from "../../../src/host/upkeep/upkeep.ts";

/** A blob of 4 KiB with its head, and what a run takes for it together with its index files. */
const [NEEDLE_BYTES, MERGED_BYTES] = [4236, 4334];
const CHUNKS = 12;
const [OLDEST_RUN_FILES, UPPER_RUN_FILES] = [CHUNKS, 1].map((chunks) => runFileNames({ prefix: "", chunks }).length);
/** Beside its run, a merge syncs `attributes`, `global_version` and three directories. */
const COMMIT_SYNCS = 5;
const COMPACTION_SYNCS = 6;
/** A sync writes the data and the journal. A cold read fetches the inode and the data. */
const REQUESTS_PER_FILE = 2;
/** The uploads' syncs take the head away between any two of a merge's reads and writes, which have this size. */
const REQUEST_BYTES = 2 ** 20;
/** The journal is written about twice over, and a start reads up to three times the live entries. */
const HOT_INDEX = { writtenBytesPerEntry: 230, readBytesPerEntry: 340, loadSecondsPerEntry: 1e-6 };
const TICK_SECONDS = CHORE_TICK_MS / 1000;
/** The rate of uploads is set anew after at most this many of them. */
const STEP_BLOBS = 5000;
const NEVER = Number.POSITIVE_INFINITY;
/** What a disk's pass may wait for, beside a job. */
const TURN = Symbol("a turn");

const sum = (items, amountOf) => items.reduce((total, item) => total + amountOf(item), 0);
const attributesBytesOf = (blobs) => ((blobs * MERGED_BYTES) / HASH_BLOCK_BYTES) * SHA1_BYTES;

/** One disk's volumes. `live` counts a volume's hot needles for each of the disk's groups. */
class Volumes {
  list = [];
  #groups;

  constructor(groups) {
    this.#groups = groups;
  }

  all() {
    return this.list;
  }

  get deadBytes() {
    return sum(this.list, ({ state }) => state.indexedBytes - state.liveBytes);
  }

  append(needlesOf) {
    let open = this.list.at(-1);
    if (!open || open.state.closed) {
      const state = { lane: 0, gaps: [], closed: false, indexedBytes: 0, liveBytes: 0 };
      open = { state, live: new Array(this.#groups).fill(0) };
      this.list.push(open);
    }
    let bytes = 0;
    for (let place = 0; place < this.#groups; place++) {
      open.live[place] += needlesOf(place);
      bytes += needlesOf(place) * NEEDLE_BYTES;
    }
    open.state.indexedBytes += bytes;
    open.state.liveBytes += bytes;
    open.state.closed = open.state.indexedBytes >= DEFAULT_TUNING.volumeBytes;
  }

  /** Returns a function that drops the needles which the group has now. */
  cut(place) {
    const listed = this.list.map((volume) => [volume, volume.live[place]]);
    return (nowMs) => {
      for (const [volume, needles] of listed) {
        if (needles > 0) volume.sweptAtMs = nowMs;
        volume.live[place] -= needles;
        volume.state.liveBytes = sum(volume.live, (count) => count * NEEDLE_BYTES);
      }
    };
  }

  /** Compacts the wasteful volumes, and returns the bytes that were copied. Returns undefined if there were none. */
  compact(nowMs) {
    const victims = wastefulVolumes({ volumes: this }, false, nowMs);
    if (victims.length === 0) return undefined;
    this.list = this.list.filter((volume) => !victims.includes(volume));
    this.append((place) => sum(victims, ({ live }) => live[place]));
    return sum(victims, ({ state }) => state.liveBytes);
  }
}

export class ModelHost {
  seconds = 0;
  /** The time during which uploads were slowed. */
  slowedSeconds = 0;
  writtenBytes = { uploads: 0, compaction: 0, hotIndex: 0, merges: 0 };
  /** The worst values so far. `blockedGroups` wait for a long merge, and have too many runs to be given a short one meanwhile. */
  worst = {
    indexBytes: 0,
    runs: 0,
    meanRuns: 0,
    openFiles: 0,
    hotBlobs: 0,
    blockedGroups: 0,
    mergeSeconds: 0,
    mergeBytes: 0,
    deadVolumeBytes: 0,
    slowedSeconds: 0,
    uploadsPerSecond: NEVER,
    startFiles: 0,
    startBytes: 0,
    startSeconds: 0,
  };
  #setup;
  #disks;
  #blobsPerGroup = 0;
  #mergedBlobs = 0;
  #slowedSince = 0;
  #blocked = new Set();
  #longMerges = new Map();
  #jobs = [];
  #freeTurns;
  #waitingForTurn = [];

  /**
   * `setup` has the numbers of `groups` and `disks`, the `uploadsPerSecond` that clients offer, and a disk's `requestsPerSecond`
   * and `bytesPerSecond`. `backgroundShare` is the share of a disk's time that the uploads' syncs and checkpoints leave.
   * `indexBytesOf(needles)` is the RAM of a run.
   */
  constructor(setup) {
    this.#setup = setup;
    this.#freeTurns = mergesAtOnceOn(setup.disks).short;
    const groups = Array.from({ length: setup.groups }, (_, number) => {
      return { number, limit: hotLimitOf(number, setup.groups), merged: 0, runSizes: [], runIndexBytes: [] };
    });
    this.#disks = Array.from({ length: setup.disks }, (_, disk) => {
      const own = groups.filter(({ number }) => number % setup.disks === disk);
      const totals = { merged: 0, runs: 0, indexBytes: 0, jobs: 0 };
      return { groups: own, volumes: new Volumes(own.length), ...totals, appended: 0, wakesAt: 0 };
    });
  }

  get blobs() {
    return this.#blobsPerGroup * this.#setup.groups;
  }

  get storedBytes() {
    return this.#mergedBlobs * MERGED_BYTES + (this.blobs - this.#mergedBlobs) * NEEDLE_BYTES;
  }

  fillTo(blobs) {
    while (this.blobs < blobs) this.#step();
  }

  /** Moves on to the end of a job, or to the tick at which a disk has something new to do. */
  #step() {
    const { groups, uploadsPerSecond, backgroundShare } = this.#setup;
    const rate = Math.min(
      uploadsPerSecond,
      this.#jobs.length ? 1000 / msPerNeedleAt(this.blobs - this.#mergedBlobs) : NEVER,
    );
    let wakesAt = this.#blobsPerGroup + STEP_BLOBS / groups;
    for (const disk of this.#disks) if (!disk.pass) wakesAt = Math.min(wakesAt, disk.wakesAt);
    const dueSeconds = this.seconds + (Math.max(0, wakesAt - this.#blobsPerGroup) * groups) / rate;
    const tickSeconds = (Math.floor(dueSeconds / TICK_SECONDS) + 1) * TICK_SECONDS;
    let seconds = tickSeconds - this.seconds;
    let ended;
    for (const job of this.#jobs) {
      const leftSeconds = (job.diskSeconds * job.disk.jobs) / backgroundShare;
      if (leftSeconds < seconds) [seconds, ended] = [leftSeconds, job];
    }

    for (const job of this.#jobs) job.diskSeconds -= (seconds * backgroundShare) / job.disk.jobs;
    this.seconds = ended ? this.seconds + seconds : tickSeconds;
    this.#blobsPerGroup += (seconds * rate) / groups;
    if (rate < uploadsPerSecond) this.slowedSeconds += seconds;
    else this.#slowedSince = this.seconds;
    const { worst } = this;
    worst.slowedSeconds = Math.max(worst.slowedSeconds, this.seconds - this.#slowedSince);
    worst.uploadsPerSecond = Math.min(worst.uploadsPerSecond, rate);
    worst.hotBlobs = Math.max(worst.hotBlobs, this.blobs - this.#mergedBlobs);

    if (ended) {
      this.#jobs.splice(this.#jobs.indexOf(ended), 1);
      ended.disk.jobs--;
      return ended.finish();
    }
    for (const disk of this.#disks) {
      if (disk.pass || disk.wakesAt > this.#blobsPerGroup) continue;
      disk.pass = this.#pass(disk);
      this.#resume(disk);
    }
  }

  /** Runs the disk's pass until it has to wait. */
  #resume(disk) {
    const { done, value } = disk.pass.next();
    if (done) disk.pass = undefined;
    else if (value === TURN) this.#waitingForTurn.push(disk);
    else this.#start(disk, value, () => this.#resume(disk));
  }

  *#pass(disk) {
    // A later pass can only do more once another group is due, or once a long merge has ended.
    disk.wakesAt = NEVER;
    for (const group of disk.groups) {
      if (this.#hotOf(group) >= group.limit) yield* this.#inTurn(() => this.#mergeIfDue(disk, group));
      const isWaiting = this.#blocked.has(group) || this.#longMerges.get(disk) === group;
      disk.wakesAt = Math.min(disk.wakesAt, group.limit + (isWaiting ? this.#blobsPerGroup : group.merged));
    }
    yield* this.#inTurn(() => this.#compact(disk));
  }

  /** Waits for a turn, and then for the job that `begin` returns, if any. */
  *#inTurn(begin) {
    if (this.#freeTurns > 0) this.#freeTurns--;
    else yield TURN;
    const job = begin();
    if (job) yield job;
    if (this.#waitingForTurn.length > 0) this.#resume(this.#waitingForTurn.shift());
    else this.#freeTurns++;
  }

  #start(disk, { diskSeconds, commit }, then) {
    disk.jobs++;
    const finish = () => {
      commit?.();
      then();
    };
    this.#jobs.push({ disk, diskSeconds, finish });
  }

  #hotOf(group) {
    return Math.floor(this.#blobsPerGroup) - group.merged;
  }

  /** Returns a short merge for the pass to wait for. A long one is started beside the pass. */
  #mergeIfDue(disk, group) {
    const { number, runSizes, merged } = group;
    const entries = this.#hotOf(group);
    const tally = { ...emptyTally(), entries, bytes: entries * NEEDLE_BYTES };
    const version = merged > 0 ? { facts: { needles: merged }, dataBytes: merged * NEEDLE_BYTES } : undefined;
    const judged = { number, groups: this.#setup.groups, tally, version, mayKeepRuns: true };
    const due = dueMerge({ ageMs: NEVER }, judged, 0);
    if (!due || this.#longMerges.get(disk) === group) return undefined;
    const plan = chooseMerge(
      { due, runSizes, hotBytes: tally.bytes, mayKeepRuns: true },
      DEFAULT_TUNING,
      mayStartLongMerge(this.#longMerges, disk, this.#setup.disks),
    );
    if (plan) this.#blocked.delete(group);
    else this.#blocked.add(group);
    this.worst.blockedGroups = Math.max(this.worst.blockedGroups, this.#blocked.size);
    const job = plan && this.#merge(disk, group, plan);
    if (!plan?.isLong) return job;
    this.#longMerges.set(disk, group);
    this.#start(disk, job, () => {
      this.#longMerges.delete(disk);
      for (const other of this.#disks) if (other === disk || this.#blocked.size > 0) other.wakesAt = 0;
    });
    return undefined;
  }

  #merge(disk, group, { keptRuns, rewrittenBytes }) {
    const { worst, seconds: startSeconds } = this;
    const hot = this.#hotOf(group);
    const rewrittenRuns = group.runSizes.length - keptRuns;
    const needles = hot + rewrittenBytes / NEEDLE_BYTES;
    const readBytes = (needles - hot) * MERGED_BYTES;
    const writtenBytes = needles * MERGED_BYTES + attributesBytesOf(group.merged + hot);
    const files = rewrittenRuns * 2 + (keptRuns > 0 ? UPPER_RUN_FILES : OLDEST_RUN_FILES) + COMMIT_SYNCS;
    this.#appendUploads(disk);
    const sweep = disk.volumes.cut(disk.groups.indexOf(group));
    const commit = () => {
      this.#appendUploads(disk);
      this.#noteWorst();
      sweep(1000 * this.seconds);
      const indexBytes = this.#setup.indexBytesOf(needles);
      group.runSizes.splice(0, rewrittenRuns, needles * NEEDLE_BYTES);
      disk.indexBytes += indexBytes - sum(group.runIndexBytes.splice(0, rewrittenRuns, indexBytes), (bytes) => bytes);
      disk.runs += 1 - rewrittenRuns;
      group.merged += hot;
      disk.merged += hot;
      this.#mergedBlobs += hot;
      this.writtenBytes.merges += writtenBytes;
      worst.runs = Math.max(worst.runs, group.runSizes.length);
      worst.mergeSeconds = Math.max(worst.mergeSeconds, this.seconds - startSeconds);
      worst.mergeBytes = Math.max(worst.mergeBytes, writtenBytes);
      worst.deadVolumeBytes = Math.max(worst.deadVolumeBytes, disk.volumes.deadBytes);
    };
    return { diskSeconds: this.#diskSecondsOf(files, readBytes + writtenBytes), commit };
  }

  #compact(disk) {
    // The disk has one lane, and a lane is compacted only while none of its groups is being merged.
    if (this.#longMerges.has(disk)) return undefined;
    this.#appendUploads(disk);
    const copiedBytes = disk.volumes.compact(1000 * this.seconds);
    if (copiedBytes === undefined) return undefined;
    this.writtenBytes.compaction += copiedBytes;
    return { diskSeconds: this.#diskSecondsOf(COMPACTION_SYNCS, copiedBytes) };
  }

  #diskSecondsOf(files, bytes) {
    const { requestsPerSecond, bytesPerSecond } = this.#setup;
    return (files * REQUESTS_PER_FILE + bytes / REQUEST_BYTES) / requestsPerSecond + bytes / bytesPerSecond;
  }

  #hotOn(disk) {
    return this.#blobsPerGroup * disk.groups.length - disk.merged;
  }

  /** Accounts for the uploads that the disk has taken since the last call. */
  #appendUploads(disk) {
    const perGroup = this.#blobsPerGroup - disk.appended;
    if (perGroup === 0) return;
    const needles = perGroup * disk.groups.length;
    disk.volumes.append(() => perGroup);
    this.writtenBytes.uploads += needles * NEEDLE_BYTES;
    this.writtenBytes.hotIndex += needles * HOT_INDEX.writtenBytesPerEntry;
    disk.appended = this.#blobsPerGroup;
  }

  /** Notes what the host holds now, and what it would read if it started now. The disks start side by side. */
  #noteWorst() {
    const { worst } = this;
    const { groups } = this.#setup;
    let [indexBytes, runs, volumes, startFiles, startBytes, slowestSeconds] = [0, 0, 0, 0, 0, 0];
    for (const disk of this.#disks) {
      // A group has two directories, `global_version` and `attributes`. A run has two index files and a filter.
      const files = 4 * disk.groups.length + 3 * disk.runs + disk.volumes.list.length + 1;
      const bytes = disk.indexBytes + attributesBytesOf(disk.merged) + this.#hotOn(disk) * HOT_INDEX.readBytesPerEntry;
      indexBytes += disk.indexBytes;
      runs += disk.runs;
      volumes += disk.volumes.list.length;
      startFiles += files;
      startBytes += bytes;
      slowestSeconds = Math.max(slowestSeconds, this.#diskSecondsOf(files, bytes));
    }
    const checkSeconds = (this.blobs - this.#mergedBlobs) * HOT_INDEX.loadSecondsPerEntry;
    worst.indexBytes = Math.max(worst.indexBytes, indexBytes);
    worst.meanRuns = Math.max(worst.meanRuns, runs / groups);
    // Each run keeps its chunks and `filenames` open.
    worst.openFiles = Math.max(worst.openFiles, groups * (CHUNKS - 1) + 2 * runs + volumes);
    worst.startFiles = Math.max(worst.startFiles, startFiles);
    worst.startBytes = Math.max(worst.startBytes, startBytes);
    worst.startSeconds = Math.max(worst.startSeconds, slowestSeconds + checkSeconds);
  }
}
