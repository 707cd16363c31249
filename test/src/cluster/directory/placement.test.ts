import { expect, test } from "bun:test";
import { edited } from "../../../../src/cluster/directory/map-changes.ts";
import { Pitchfork } from "../../../../src/cluster/directory/pitchfork.ts";
import { Planner } from "../../../../src/cluster/directory/placement.ts";
import { withRole } from "../../../../src/cluster/directory/roles.ts";
import { emptyMap, modeOf, newEntry, placeFounders, ReplicaSets } from "../../../../src/cluster/map/cluster-map.ts";
import { FakeClock } from "../../../support/memory-host.ts";

function mapOf(groups, hosts, { zones = hosts, capacityOf = () => 1e12 } = {}) {
  const map = emptyMap("id", groups, 12);
  map.members = Array.from({ length: hosts }, (_, at) =>
    newEntry({ url: `http://h${at}`, zone: `z${at % zones}` }, capacityOf(at)),
  );
  placeFounders(map, Planner.found(map));
  return map;
}

const countsOf = (replicas, hosts) =>
  Array.from({ length: hosts }, (_, host) => replicas.filter((own) => own.includes(host)).length);

test.each([200, 10, 4])(
  "4,096 groups on 200 hosts in %i zones are within 10%% of even, and in three zones each",
  (zones) => {
    const { replicas, members } = mapOf(4096, 200, { zones });
    for (const count of countsOf(replicas, 200)) expect(count / ((3 * 4096) / 200)).toBeWithin(0.9, 1.1);
    expect(replicas.filter((own) => new Set(own.map((host) => members[host].zone)).size < 3)).toEqual([]);
  },
);

test("shares follow capacity", () => {
  const { replicas } = mapOf(600, 8, { capacityOf: (at) => (at < 4 ? 1e12 : 2e12) });
  expect(countsOf(replicas, 8)).toEqual([150, 150, 150, 150, 300, 300, 300, 300]);
});

test.each([
  [64, 3, 99],
  [64, 4, 99],
  [256, 9, 3],
  [1024, 50, 5],
  [4096, 199, 999],
])(
  "a host that is added to %i groups on %i hosts gets its share, and at most 1.2 times that moves",
  (groups, hosts, zones) => {
    const map = mapOf(groups, hosts, { zones });
    map.members.push(newEntry({ url: "http://new", zone: `z${hosts % zones}` }, 1e12));
    const planner = new Planner(map);
    const moves = planner.finish();
    expect(moves.length / planner.shares[hosts]).toBeWithin(0.9, 1.2);
    expect(moves.filter(({ to }) => to === hosts).length / planner.shares[hosts]).toBeWithin(0.9, 1.1);
  },
);

test("a joint group takes a majority of both its old and its new replicas", () => {
  const map = { ...mapOf(1, 4), replicas: [[0, 1, 2]], moves: [{ group: 0, from: 0, to: 3, isJoint: true, epoch: 1 }] };
  const isQuorum = (members) => new ReplicaSets(map).isQuorum(0, (member) => members.includes(member));
  expect(
    [
      [0, 1],
      [1, 3],
      [0, 3],
      [1, 2],
      [0, 1, 3],
    ].map(isQuorum),
  ).toEqual([false, false, false, true, true]);
});

test("a read-only host keeps no dead one from being marked, and is given no groups", () => {
  const pitchfork = new Pitchfork(new FakeClock(), 0);
  const map = mapOf(30, 4);
  map.members[0].role = "read-only";
  const urls = map.members.map(({ url }) => url);
  expect(() => withRole(map, urls[1], "draining", urls)).toThrow("nowhere to go");
  for (let probe = 0; probe < 4; probe++) pitchfork.note(1, { problem: "down" });
  pitchfork.judge(map);
  expect(modeOf(map.members[1])).toBe("evacuating");
});

test("Pitchfork marks a failing host, evacuates it in time, and leaves two failure domains alone", () => {
  const clock = new FakeClock();
  const pitchfork = new Pitchfork(clock, 60_000);
  let map = mapOf(30, 6, { zones: 3 });
  const modesWith = (...failing) => {
    for (let probe = 0; probe < 4; probe++)
      for (const host of map.members.keys())
        pitchfork.note(host, { problem: failing.includes(host) ? "down" : undefined });
    map = edited(map, (draft) => pitchfork.judge(draft)) ?? map;
    return map.members.map((entry) => modeOf(entry)[0]).join("");
  };
  expect([modesWith(0, 1), modesWith(0, 3)]).toEqual(["aaaaaa", "faafaa"]);
  clock.timeMs += 60_000;
  expect([modesWith(0, 3, 1), modesWith(0, 3), modesWith()]).toEqual(["faafaa", "eaaeaa", "aaaaaa"]);
});
