import { tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { batches, NO_MERGES, puts, startHayloft } from "../peers/hayloft.ts";
import { startNginx } from "../peers/nginx.ts";
import { startSeaweed } from "../peers/seaweed.ts";
import { compare } from "../report.ts";
import { afterSync, rateOf, warmInTurn } from "../wrk.ts";

const BYTES = 4096;

export async function writes({ seconds }) {
  // Merges have rows of their own. One that began here would run on in the peers' turns, on their core.
  const [ours, nginx, seaweed] = [await startHayloft(NO_MERGES), await startNginx(tempDir()), await startSeaweed()];
  const path = await seaweed?.assign();
  const rates = await warmInTurn({
    single: afterSync(rateOf(ours, seconds, puts("single", BYTES))),
    synced: afterSync(rateOf(seaweed, seconds, { path: `${path}?fsync=true`, bytes: BYTES })),
    batch: afterSync(rateOf(ours, seconds, batches("batch", BYTES, 16))),
    unsynced: afterSync(rateOf(seaweed, seconds, { path, bytes: BYTES })),
    nginx: afterSync(rateOf(nginx, seconds, puts("single", BYTES))),
  });
  compare("synced PUT", rates.single, "SeaweedFS with fsync", rates.synced, { isCharted: true });
  compare("synced PUT", rates.single, "SeaweedFS without fsync", rates.unsynced, { isCharted: true });
  compare("synced PUT", rates.single, "nginx without fsync", rates.nginx);
  compare("blobs written in batches of 16", rates.batch, "single PUTs", rates.single);
}

export async function replicatedWrites({ seconds }) {
  const [cluster, seaweed] = [
    await RealCluster.start({ flags: NO_MERGES }),
    await startSeaweed({ copies: 3, core: [] }),
  ];
  const path = await seaweed?.assign();
  const rates = await warmInTurn({
    ours: afterSync(rateOf(cluster.servers[0], seconds, puts("single", BYTES), { core: [] })),
    seaweed: afterSync(rateOf(seaweed, seconds, { path: `${path}?fsync=true`, bytes: BYTES }, { core: [] })),
  });
  compare("synced PUT, three replicas", rates.ours, "SeaweedFS with fsync", rates.seaweed, { isCharted: true });
}
