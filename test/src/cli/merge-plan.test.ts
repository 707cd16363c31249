/** What `merge --dry-run` foretells, against what the merge then does. */
import { afterEach, expect, test } from "bun:test";
import { planMerge } from "../../../src/host/operations/merge-plan.ts";
import { cleanUp, hayloft, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { SimulatedCluster } from "../../support/simulated-cluster.ts";

afterEach(cleanUp);

const CODE = { data: 2, parity: 2 };
const sum = (groups, field) => groups.reduce((total, group) => total + group[field], 0);

test("the plan has the cooling, its code, a rewrite, and a code that would be refused", async () => {
  const server = await serve([tempDir(), tempDir()], ["--groups", 4]);
  await Promise.all(Array.from({ length: 50 }, (_, at) => server.put(`/blobs/test/${at}`, `body ${at}`)));
  const merge = ["merge", "--server", server.url];
  await hayloftJson(...merge);
  await Bun.sleep(1100);
  const cool = [...merge, "--warm-after", "1s"];

  const refused = await hayloft([...cool, "--dry-run"]);
  expect([refused.status, refused.stdout]).toEqual([1, expect.stringMatching(/refused.*10\+4 needs 4 disks/)]);
  expect((await hayloft([...cool, "--warm-code", "2+2", "--dry-run"])).stdout).toMatch(
    /Would cool about 50 blobs .* with the code 2\+2/,
  );
  expect((await server.status()).warm_blobs).toBe(0);
  expect(sum((await hayloftJson(...cool, "--warm-code", "2+2")).merged, "warm_blobs")).toBe(50);

  expect((await hayloft([...cool, "--dry-run"])).stdout).toBe("Nothing to merge.\n");
  const recode = await hayloftJson(...merge, "--force", "--warm-code", "3+3", "--dry-run");
  expect(recode.cooling.map(({ code, blobs, rewrites }) => [code, blobs, rewrites])).toEqual(
    Array(4).fill(["3+3", 0, 1]),
  );
});

test("a member plans for the groups that it does not hold, and counts only blobs that are old enough", () =>
  SimulatedCluster.run(1, { size: 5, groups: 5 }, async (cluster) => {
    const [host] = cluster.hosts;
    for (let at = 0; at < 60; at++) await host.put(`old-${at}`, "old");
    await cluster.time.sleep(100_000);
    for (let at = 0; at < 20; at++) await host.put(`new-${at}`, "new");
    await host.merge();
    await cluster.settle();
    expect((await host.status()).merged_blobs).toBeLessThan(80);

    const request = { warm_after_ms: 50_000, warm_code: "2+2" };
    const plan = await host.merge({ ...request, dry_run: true });
    expect([plan.ok, sum(plan.merged, "blobs"), sum(plan.cooling, "blobs")]).toEqual([true, 80, 60]);

    // A store that is too large to list is judged by its versions' attributes.
    const order = { isForced: false, cooling: { afterMs: 1, code: CODE, isEager: true } };
    const estimate = await planMerge(host, [0, 1, 2, 3, 4], order, { mostListed: 10 });
    expect(sum(estimate.cooling, "blobs")).toBe(80);
    expect(sum((await host.merge(request)).merged, "warm_blobs")).toBe(60);
  }));

test("a group whose replicas are all down is named as unknown", () =>
  SimulatedCluster.run(2, { size: 4, groups: 4 }, async (cluster) => {
    for (const index of [1, 2, 3]) cluster.crash(index);
    const plan = await cluster.hosts[0].merge({ dry_run: true });
    expect([plan.ok, plan.failed.length]).toEqual([false, 1]);
  }));
