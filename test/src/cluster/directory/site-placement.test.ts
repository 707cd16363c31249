/** The planner, Pitchfork and the operator's changes on maps with sites, without any hosts. */
import { describe, expect, test } from "bun:test";
import { advanceMoves } from "../../../../src/cluster/directory/advance-moves.ts";
import { edited, registered } from "../../../../src/cluster/directory/map-changes.ts";
import { Pitchfork } from "../../../../src/cluster/directory/pitchfork.ts";
import { Planner } from "../../../../src/cluster/directory/placement.ts";
import { withRole, withSiteRole } from "../../../../src/cluster/directory/roles.ts";
import {
  emptyMap,
  isKept,
  isStaying,
  modeOf,
  newEntry,
  placeFounders,
  sitesOf,
} from "../../../../src/cluster/map/cluster-map.ts";
import { FakeClock } from "../../../support/memory-host.ts";
import { Random } from "../../../support/random.ts";

const EVACUATE_MS = 60_000;
const urlOf = (host) => `http://h${host}`;

/** A map with its Pitchfork. `sites` has a letter for each host, or a dot if it has no site. */
class Model {
  clock = new FakeClock();
  pitchfork = new Pitchfork(this.clock, EVACUATE_MS);
  down = new Set();
  needs = {};
  /** The moves that have ended. */
  done = [];

  constructor(sites, { groups = 24, zoneOf = urlOf } = {}) {
    this.map = emptyMap("id", groups, 12);
    this.map.members = Array.from(sites, (site, at) =>
      newEntry({ url: urlOf(at), zone: zoneOf(at), site: site === "." ? undefined : site }, 1e12),
    );
    placeFounders(this.map, Planner.found(this.map));
  }

  get present() {
    return this.map.members.flatMap(({ url }, at) => (this.down.has(at) ? [] : [url]));
  }

  get modes() {
    return this.map.members.map((entry) => modeOf(entry)[0]).join("");
  }

  get counts() {
    return this.map.members.map((_, host) => this.map.replicas.filter((own) => own.includes(host)).length);
  }

  register(host, site, { zone = urlOf(host), capacityBytes = 1e12, isEmpty = false } = {}) {
    const { groups, chunks, members } = this.map;
    const map = host < members.length && !isEmpty ? this.map : null;
    this.map = registered(this.map, { url: urlOf(host), zone, site, groups, chunks, map }, capacityBytes) ?? this.map;
  }

  /** `whom` is a host's number or a site's name. */
  setRole(whom, role) {
    const { map, present } = this;
    const isSite = typeof whom === "string";
    this.map = (isSite ? withSiteRole(map, whom, role, present) : withRole(map, urlOf(whom), role, present)) ?? map;
  }

  /** Each round takes ten seconds, and checks that no group has lost a site and that no site has been evacuated. */
  run(rounds = 30) {
    for (let round = 0; round < rounds; round++) {
      const { map, pitchfork } = this;
      this.clock.timeMs += 10_000;
      for (const host of map.members.keys()) {
        const well = { hasRoom: true, hasShards: false, lacksShards: false, ...this.needs };
        pitchfork.note(host, this.down.has(host) ? { problem: "down", hasRoom: false } : well, map.epoch);
      }
      const news = { healthOf: (host) => pitchfork.healthOf(host), isReady: () => true };
      this.map =
        edited(map, (draft) => {
          pitchfork.judge(draft);
          advanceMoves(draft, news);
        }) ?? map;
      const sites = sitesOf(map);
      const sitesWith = (has) => new Set(sites.filter((site, at) => site && has(this.map.members[at])));
      const kept = sitesWith(isKept);
      const spreadOf = (own) => new Set(own.flatMap((host) => sites[host] || [])).size;
      if (kept.size > 1) expect(sitesWith(isStaying)).toEqual(kept);
      for (const move of map.moves) {
        const [before, after] = [map.replicas[move.group], this.map.replicas[move.group]];
        if (!after.includes(move.to)) continue;
        this.done.push(move);
        expect(spreadOf(after)).toBeGreaterThanOrEqual(Math.min(kept.size, spreadOf(before)));
      }
    }
    return this;
  }

  /** The different ways in which groups lie on the sites. */
  get spreads() {
    const textOf = (own) => own.map((host) => this.map.members[host].site).sort();
    return [...new Set(this.map.replicas.map((own) => textOf(own).join("")))].sort();
  }
}

test("whatever hosts join, fail, leave or change their site, no move loses a site, and the groups end up spread", () => {
  for (let seed = 0; seed < Number(process.env.SEEDS ?? 60); seed++) {
    const random = new Random(seed);
    const names = [..."abcde".slice(0, 2 + random.below(4))];
    const hasZones = random.chance(0.5);
    const zoneOf = (host) => (hasZones ? `z${host % 2}` : urlOf(host));
    const model = new Model(random.pick(["aaa", "aab", "aabb"]), { groups: 12, zoneOf });
    const join = (host) =>
      model.register(host, random.pick(names), { zone: zoneOf(host), capacityBytes: random.pick([1e12, 3e12]) });
    for (let step = 0; step < 25; step++) {
      const host = random.below(model.map.members.length);
      const { site } = model.map.members[host];
      const role = random.pick(["draining", "leaving", "active"]);
      try {
        random.pick([
          () => join(model.map.members.length),
          () => join(model.map.members.length),
          () => join(host),
          () => model.down.add(host),
          () => model.map.members.map((entry, at) => entry.site === site && model.down.add(at)),
          () => model.down.clear(),
          () => model.setRole(random.pick([host, site]), role),
        ])();
      } catch (error) {
        if (!/^(Refused|Input)Error$/.test(error.constructor.name)) throw error;
      }
      model.run(random.pick([1, 2, 12]));
    }
    model.down.clear();
    const { members, replicas, moves, isBalancing } = model.run(40).map;
    const countOf = (entries, placeOf) => Math.min(3, new Set(entries.map(placeOf)).size);
    for (const placeOf of [({ site }) => site, ({ site, zone }) => `${site} ${zone}`]) {
      const spreads = replicas.map((own) =>
        countOf(
          own.map((host) => members[host]),
          placeOf,
        ),
      );
      expect([seed, ...new Set(spreads)]).toEqual([seed, countOf(members.filter(isStaying), placeOf)]);
    }
    expect([seed, moves, isBalancing]).toEqual([seed, [], false]);
  }
});

describe("the planner", () => {
  test("gives each of three sites every group, however small it is", () => {
    expect(new Model("aaaaaabbc").counts).toEqual([4, 4, 4, 4, 4, 4, 12, 12, 24]);
  });

  test("gives both of two sites a replica, and spreads the other two over zones", () => {
    expect(new Model("aaaaaaab").spreads).toEqual(["aab"]);
    expect(new Model("aaaabb", { zoneOf: (host) => (host < 5 ? "z1" : "z2") }).spreads).toEqual(["abb"]);
  });

  test("goes by zones alone with one site, or while a host has none", () => {
    const { replicas } = new Model("......").map;
    for (const sites of ["aaaaaa", "aabbc."]) expect(new Model(sites).map.replicas).toEqual(replicas);
  });

  test("moves nothing until the last host has a site", () => {
    const model = new Model("......");
    for (const [host, site] of [..."aabbc"].entries()) model.register(host, site);
    expect(model.run().done).toEqual([]);
    model.register(5, "c");
    expect([model.run().spreads, model.counts]).toEqual([["abc"], Array(6).fill(12)]);
  });
});

describe("a host without a site", () => {
  test("keeps the one it had, even with an empty disk", () => {
    const model = new Model("abc");
    model.register(0, undefined);
    model.register(1, undefined, { isEmpty: true });
    expect(sitesOf(model.map)).toEqual(["a", "b", "c"]);
  });

  test("cannot join or be activated", () => {
    const model = new Model("abc.");
    model.setRole(3, "draining");
    expect(() => model.register(4, undefined)).toThrow("sites a, b, c. Start it with --site");
    expect(() => model.setRole(3, "active")).toThrow("has no site");
    model.setRole(3, "leaving");
    expect(model.run().modes).toBe("aaar");
    expect(() => model.register(3, undefined, { isEmpty: true })).toThrow("Start it with --site");
  });
});

describe.each([
  ["no zones", urlOf],
  ["one zone in each site", () => "z"],
])("Pitchfork, with %s,", (_, zoneOf) => {
  test("replaces a host within its site", () => {
    const model = new Model("aabbcc", { zoneOf });
    model.down.add(4);
    expect([model.run().modes, model.counts]).toEqual(["aaaaea", [12, 12, 12, 12, 0, 24]]);
  });

  test.each(["aabbcc", "aabbccdd", "aabbcccc", "aabbcd"])("never replaces the site c of %s", (sites) => {
    const model = new Model(sites, { zoneOf });
    const lost = [...sites].flatMap((site, host) => (site === "c" ? [host] : []));
    model.down = new Set(lost);
    expect([model.run().modes, model.done]).toEqual([sites.replace(/[^c]/g, "a").replaceAll("c", "f"), []]);
    // Neither a new Pitchfork nor the first host to return changes that.
    model.pitchfork = new Pitchfork(model.clock, EVACUATE_MS);
    model.down.delete(lost[0]);
    expect([model.run().modes.includes("e"), model.done]).toEqual([false, []]);
  });

  test("replaces a host that stays away once most of its site has been back for the usual time", () => {
    const model = new Model("abccc", { zoneOf });
    model.down = new Set([2, 3, 4]);
    model.run().down = new Set([4]);
    expect(model.run(8).modes).toBe("aaaaf");
    expect(model.run().counts).toEqual([24, 24, 12, 12, 0]);
  });

  test("stops an evacuation when the host's whole site goes down", () => {
    const model = new Model("aabbccdd", { zoneOf, groups: 400 });
    model.down.add(4);
    while (model.modes[4] !== "e") model.run(1);
    model.down.add(5);
    expect([model.run().modes, model.counts[4] > 0]).toEqual(["aaaaffaa", true]);
  });

  test("deals with one more host while a site is down, unless a majority needs that host", () => {
    const model = new Model("aaabbbccc", { zoneOf });
    model.down = new Set([6, 7, 8]);
    model.run().down.add(0);
    expect(model.run().modes).toBe("aaaaaafff");
    const other = new Model("aaabbbccc", { zoneOf });
    other.map.replicas = other.map.replicas.map((_, group) => (group % 2 ? [0, 3, 4] : [1, 5, 6]));
    other.down = new Set([0, 6, 7, 8]);
    expect([other.run().modes, other.counts[0]]).toEqual(["eaaaaafff", 0]);
  });
});

describe("the operator", () => {
  test("gives up a site that is down in one step, even while another host is down", () => {
    const model = new Model("aaabbbccc");
    model.needs = { siteHosts: 3 };
    model.down = new Set([6, 7, 8]);
    model.run();
    expect(() => model.setRole(6, "leaving")).toThrow("use --site c");
    model.down.add(0);
    model.setRole("c", "leaving");
    model.down.delete(0);
    expect([model.run().modes, model.spreads]).toEqual(["aaaaaarrr", ["aab", "abb"]]);
  });

  test("replaces a site with a new one, and each group moves once", () => {
    const model = new Model("aabbcc");
    model.down = new Set([4, 5]);
    for (const host of [6, 7]) model.run().register(host, "d");
    expect(model.run().done).toEqual([]);
    model.setRole("c", "leaving");
    expect(model.run().spreads).toEqual(["abd"]);
    expect(model.done.filter(({ from }) => from === 4 || from === 5)).toHaveLength(24);
    expect(model.done.length).toBeLessThan(28);
  });

  test("cannot drain what the warm versions need", () => {
    const model = new Model("aaaabbbcccdd");
    model.needs = { siteHosts: 3 };
    model.run();
    expect(() => model.setRole(4, "draining")).toThrow("the site b would have too few hosts");
    expect(() => model.setRole("c", "draining")).toThrow("2 sites with enough hosts");
    model.setRole(0, "draining");
    model.register(12, "d");
    model.setRole("c", "draining");
    expect(model.run().spreads).toEqual(["abd"]);
  });

  test("has to name a running site to give it up", () => {
    const model = new Model("aabbc");
    expect(() => model.setRole(4, "draining")).toThrow("last host of the site c");
    expect(() => model.setRole("x", "draining")).toThrow("The sites are a, b, c.");
    model.setRole("c", "draining");
    // The moves that are under way would now lose a site.
    model.run(1).setRole("c", "active");
    expect([model.run().spreads, model.done]).toEqual([["abc"], []]);
  });

  test("does not give up a site by draining the last of its hosts that is not evacuated", () => {
    const model = new Model("abccd");
    model.down.add(2);
    model.run().setRole(3, "draining");
    expect([model.modes, model.run().modes]).toEqual(["aafda", "aafda"]);
  });
});
