/** What a seed's cluster looks like, and which kinds of work and faults its storm has. */

/** A wide storm has about half of these, so that no kind is always drowned out by the others. */
const FEATURES = [
  "ttls",
  "lifecycle",
  "large",
  "zones",
  "disks",
  "sickness",
  "clocks",
  "cancels",
  "removals",
  "amnesia",
  "addresses",
  "revisions",
  "keys",
];

const CODES_BY_HOSTS_PER_SITE = { 1: ["1+1", "2+1"], 2: ["1+1", "2+2"], 3: ["2+1"] };

/** With `changes`, the cluster has a directory, and hosts come, go, and are marked. With `cools`, blobs turn warm within seconds. */
export const STORMS = {
  plain: {},
  changes: { changes: true },
  cools: { cools: true },
  "cools-changes": { cools: true, changes: true },
  wide: { isWide: true },
  sites: { isWide: true, hasSites: true },
};

export function planOf(random, { isWide = false, hasSites = false, changes = false, cools = false }) {
  const has = Object.fromEntries(FEATURES.map((feature) => [feature, isWide && random.chance(0.5)]));
  has.sites = hasSites || (isWide && random.chance(0.25));
  if (isWide) [changes, cools] = [random.chance(0.6), random.chance(hasSites ? 0.9 : 0.6)];
  const options = {
    size: random.pick([3, 3, 3, 4, 5]),
    groups: random.pick([1, 2, 3]),
    policy: {
      ageMs: random.pick([3000, 1e12]),
      needles: random.pick([4, 12, 1000]),
      scrubEveryMs: 6000,
      scrubRate: 0,
      abandonAfterMs: 7 * 24 * 3600_000,
    },
  };
  if (changes)
    Object.assign(options, {
      size: random.pick([4, 5, 6]),
      groups: random.pick([2, 4]),
      founders: 3,
      evacuateAfterMs: random.pick([0, 2000, 1e12]),
    });
  if (cools) {
    options.warm = {
      afterMs: random.pick([1, 1500]),
      code: random.pick([
        { data: 2, parity: 1 },
        { data: 4, parity: 2 },
      ]),
    };
    options.evacuateAfterMs ??= random.pick([0, 2000, 1e12]);
  }
  if (isWide) {
    options.groups = random.pick([1, 2, 2, 3]);
    if (changes) options.founders = random.pick([3, options.size]);
    if (cools) options.policy.mergeRate = random.pick([undefined, 8000]);
    // Then the first cooling is a slow one that the operator asks for, and the hosts have no shards before it.
    if (cools && changes && has.removals && random.chance(0.5)) {
      options.warm.afterMs = undefined;
      Object.assign(options, { groups: 1, size: random.pick([5, 6]) });
      options.founders = options.size;
    }
    // The storm then upgrades the cluster, sooner or later.
    options.format = random.pick([1, 2, 2, 2]);
    options.compresses = true;
    has.zones &&= options.size > 3 && !has.sites;
    if (has.zones) options.zoneOf = (index) => `zone-${index % 3}`;
    if (has.disks) options.disksOf = () => random.pick([1, 2, 2, 3]);
  }
  return { options, has, isWide, sites: has.sites ? planSites(random, options) : undefined };
}

/** Fits the options to a cluster with sites. The hosts take the sites' `names` in turn. With `areGained`, they start without them. */
function planSites(random, options) {
  const hasDirectory = options.founders !== undefined;
  const names = hasDirectory && random.chance(0.4) ? ["a", "b", "c", "d"] : ["a", "b", "c"];
  const areGained = hasDirectory && random.chance(0.3);
  const hostsPerSite = random.pick(names.length > 3 ? [1, 1, 2] : [1, 1, 1, 2, 2, 2, 2, 3]);
  options.size = names.length * hostsPerSite;
  if (hasDirectory) options.founders = random.pick([3, options.size]);
  if (!areGained) options.siteOf = (index) => names[index % names.length];
  if (options.warm) {
    const [data, parity] = random.pick(CODES_BY_HOSTS_PER_SITE[hostsPerSite]).split("+").map(Number);
    options.warm.code = { data, parity };
    options.format = 2;
  }
  return { names, areGained };
}
