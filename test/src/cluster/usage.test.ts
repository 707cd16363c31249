/** How a cluster adds up its buckets. */
import { expect, test } from "bun:test";
import { contentOf } from "../../support/memory-host.ts";
import { SimulatedCluster } from "../../support/simulated-cluster.ts";

test("the largest buckets have their whole counts, also where a member has left them out of its own largest", () =>
  SimulatedCluster.run("largest", { groups: 6 }, async (cluster) => {
    const [host] = cluster.hosts;
    const writes = Array.from({ length: 120 }, (_, at) => ({
      name: { bucket: `bucket-${at % 10}`, name: `n${at}`, alt: "" },
      content: contentOf("1234567890"),
    }));
    await host.write(writes.slice(0, 60));
    await host.merge();
    await host.write(writes.slice(40));
    await cluster.settle();
    expect(await host.topology.usage({ largest: 3 })).toEqual({
      buckets: Array(3).fill({ name: expect.any(String), blobs: 12, bytes: 120 }),
      isComplete: true,
      hasMore: true,
    });

    // The others do not know yet that this member is gone, so they ask it first.
    cluster.crash(1);
    expect(await host.topology.usage({ names: ["bucket-7", "unknown"] })).toEqual({
      buckets: [{ name: "bucket-7", blobs: 12, bytes: 120 }],
      isComplete: true,
      hasMore: false,
    });
  }));
