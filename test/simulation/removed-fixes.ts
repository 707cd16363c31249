/**
 * The fixes that keep data from being lost, each with the edits that take it out again. `npm run find-faults` shows that random seeds
 * notice. An edit is [file, text that occurs once in it, replacement].
 */
const KEY_KEEPER = "recovery/warm/key-keeper.ts";

/** These are searched for with the storm `sites`. */
export const SITE_FIXES = {
  "cooling-ignores-sites": [
    ["engine/warm/cooling/spots.ts", "open.filter(({ holder }) => home === undefined || holder.site === home)", "open"],
    ["engine/warm/cooling/cool.ts", "warm.map.sites.length > 1 &&", "false &&"],
  ],
  "copy-dropped-before-its-part-is-whole": [
    [
      "recovery/warm/repair-shards.ts",
      "let fetchedBytes = 0;",
      `let fetchedBytes = 0;
      await settleAll(plan.spare.map((copy) => copy.holder.host.drop(fileOf(copy), copy.tag)));`,
    ],
  ],
  "down-site-replaced": [
    [
      "recovery/warm/plan-shards.ts",
      "homesOf(version, copies, map.sites, (site) => map.unseenShareOf(site))",
      "homesOf(version, copies, map.sites.filter((site) => map.unseenShareOf(site) === 0))",
    ],
  ],
  "rules-stay-old-after-a-trouble": [
    ["src/access/rules/rule-book.ts", "!this.#isFailing || nowMs - this.#heardMs <= ASK_EVERY_MS", "true"],
  ],
};

export const REMOVED_FIXES = {
  ...SITE_FIXES,
  "lifecycle-by-one-clock": [["src/blobs/lifecycle.ts", "blobs.time.reachedMs()", "blobs.clock.nowMs()"]],
  "ttl-by-one-clock": [["engine/merge/merge.ts", "nowMs = store.time.reachedMs()", "nowMs = store.clock.nowMs()"]],
  "upload-aborted-by-one-clock": [
    ["src/blobs/large/part-sweep.ts", "time.reachedMs() - idleMs", "clock.nowMs() - idleMs"],
  ],
  "ttl-counted-from-one-clock": [
    [
      "src/cluster/membership/cluster-time.ts",
      "latestMs(): number {",
      "latestMs(): number { return this.#clock.nowMs();",
    ],
  ],
  "stamps-by-one-clock": [["engine/store.ts", "new StampSource(this.time,", "new StampSource(options.clock,"]],
  "keys-destroyed-by-one-clock": [
    [
      KEY_KEEPER,
      "await this.#lookForLiveKeys(group, control);",
      `for (const version of versions) {
        const keys = store.warm.keys.find(version);
        const isExpired = (slot) => slot?.expiresMs > 0 && slot.expiresMs <= store.clock.nowMs();
        if (keys) await destroyWhere(keys, version, pace, isExpired);
      }`,
    ],
    [
      "recovery/warm/fetch-keys.ts",
      "if (slots.every((slot) => slot?.secret)) break;",
      "if (slots.every(Boolean)) break;",
    ],
  ],
  "cooling-onto-leaving-hosts": [
    ["engine/warm/cooling/cool.ts", "if (!warm.map.isComplete(version))", "if (false)"],
    [
      "src/cluster/replica/warm-replica.ts",
      "isLeaving: () => !isStaying(membership.map.members[membership.self]),",
      "isLeaving: () => false,",
    ],
    ["src/cluster/directory/map-changes.ts", "next.members[member].hasShards = true;", ";"],
    ["src/cluster/directory/pitchfork.ts", "return entry.hasShards && !isCurrent(member);", "return false;"],
  ],
  "revision-undoes-a-plain-write": [
    ["src/cluster/replica/replica.ts", "isConditional || heedsBallots", "isConditional"],
  ],
  "revision-without-a-condition": [["src/blobs/revise.ts", "throw new Overtaken();", ";"]],
  "cooling-ignores-zones": [
    [
      "engine/warm/placement.ts",
      '(map.hasZones ? refusalOf(code, map.sites.length > 1 ? "site" : "zone", zones) : undefined) ??',
      "",
    ],
  ],
  "version-without-later-needles": [
    [
      "recovery/case-2-adopt-version.ts",
      "if (this.#version.cut > group.state.cut) await this.#pullLaterNeedles();",
      "",
    ],
  ],
  "map-forks-for-good": [
    [
      "src/cluster/directory/directory-sync.ts",
      "const winner = prevailing(own, stored, [hello, ...others]);",
      "const winner = undefined;",
    ],
    ["src/cluster/directory/directory-sync.ts", "(mayEdit ? next : undefined)", "next"],
  ],
};
