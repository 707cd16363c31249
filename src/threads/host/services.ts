import type { RuleBook } from "../../access/rules/rule-book.ts";
import type { Storage } from "../../blobs/storage.ts";
import type { HostApi } from "../../http/host-api.ts";
import { nativeService } from "../../http/server.ts";
import type { Traffic } from "../../web/traffic.ts";
import type { Front } from "../front.ts";
import type { HostSetup } from "./calls.ts";

/** Gives a front the native API and S3, whichever thread it is in. */
export function serveHostOn(
  front: Front,
  storage: Storage & { traffic: Traffic },
  book: RuleBook,
  host: HostApi,
  { s3Domains: domains, publicBuckets }: Pick<HostSetup, "s3Domains" | "publicBuckets">,
): void {
  const { door, tokens, keys } = front;
  const authority = { tokens, book, time: storage.blobs.time, publicBuckets: new Set(publicBuckets) };
  front.serviceOf = async (name) => {
    if (name === "native") return nativeService(storage, host, authority, door.windows);
    const { s3Service } = await import("../../s3/server.ts");
    return s3Service(storage, door.windows, { keys, domains, authority });
  };
}
