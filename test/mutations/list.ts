/**
 * Small changes to safety-critical lines, each of which some test must notice. `npm run mutations` tries them.
 *
 *   file, find   the text to replace, which occurs exactly once in that file
 *   replace      what takes its place
 *   harm         what would go wrong in a product that had this change
 *   tests, only  the test files that must fail, and a pattern for the names of the tests to run in them
 *
 * No binary is built from the changed tree, so the tests have to be ones that run the source in memory.
 */
const DURABILITY = "test/engine/hot/durability.test.ts";
const CUT = "test/engine/merge/cut.test.ts";
const MERGE = "test/engine/merge/merge.test.ts";
const WARM = "test/engine/warm/warm.test.ts";
const WARM_CRASH = "test/engine/warm/crash.test.ts";
const CONDITIONAL = "test/src/cluster/conditional.test.ts";
const INVARIANTS = "test/src/cluster/invariants.test.ts";
const MOVES = "test/src/cluster/directory/moves.test.ts";
const NEEDED_COPIES = "test/src/cluster/needed-copies.test.ts";
const TIME = "test/src/cluster/time.test.ts";
const VERDICT = "test/src/cluster/verdict.test.ts";
const WARM_INVARIANTS = "test/src/warm/invariants.test.ts";

const RUNS = "test/engine/merge/runs.test.ts";
const CLUSTER_RUNS = "test/src/cluster/runs.test.ts";

const JOURNAL = "test/engine/hot/journal.test.ts";

const HOT_INDEX = {
  "journal-batch-not-synced": {
    file: "engine/hot/index-files/journal-index-file.ts",
    find: "await file.sync();\n      [this.#end",
    replace: "[this.#end",
    harm: "A power cut takes back a checkpoint that has been relied on.",
    tests: [JOURNAL],
  },
  "new-journal-not-synced-into-its-directory": {
    file: "engine/hot/index-files/journal-index-file.ts",
    find: "await disk.syncDirectory(dirname(path));",
    replace: "",
    harm: "A power cut brings the old journal back.",
    tests: [JOURNAL],
  },
  "index-of-other-volumes-is-believed": {
    file: "engine/hot/hot-tier.ts",
    find: "(origins.get(number) ?? origin) !== origin",
    replace: "false",
    harm: "A volume with live blobs is taken for empty, and removed.",
    tests: [JOURNAL],
  },
  "reserve-ignores-long-names": {
    file: "engine/drives/reserve.ts",
    find: "const INDEX_COPIES = 3;",
    replace: "const INDEX_COPIES = 0;",
    harm: "The hot index fills the disk, and deletes are refused.",
    tests: [JOURNAL],
  },
  "journal-in-format-1": {
    file: "engine/store.ts",
    find: "this.#format >= 2 ? options.indexMemoryBytes : 0",
    replace: "options.indexMemoryBytes",
    harm: "The old release finds no hot index in a store that has not been upgraded.",
    tests: [JOURNAL],
  },
};

const UPPER_RUNS = {
  "upper-run-without-tombstones": {
    file: "engine/merge/inputs.ts",
    find: "return mergeSorted(streams, (source) => source.key);",
    replace:
      "return (async function* () { for await (const all of mergeSorted(streams, (source) => source.key)) yield all.filter((source) => source.expiresMs !== 1); })();",
    harm: "A deleted blob comes back from an older run.",
    tests: [RUNS],
  },
  "gap-in-upper-run-is-recorded": {
    file: "engine/merge/stored-version.ts",
    find: "this.#runs.some(\n      ({ place, run }) => run.hasNewGap && (",
    replace: "this.#runs.some(\n      ({ place, run }) => false && (",
    harm: "The blobs that a lost run had replaced or deleted pass for current.",
    tests: [RUNS],
  },
  "merge-writes-through-links": {
    file: "engine/merge/add-run.ts",
    find: "if (name === ATTRIBUTES || isRunFileName(name)) await",
    replace: "if (name === ATTRIBUTES) await",
    harm: "A merge empties the files of the version that it is reading.",
    tests: [RUNS],
  },
  "adoption-writes-through-links": {
    file: "recovery/case-2-adopt-version.ts",
    find: "if (names.some((name) => present.includes(name))) await this.#removeFilesOf([run]);",
    replace: "",
    harm: "A replica empties the files of the version that it is serving.",
    tests: [CLUSTER_RUNS],
  },
  "scrub-forgets-moved-runs": {
    file: "recovery/check/scrub.ts",
    find: "if (faults.length === 0) return;",
    replace: "if (faults.length === 0 || group.state !== state) return;",
    harm: "Rot in an old run is never found while uploads go on.",
    tests: [RUNS],
  },
};

const SYNCS = {
  "append-without-sync": {
    file: "engine/hot/volume-writer.ts",
    find: "await this.#file.write(this.#endBytes, parts);\n    await this.#file.sync();",
    replace: "await this.#file.write(this.#endBytes, parts);",
    harm: "A power cut takes a write that has been acknowledged.",
    tests: [DURABILITY],
    only: "survives a power cut",
  },
  "volume-name-without-sync": {
    file: "engine/hot/volume-writer.ts",
    find: "await disk.syncDirectory(dirname(path));",
    replace: "",
    harm: "A power cut takes a new volume's name, and with it the acknowledged writes in it.",
    tests: [DURABILITY],
    only: "survives a power cut",
  },
  "replay-without-sync": {
    file: "engine/hot/replay.ts",
    find: "if (!readOnly) await file.sync();",
    replace: "",
    harm: "After a kill, readers see a write that a power cut can still take back.",
    tests: ["test/engine/hot/replay.test.ts"],
    only: "left in the page cache",
  },
  "adopt-without-sync": {
    file: "recovery/case-2-adopt-version.ts",
    find: "await file.sync();",
    replace: "",
    harm: "A power cut damages the version that a replica has taken, after its old version has gone.",
    tests: [NEEDED_COPIES],
    only: "through a power cut",
  },
  "shard-without-sync": {
    file: "engine/warm/files/shard-shelf.ts",
    find: 'await withFile(disk.open(temporary(path), "write"), (file) => file.sync());',
    replace: "",
    harm: "A power cut damages the shards after the replicated copies have gone.",
    tests: [WARM_CRASH],
    only: "power",
  },
};

const CHECKSUMS = {
  "outage-passes-for-bad-sectors": {
    file: "engine/disk/bad-sectors.ts",
    find: "await this.#disk.syncDirectory(dirname(path));",
    replace: "",
    harm: "A merge or a compaction replaces valid needles with zeros while the disk is away for a moment.",
    tests: ["test/engine/disk-outage.test.ts"],
  },
  "body-unchecked": {
    file: "engine/needle/read-needle.ts",
    find: "checkBody(head, body, 0, sizeBytes);",
    replace: "",
    harm: "A read returns rotten bytes.",
    tests: [MERGE],
    only: "any one byte of its file is flipped",
  },
  "range-unchecked": {
    file: "engine/needle/read-needle.ts",
    find: "checkBody(head, body, startBytes, endBytes);",
    replace: "",
    harm: "A range of a long blob is returned with rotten bytes.",
    tests: ["test/engine/needle/needle.test.ts"],
  },
  "fetched-block-unchecked": {
    file: "recovery/fetch/fetch-blocks.ts",
    find: "if (isValidBlock(hashes, block, piece))",
    replace: "if (piece.length > 0)",
    harm: "A repair replaces local bytes with a replica's damaged ones.",
    tests: [INVARIANTS],
    only: "takes nothing unchecked",
  },
  "message-unchecked": {
    file: "src/cluster/wire/message.ts",
    find: 'checkCrc(bytes, "A message");',
    replace: "",
    harm: "A host acts on a message that the network has damaged.",
    tests: ["test/src/cluster/wire.test.ts"],
    only: "notices any damage",
  },
};

const FENCES_AND_CUTS = {
  "write-ignores-fence": {
    file: "src/cluster/replica/replica.ts",
    find: "const isRefused = summary.stamp <= fence || ",
    replace: "const isRefused = ",
    harm: "A write below a merge's cut is acknowledged, and is dead once the version stands.",
    tests: [INVARIANTS],
    only: "stamped before a fence",
  },
  "fence-forgotten-at-start": {
    file: "src/cluster/membership/membership.ts",
    find: "for (const [group, fence] of record.fences.entries()) await store.fence(group, fence);",
    replace: "",
    harm: "A replica that has restarted accepts a write below a cut that it has promised.",
    tests: [INVARIANTS],
    only: "stamped before a fence",
  },
  "fence-skips-queued-writes": {
    file: "engine/store.ts",
    find: "if (!this.isDown(group)) await this.hotOf(group).laneOf(group).drained();",
    replace: "",
    harm: "A merge passes a write that is still being synced, which is then acknowledged and dead.",
    tests: [CUT],
    only: "waits for a queued write",
  },
  "merge-takes-later-needles": {
    file: "engine/merge/merge.ts",
    find: "walkRecords(group, state.cut, cut)",
    replace: 'walkRecords(group, state.cut, "f".repeat(24))',
    harm: "A version holds needles from after its cut, so two replicas build different files for one cut.",
    tests: [CUT],
    only: "stays out of the version",
  },
  "hot-entry-outlives-cut": {
    file: "engine/hot/hot-tier.ts",
    find: "return entry && entry.stamp > this.#context.merged.cutOf(group) ? entry : undefined;",
    replace: "return entry;",
    harm: "A blob that the version knows as deleted is served from the hot tier.",
    tests: [CUT],
    only: "before it is swept",
  },
  "sweep-by-old-stamp": {
    file: "engine/hot/hot-entries.ts",
    find: "if (entry.stamp <= cut) {",
    replace: "if (walked.stamp <= cut) {",
    harm: "The sweep after a merge drops a write that has just replaced a merged needle.",
    tests: [NEEDED_COPIES],
    only: "during the sweep after a merge",
  },
  "adopt-without-later-needles": {
    file: "recovery/case-2-adopt-version.ts",
    find: "if (this.#version.cut > group.state.cut) await this.#pullLaterNeedles();",
    replace: "",
    harm: "A read that a merge overtakes gives 404 or an old body.",
    tests: [NEEDED_COPIES],
    only: "slow read is not stale",
  },
};

const MAJORITIES = {
  "refill-takes-a-failed-disk-for-empty": {
    file: "recovery/fetch/fetch-needles.ts",
    find: 'purpose === "refill" && own.hotNeedles === 0 ? "" : own.hotDigest',
    replace: "own.hotDigest",
    harm: "An emptied host counts again without the writes whose other copy is on a failed disk, which is then given up.",
    tests: [NEEDED_COPIES],
    only: "an emptied host waits",
  },
  "majority-of-one": {
    file: "src/cluster/map/cluster-map.ts",
    find: "export const MAJORITY = 2;",
    replace: "export const MAJORITY = 1;",
    harm: "A write is acknowledged with one copy.",
    tests: [INVARIANTS],
    only: "by one replica alone",
  },
  "joint-majority-of-old-replicas": {
    file: "src/cluster/map/cluster-map.ts",
    find: "count >= needed && (!move || count - Number(counts(move.from)) + Number(counts(move.to)) >= needed)",
    replace: "count >= needed",
    harm: "A write during a move ends up on only one of the group's new replicas.",
    tests: ["test/src/cluster/directory/placement.test.ts"],
    only: "a joint group",
  },
  "answer-outlives-its-disk": {
    file: "src/cluster/node/poll.ts",
    find: "all.filter(({ member, incarnation }) => membership.incarnationOf(member) === incarnation)",
    replace: "all",
    harm: "A write counts the copy of a host that has lost its disk since it answered.",
    tests: [INVARIANTS],
    only: "has lost its disk since",
  },
  "refilling-replica-answers-reads": {
    file: "src/cluster/replica/replica.ts",
    find: "if (!membership.isFilled(address.group)) throw",
    replace: "if (!membership.holds(address.group)) throw",
    harm: "An emptied host and one that has missed a write together call the blob absent.",
    tests: [INVARIANTS],
    only: "comes before it counts",
  },
  "merge-without-gathering": {
    file: "src/cluster/merges/led-merge.ts",
    find: "for (const member of this.#followers) {",
    replace: "for (const member of this.#followers.slice(0, 0)) {",
    harm: "A version lacks an acknowledged write that its leader has missed.",
    tests: [INVARIANTS],
    only: "a write that the leader has missed",
  },
  "old-copy-dropped-early": {
    file: "src/cluster/catch-up/handover.ts",
    find: ".length < REPLICAS ||",
    replace: ".length < REPLICAS - 1 ||",
    harm: "A host deletes a group that has moved while one of the new replicas may lack it.",
    tests: [MOVES],
    only: "the old copy stays",
  },
};

const KEYS_AND_SHARDS = {
  "keys-of-refused-write": {
    file: "src/cluster/quorum/quorum-write.ts",
    find: "needles.filter(isStored).map(",
    replace: "needles.map(",
    harm: "A delete that was refused destroys the key of a blob that stays.",
    tests: [NEEDED_COPIES],
    only: "delete is refused",
  },
  "keys-of-minority-delete": {
    file: "recovery/warm/key-keeper.ts",
    find: "writes.filter((_, at) => areSafe?.[at] ?? true)",
    replace: "writes",
    harm: "A delete that only one replica has destroys a key, although that delete may yet be lost.",
    tests: [WARM_INVARIANTS],
    only: "only one replica has",
  },
  "key-destroyed-without-sync": {
    file: "engine/warm/files/key-file.ts",
    find: "await file.sync();",
    replace: "",
    harm: "A power cut brings back the key of a blob whose delete was acknowledged.",
    tests: [WARM],
    only: "a key",
  },
  "warm-read-ignores-probe": {
    file: "src/cluster/quorum/quick-reads.ts",
    find: "(needed !== undefined && reading.asOf >= needed)",
    replace: "needed !== undefined",
    harm: "A replica that has missed a delete serves the deleted warm blob.",
    tests: ["test/src/warm/quick-reads.test.ts"],
    only: "has missed deletes",
  },
  "view-keeps-removed-warm-file": {
    file: "engine/views/warm-view.ts",
    find: "void opened.readers.drained().then(() => opened.file.close());",
    replace: "",
    harm: "A serving thread keeps removed shards open, so their space is never freed.",
    tests: ["test/engine/warm/view.test.ts"],
    only: "follows a rewrite",
  },
  "destroyed-key-spreads": {
    file: "recovery/warm/fetch-keys.ts",
    find: "if (slots.every((slot) => slot?.secret)) break;",
    replace: "if (slots.every(Boolean)) break;",
    harm: "A refill copies a key that one replica has wrongly destroyed, although the other still has it.",
    tests: [NEEDED_COPIES],
    only: "does not spread by a refill",
  },
  "shards-dropped-without-fence-check": {
    file: "src/cluster/replica/warm-replica.ts",
    find: " && summary.fence === cut",
    replace: "",
    harm: "Shards are dropped that a merge under way will point to.",
    tests: [NEEDED_COPIES],
    only: "not dropped as unused",
  },
  "cooling-commits-unchecked": {
    file: "engine/warm/cooling/cool.ts",
    find: "if (!warm.map.isComplete(version))",
    replace: "if (false)",
    harm: "The replicated copies go although shards lie on hosts that have been removed.",
    tests: [NEEDED_COPIES],
    only: "removed and stopped",
  },
  "cooling-ignores-zones": {
    file: "engine/warm/placement.ts",
    find: '(map.hasZones ? refusalOf(code, map.sites.length > 1 ? "site" : "zone", zones) : undefined) ??',
    replace: "",
    harm: "Blobs that outlived a zone as three copies do not as shards.",
    tests: [NEEDED_COPIES],
    only: "would not outlive one is refused",
  },
};

const TIMES = {
  "age-from-a-clock-that-was-behind": {
    file: "engine/needle/blob-time.ts",
    find: "return stampMs <= reachedMs ? stampMs : storedMsOf(blob);",
    replace: "return modifiedMsOf(blob);",
    harm: "A lifecycle rule deletes a new blob, because a wrong clock or an old file has dated it early.",
    tests: ["test/src/blobs/write-time.test.ts"],
  },
  "reached-by-one-clock": {
    file: "src/cluster/membership/cluster-time.ts",
    find: ".at(Math.floor((others.length + 1) / 2));",
    replace: ".at(0);",
    harm: "Blobs are destroyed by a time that only a minority of the clocks has reached.",
    tests: [TIME],
    only: "in a cluster",
  },
  "lifecycle-by-estimate": {
    file: "src/blobs/lifecycle.ts",
    find: "blobs.time.reachedMs()",
    replace: "blobs.time.nowMs()",
    harm: "A lifecycle rule deletes blobs by a clock that is in doubt.",
    tests: [TIME],
    only: "after a leap",
  },
  "merge-expires-by-estimate": {
    file: "engine/merge/merge.ts",
    find: "nowMs = store.time.reachedMs()",
    replace: "nowMs = store.time.nowMs()",
    harm: "A merge drops blobs with a TTL by a clock that is in doubt.",
    tests: [TIME],
    only: "after a leap",
  },
  "leap-believed-after-restart": {
    file: "engine/time/own-time.ts",
    find: ": Math.max(...saved);",
    replace: ": wallMs;",
    harm: "A standalone host that starts with a wrong clock destroys by it at once.",
    tests: [TIME],
    only: "after a leap",
  },
};

const VERDICTS = {
  "dead-member-is-healthy": {
    file: "src/cluster/status/causes.ts",
    find: "...inUse.flatMap((at) => (isInDownSite(at) ? [] : memberCauses(member, at, census))),",
    replace: "",
    harm: "A cluster with a dead host is called healthy.",
    tests: [VERDICT],
    only: "one dead host",
  },
  "missed-write-is-healthy": {
    file: "src/cluster/status/causes.ts",
    find: "new Set(reports.flatMap((report) => report?.missed[at] ?? []))",
    replace: "new Set()",
    harm: "A cluster is called healthy while a blob has only two copies.",
    tests: [VERDICT],
    only: "has missed a write",
  },
  "missing-shard-is-healthy": {
    file: "src/cluster/status/causes.ts",
    find: "...warmTroublesOf(member.store, weak),",
    replace: "",
    harm: "A cluster is called healthy while a warm version lacks a shard.",
    tests: [VERDICT],
    only: "a missing shard",
  },
};

const CONDITIONS = {
  "write-ignores-promise": {
    file: "src/cluster/replica/replica.ts",
    find: " || summary.stamp < promised",
    replace: "",
    harm: "The leader and a stand-in both create one lock file.",
    tests: [CONDITIONAL],
    only: "has outbid",
  },
  "promises-forgotten-at-start": {
    file: "src/cluster/replica/ballots.ts",
    find: "this.#floor = file.ballotCeiling;",
    replace: "this.#floor = stampAt(0);",
    harm: "A replica that has restarted stores a conditional write that it has promised to refuse.",
    tests: [CONDITIONAL],
    only: "after a restart",
  },
  "promise-skips-accepted-write": {
    file: "src/cluster/replica/ballots.ts",
    find: "await storing;",
    replace: "",
    harm: "A stand-in does not see a conditional write that is being synced, and both succeed.",
    tests: [CONDITIONAL],
    only: "a promise waits",
  },
  "doubt-reported-as-refusal": {
    file: "src/cluster/quorum/conditional-writes.ts",
    find: "if (silent.size > 0 && !isSameBlob(view, answer.instead)) throw inDoubt();",
    replace: "",
    harm: "A conditional write that has taken effect is answered with 412.",
    tests: [CONDITIONAL],
    only: "answer is lost",
  },
};

const SIDE_BY_SIDE = {
  "compaction-beside-a-merge": {
    file: "engine/concurrency/group-lock.ts",
    find: "return ![...this.#running, ...ahead].some((other) => overlap(claim, other));",
    replace: "return true;",
    harm: "A volume is removed while a merge reads it.",
    tests: ["test/src/merger.test.ts"],
  },
  "one-replica-skips-a-folder": {
    file: "src/cluster/quorum/quorum-list.ts",
    find: "if (wantedId < toId) return",
    replace: "if (false) return",
    harm: "A listing lacks a folder, because one replica has taken a deleted name in it for live.",
    tests: ["test/src/cluster/folders.test.ts"],
  },
};

const DEAD_RANGE_TESTS = ["test/engine/dead-ranges.test.ts"];

const DEAD_RANGES = {
  "dead-range-misses-write": {
    file: "engine/dead-ranges/dead-ranges.ts",
    find: "this.#ranges[at].noteWrite(id, group);",
    replace: "",
    harm: "A listing lacks a blob that was written among deleted names.",
    tests: DEAD_RANGE_TESTS,
    only: "written again",
  },
  "listing-misses-write-behind-it": {
    file: "engine/dead-ranges/dead-ranges.ts",
    find: "watch.range.noteWrite(id, group);",
    replace: "",
    harm: "Later listings lack a blob that was written while a listing passed the deleted names around it.",
    tests: DEAD_RANGE_TESTS,
    only: "behind a listing's back",
  },
  "dead-range-outlives-version": {
    file: "engine/dead-ranges/shortcuts.ts",
    find: "range.editions[group] === this.#editions[group]",
    replace: "true",
    harm: "A listing lacks a blob that has come with a merge, an adoption or a repair.",
    tests: DEAD_RANGE_TESTS,
    only: "written and merged",
  },
  "omitted-tombstone-has-no-vote": {
    file: "src/cluster/quorum/quorum-list.ts",
    find: "doubtful = doubtfulIn(node, reconciled, listings);",
    replace: "",
    harm: "A replica that has missed a delete brings the blob back into listings.",
    tests: ["test/src/cluster/dead-ranges.test.ts"],
    only: "still outvotes",
  },
};

const VIEWS = "test/engine/views/store-view.test.ts";
const QUICK_READS = "test/src/cluster/quick-reads.test.ts";

const SHARED_COPIES = "test/src/cache/shared-copies.test.ts";

const THREADS = {
  "cache-read-torn": {
    file: "src/cache/memory/shared-copies.ts",
    find: "if (isIntact()) return excerpt;",
    replace: "return excerpt;",
    harm: "A cache serves a body that was being overwritten.",
    tests: [SHARED_COPIES],
  },
  "cache-keeps-outdated-fetch": {
    file: "src/cache/memory/shared-copies.ts",
    find: "if (this.dropsOf(id) !== drops) return;",
    replace: "",
    harm: "A cache keeps the blob that a write through it has replaced.",
    tests: [SHARED_COPIES],
  },
  "view-ignores-edition": {
    file: "engine/views/store-view.ts",
    find: " || Atomics.load(this.#editions, group) !== view.edition",
    replace: "",
    harm: "A thread reads an old version after the hot entries above it have been swept.",
    tests: [VIEWS],
  },
  "view-follows-old-disk": {
    file: "engine/views/publisher.ts",
    find: "!isHome || ",
    replace: "",
    harm: "A thread misses the writes to a hot index that has been rebuilt or has moved.",
    tests: [VIEWS],
  },
  "view-misses-unindexed-write": {
    file: "engine/hot/hot-tier.ts",
    find: "this.#context.follower?.()?.withdraw(needle.address.group);",
    replace: "",
    harm: "A thread serves the blob that an acknowledged write has replaced.",
    tests: [VIEWS],
  },
  "hot-table-ignores-collision": {
    file: "engine/views/hot-table.ts",
    find: "if (isThere && !(",
    replace: "if (false && !(",
    harm: "A sweep of one name hides another name's hot needle from the threads.",
    tests: [VIEWS],
  },
  "hot-table-read-torn": {
    file: "engine/views/hot-table.ts",
    find: "if (Atomics.load(words, SEQUENCE) === sequence) return place;",
    replace: "return place;",
    harm: "A thread misses a hot needle that is being moved in the table.",
    tests: ["test/engine/views/hot-table.test.ts"],
  },
  "quick-read-trusts-own-copy": {
    file: "src/cluster/quorum/quick-reads.ts",
    find: "const needed = await peer.probe(address);",
    replace: 'const needed = "";',
    harm: "A replica that has missed a write serves the old blob.",
    tests: [QUICK_READS],
  },
  "quick-read-ignores-witness": {
    file: "src/cluster/quorum/quick-reads.ts",
    find: "if (reading.asOf >= needed) return reading;",
    replace: "return reading;",
    harm: "A host without the group serves a replica's old blob.",
    tests: [QUICK_READS],
  },
  "quick-probe-without-accord": {
    file: "src/cluster/replica/quick-replica.ts",
    find: "standing?.peers[from]?.accord === accord ? standing : undefined",
    replace: "standing",
    harm: "A host that was restored from a backup counts before it has learned of its loss.",
    tests: [QUICK_READS],
  },
  "quick-read-counts-unfilled": {
    file: "src/cluster/membership/standing.ts",
    find: "membership.isFilledUnlessGap(group)",
    replace: "membership.holds(group)",
    harm: "An emptied host counts toward a read's majority.",
    tests: [QUICK_READS],
  },
};

const ACCESS_AND_TAGS = {
  "rules-stay-old-after-failed-reads": {
    file: "src/access/rules/rule-book.ts",
    find: "!this.#isFailing || nowMs - this.#heardMs <= ASK_EVERY_MS",
    replace: "true",
    harm: "A thread that once failed to read the rules accepts a deleted key.",
    tests: ["test/src/access/rule-book.test.ts"],
  },
  "restored-member-ignores-the-rules": {
    file: "src/access/rules/rule-keeper.ts",
    find: "this.#topology.formatReached ?? 1",
    replace: "1",
    harm: "A member that is restored from before the upgrade ignores every Deny.",
    tests: ["test/src/access/restored-member.test.ts"],
  },
  "overwritten-blob-still-counts": {
    file: "engine/merge/growth.ts",
    find: "usage.add(rowOf(needle), -1)",
    replace: "usage.add(undefined, -1)",
    harm: "A bucket's usage grows with every overwrite, until its quota refuses everything.",
    tests: ["test/engine/usage.test.ts"],
  },
  "deny-spares-a-caller-who-has-the-right": {
    file: "src/access/decide.ts",
    find: "if (rules && isForbidden(",
    replace: "if (rules && !caller && isForbidden(",
    harm: "A Deny binds only anonymous requests.",
    tests: ["test/src/access/policy.test.ts"],
  },
  "public-statement-opens-cookies": {
    file: "src/access/decide.ts",
    find: "!(statement.principals.anyone && isSecret) &&",
    replace: "",
    harm: "A public prefix serves blobs that have a cookie.",
    tests: ["test/src/access/policy.test.ts"],
  },
  "unknown-client-escapes-a-deny": {
    file: "src/access/policy/policy.ts",
    find: "outcome === ANY ? isDeny",
    replace: "outcome === ANY ? false",
    harm: "A Deny by address is passed by way of a cache that has no token.",
    tests: ["test/src/access/policy.test.ts"],
  },
  "old-rules-are-used-after-a-pause": {
    file: "src/access/rules/rule-book.ts",
    find: "if (isTooOld || ",
    replace: "if (",
    harm: "A host that was idle or paused accepts a deleted key.",
    tests: ["test/src/access/rule-book.test.ts"],
  },
  "plain-write-ignores-ballots": {
    file: "src/cluster/replica/replica.ts",
    find: "isConditional || heedsBallots",
    replace: "isConditional",
    harm: "A change of tags undoes a PUT that races with it.",
    tests: ["test/src/blobs/revise.test.ts"],
  },
  "revision-ignores-a-newer-write": {
    file: "src/blobs/revise.ts",
    find: "throw new Overtaken();",
    replace: ";",
    harm: "A change of tags brings a deleted blob back.",
    tests: ["test/src/blobs/revise.test.ts"],
  },
  "sweep-ignores-a-removed-tag": {
    file: "src/blobs/lifecycle.ts",
    find: " || !hasTags(rule, tagsOf(head))",
    replace: "",
    harm: "A lifecycle rule deletes a blob that no longer has its tag.",
    tests: ["test/src/blobs/revise.test.ts"],
  },
};

const SITES = {
  "far-write-waits-for-the-message-before": {
    file: "src/cluster/wire/channel.ts",
    find: "return hasRoom && ",
    replace: "return false && ",
    harm: "A write between sites takes two round trips.",
    tests: ["test/src/cluster/far-sites.test.ts"],
  },
  "overtaken-recoding-counts-as-done": {
    file: "src/cluster/merges/choose-leader.ts",
    find: "if (!recodes || ",
    replace: "if (true || ",
    harm: "merge --force reports success, and the warm versions keep their old layout.",
    tests: ["test/src/warm/sites.test.ts"],
  },
  "cooling-ignores-sites": {
    file: "engine/warm/shard-map.ts",
    find: "this.sites.length >= SITE_PARTS ?",
    replace: "false ?",
    harm: "With three sites, nothing is coded across them.",
    tests: ["test/src/warm/sites.test.ts"],
    only: "each site has one part",
  },
  "third-part-is-not-the-xor": {
    file: "engine/warm/code/parts.ts",
    find: "[rows[column], rows[shardAt(code, 1, column)]]",
    replace: "[rows[column], rows[column]]",
    harm: "A lost site's half is read as wrong bytes.",
    tests: ["test/engine/warm/parts.test.ts"],
  },
  "far-shards-are-as-cheap-as-near-ones": {
    file: "engine/warm/shard-reader.ts",
    find: "otherSite: 1000",
    replace: "otherSite: 1",
    harm: "A lost host is rebuilt over the links between sites.",
    tests: ["test/src/warm/sites.test.ts"],
    only: "rebuilt within its site",
  },
  "leader-rebuilds-other-sites-shards": {
    file: "recovery/warm/repair-shards.ts",
    find: "site !== holders.site &&",
    replace: "false &&",
    harm: "Every shard of a rebuild travels to the leader's site and back.",
    tests: ["test/src/warm/sites.test.ts"],
    only: "rebuilt within its site",
  },
  "two-parts-share-a-site": {
    file: "engine/warm/sites.ts",
    find: " && !homes.includes(site)",
    replace: "",
    harm: "The loss of one site loses warm blobs.",
    tests: ["test/src/warm/sites.test.ts"],
    only: "each site has one part",
  },
  "part-of-a-down-site-goes-elsewhere": {
    file: "engine/warm/sites.ts",
    find: "unseenShareOf(b) - unseenShareOf(a) || ",
    replace: "",
    harm: "A site that is only down is copied to a fourth.",
    tests: ["test/recovery/plan-shards.test.ts"],
    only: "fourth site",
  },
  "shard-leaves-a-site-before-all-parts-are-whole": {
    file: "recovery/warm/plan-shards.ts",
    find: "if (!isWhole || kept.some(",
    replace: "if (kept.some(",
    harm: "A part is given up for a copy in a site that may hold another.",
    tests: ["test/recovery/plan-shards.test.ts"],
  },
};

export const MUTATIONS = Object.entries({
  ...SYNCS,
  ...UPPER_RUNS,
  ...CHECKSUMS,
  ...FENCES_AND_CUTS,
  ...MAJORITIES,
  ...KEYS_AND_SHARDS,
  ...HOT_INDEX,
  ...TIMES,
  ...VERDICTS,
  ...CONDITIONS,
  ...SIDE_BY_SIDE,
  ...DEAD_RANGES,
  ...THREADS,
  ...SITES,
  ...ACCESS_AND_TAGS,
}).map(([name, mutation]) => ({ name, ...mutation }));

/** Gives the file's text with the mutation in it. */
export function mutated(source, { file, find, replace }) {
  const pieces = source.split(find);
  if (pieces.length !== 2) throw new Error(`${file} has its text ${pieces.length - 1} times, and must have it once.`);
  return pieces.join(replace);
}
