/** Replicas skip through folders on their own, so a listing has to stay right when they disagree about what is in them. */
import { expect } from "bun:test";
import { BUCKET } from "../../support/memory-host.ts";
import { Random } from "../../support/random.ts";
import { lose, scenario } from "../../support/staging.ts";

for (const seed of [1, 2, 3]) {
  scenario(`folders are listed rightly by any majority, seed ${seed}`, { groups: 2 }, async (cluster) => {
    const random = new Random(seed);
    const live = new Set();
    for (let round = 0; round < 12; round++) {
      const [left, through, other] = [0, 1, 2].map((at) => (at + round) % 3);
      lose(cluster, (_, to, call) => (to === left && call === "write") || (round > 1 && call === "hotPage"));
      for (let count = 0; count < 12; count++) {
        const name = `${random.below(8)}/${random.below(3)}`;
        const isDelete = round > 1 && random.chance(0.7);
        await (isDelete ? cluster.hosts[through].delete(name) : cluster.hosts[through].put(name, "x"));
        live[isDelete ? "delete" : "add"](name);
      }
      if (round < 2) await cluster.hosts[through].addRuns();
      lose(cluster, (_, to, call) => (to === other && call === "list") || call === "hotPage");
      const found = [];
      for (let after = ""; after !== null; ) {
        const page = await cluster.hosts[left].blobs.list(BUCKET, {
          prefix: "",
          delimiter: "/",
          after,
          limit: random.pick([1, 3, 100]),
        });
        found.push(...page.prefixes);
        after = page.next;
      }
      expect(found).toEqual([...new Set([...live].map((name) => name.slice(0, 2)))].sort());
    }
  });
}
