/** The background loops of a member: pings, disk checks, moves of groups, anti-entropy, and saving the `cluster` file. */

import type { Store } from "../../engine/store.ts";
import type { Loops } from "../background/loops.ts";
import type { Joiner } from "./joiner.ts";
import type { Remote } from "./wire/remote.ts";

type StoreParts = Pick<Store, "identity" | "log" | "watch">;

const PING_EVERY_MS = 500;
const COPY_EVERY_MS = 250;
/** A round of catching up costs more with more groups, so the pause is a millisecond per group, and at least this. */
const CATCH_UP_EVERY_MS = 250;
const PROBE_EVERY_MS = 2000;
const DROP_EVERY_MS = 1000;
const SAVE_EVERY_MS = 2000;

/** The loops may start before the host has joined. Until then, only the disk check does anything. */
export function startMemberLoops(
  store: StoreParts,
  joiner: Pick<Joiner, "member" | "isStopping">,
  loops: Loops,
  repairRate: number | undefined,
): void {
  const logged = new Map<Remote, string | undefined>();
  /** Pings a member, and logs when it stops or starts answering. */
  const watch = async (remote: Remote | undefined): Promise<void> => {
    if (!remote) return;
    await remote.ping();
    const now = remote.problem?.message;
    if (now === logged.get(remote) || joiner.isStopping) return;
    logged.set(remote, now);
    if (now) store.log.warn({ member: remote.url }, now);
    else store.log.info({ member: remote.url }, "A member is back.");
  };
  loops.repeat(PING_EVERY_MS, "ping", async () => {
    // The pings are not awaited, or one stalled member would delay the news of all the others.
    for (const member of joiner.member?.membership.inUse ?? []) void watch(joiner.member?.remotes[member]);
  });
  loops.repeat(COPY_EVERY_MS, "copy groups", async () => {
    const member = joiner.member;
    await member?.handover.copyArrivals(loops, repairRate, (group) => member.antiEntropy.bytesOf(group));
  });
  loops.repeat(PROBE_EVERY_MS, "write to the disks", async () => {
    await store.watch.check(0);
    const { membership, remotes } = joiner.member ?? {};
    for (const member of membership?.inUse ?? [])
      if (membership?.releases.of(member) && !membership.releases.speaks(member, 2))
        void remotes?.[member]?.probeDisks();
  });
  loops.repeat(DROP_EVERY_MS, "delete groups that have moved", async () => joiner.member?.handover.dropDepartures());
  loops.repeat(Math.max(CATCH_UP_EVERY_MS, store.identity.groups), "catch up", async () =>
    joiner.member?.antiEntropy.round(repairRate, loops),
  );
  loops.repeat(SAVE_EVERY_MS, "save the cluster file", async () => {
    joiner.member?.membership.checkMarks();
    await joiner.member?.membership.saveIfChanged();
  });
}
