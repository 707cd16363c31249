/** Conditional writes stay atomic with each other when a replica stands in for the leader. */
import { expect, test } from "bun:test";
import { BusyError, StoreError } from "../../../engine/errors.ts";
import { stampAt } from "../../../engine/needle/stamp.ts";
import { Ballots } from "../../../src/cluster/replica/ballots.ts";
import { blobName, contentOf } from "../../support/memory-host.ts";
import { callsIn, hangDisk, holdersOf, lose, NEVER, scenario, untilHealthy } from "../../support/staging.ts";

class Unmet extends StoreError {}

/** Gives "created", "exists" or "unknown". */
function create(host, name, body) {
  const isAbsent = (current) => {
    if (current) throw new Unmet();
  };
  return host.write([{ name: blobName(name), content: contentOf(body) }], isAbsent).then(
    () => "created",
    (error) => {
      if (error instanceof BusyError) return "unknown";
      if (error instanceof Unmet) return "exists";
      throw error;
    },
  );
}

function cutOff(cluster, a, b) {
  cluster.blocked.add(`${a} ${b}`).add(`${b} ${a}`);
}

scenario("conditional writes go on from the moment that the leader dies", {}, async (cluster) => {
  const [leader, ...others] = await holdersOf(cluster);
  await cluster.time.sleep(1000);
  cluster.crash(leader);
  for (let at = 0; at < 10; at++) {
    const outcomes = await Promise.all(
      others.map((index) => create(cluster.hosts[index], `lock-${at}`, `by ${index}`)),
    );
    // A write that was handed to the dead leader is in doubt if the blob has changed by the time that a stand-in gets it.
    const lost = at === 0 ? expect.stringMatching(/exists|unknown/) : "exists";
    expect(outcomes.toSorted()).toEqual(["created", lost]);
  }
});

for (const event of ["nothing", "a restart", "a lost disk"])
  scenario(
    `a write that a stand-in has outbid is not acknowledged, after ${event} on the replica between them`,
    {},
    async (cluster) => {
      const [leader, second, third] = await holdersOf(cluster);
      const hosts = cluster.hosts;
      await cluster.time.sleep(1000);
      cutOff(cluster, leader, second);
      await cluster.time.sleep(3000);

      // Each has its promise from the third, the leader first, and then its write is held back.
      const gates = { [leader]: Promise.withResolvers(), [second]: Promise.withResolvers() };
      cluster.tap = (from, _, bytes) => {
        const calls = callsIn(bytes);
        if (calls.includes("hotPage") && from !== third) return NEVER;
        if (calls.includes("hotPage") && event !== "a lost disk") return NEVER;
        return calls.includes("write") ? gates[from]?.promise : undefined;
      };
      const first = create(hosts[leader], "lock", "leader");
      await cluster.time.sleep(100);
      const later = create(hosts[second], "lock", "stand-in");
      await cluster.time.sleep(100);
      if (event === "a restart") cluster.crash(third);
      if (event === "a lost disk") cluster.wipe(third);
      if (event !== "nothing") await cluster.start(third);
      await cluster.time.sleep(1500);

      gates[leader].resolve();
      await cluster.time.sleep(200);
      gates[second].resolve();
      const outcomes = { leader: await first, "stand-in": await later };
      cluster.tap = undefined;
      cluster.blocked.clear();
      await untilHealthy(cluster);
      const winner = await hosts[leader].get("lock");
      for (const [writer, outcome] of Object.entries(outcomes))
        expect([writer, outcome]).not.toEqual([writer, writer === winner ? "exists" : "created"]);
    },
  );

scenario("a promise waits for the write that the replica has just accepted", {}, async (cluster) => {
  const [leader, second, third] = await holdersOf(cluster);
  await cluster.time.sleep(1000);
  cutOff(cluster, leader, second);
  await cluster.time.sleep(3000);
  lose(cluster, (_, __, call) => call === "hotPage");
  const resume = hangDisk(cluster, third, (name, path) => name === "sync" && path.endsWith(".volume"));
  const first = create(cluster.hosts[leader], "lock", "leader");
  await cluster.time.sleep(200);
  const later = create(cluster.hosts[second], "lock", "stand-in");
  await cluster.time.sleep(200);
  resume();
  expect([await first, await later]).toEqual(["created", "exists"]);
});

scenario("a write whose leader's answer is lost is not reported as refused", {}, async (cluster) => {
  const [leader, second] = await holdersOf(cluster);
  await cluster.time.sleep(1000);
  cluster.tap = (from, to, bytes) => {
    if (from === second && to === leader && callsIn(bytes).includes("writeIf"))
      cluster.blocked.add(`${leader} ${second}`);
  };
  expect(await create(cluster.hosts[second], "lock", "mine")).toBe("unknown");
  expect(await cluster.hosts[second].get("lock")).toBe("mine");
});

test("a promise that is forgotten to save memory still refuses lower ballots", async () => {
  const ballots = new Ballots({ ballotCeiling: stampAt(0), saveBallotCeiling: async () => {} });
  for (let at = 1; at <= 20_000; at++) await ballots.promise(`id-${at}`, stampAt(at));
  expect([ballots.promisedFor("id-7") >= stampAt(7), ballots.promisedFor("id-20000")]).toEqual([true, stampAt(20_000)]);
});
