/**
 * Moves a cluster to the newest format. Every member must be up and run a release that reads that format, or nothing is changed.
 * Each member then upgrades its own store, and says so in its greetings. A leader writes the new format only once it has heard
 * that from all members, so an upgrade that is cut short is harmless, and can be run again.
 */
import { settleAll } from "../../engine/concurrency/settle.ts";
import { keepFailure, RefusedError, StoreError } from "../../engine/errors.ts";
import type { Node } from "./node/node.ts";

export interface UpgradedHost {
  /** Null for a standalone host. */
  url: string | null;
  format_before: number;
}

export async function upgradeMembers({ membership, members }: Node, isDry: boolean): Promise<UpgradedHost[]> {
  const { inUse } = membership;
  const pings = await Promise.all(inUse.map((member) => members[member].call("ping", {}).catch(keepFailure)));
  const hosts = inUse.map((member, at) => {
    const { url } = members[member];
    const { name, format } = membership.releases.of(member) ?? {};
    const ping = pings[at];
    if (ping instanceof StoreError)
      throw new RefusedError(`Nothing was changed, because every member must be up. ${ping.message}`);
    if (format === undefined)
      throw new RefusedError(`Nothing was changed, because ${url} runs release ${name}. Replace its binary first.`);
    return { url, format_before: format };
  });
  if (!isDry) await settleAll(inUse.map((member) => members[member].call("upgrade", {})));
  return hosts;
}
