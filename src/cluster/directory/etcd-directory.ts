/**
 * The directory in etcd, under a prefix:
 *
 *   map            the cluster's map, as a document
 *   hosts/URL      under a lease, while the host runs; caches/URL likewise
 *   pitchfork      the URL of the host that runs Pitchfork, under that host's lease
 */
import { decodeDocument, encodeDocument } from "../../../engine/disk/file-header.ts";
import type { ClusterMap } from "../map/cluster-map.ts";
import type { Directory, Presence, StoredMap } from "./directory.ts";
import { EtcdClient, type EtcdOptions } from "./etcd-client.ts";

const LEASE_SECONDS = 5;
const WATCH_MS = 5000;

interface Range {
  header: { revision: string };
  kvs?: { key: string; value?: string; mod_revision: string }[];
}

const base64 = (text: string | Buffer): string => Buffer.from(text).toString("base64");
const textOf = (encoded = ""): string => Buffer.from(encoded, "base64").toString();

export class EtcdDirectory implements Directory {
  readonly #client: EtcdClient;
  readonly #prefix: string;
  #lease?: string;

  constructor(options: EtcdOptions, prefix: string) {
    this.#client = new EtcdClient(options);
    this.#prefix = prefix.replace(/\/*$/, "/");
  }

  async read(): Promise<StoredMap> {
    const { header, kvs: [found] = [] } = await this.#client.call<Range>("kv/range", { key: this.#key("map") });
    const map = found && decodeDocument<ClusterMap>("map", Buffer.from(found.value ?? "", "base64"));
    return { map, revision: `${found?.mod_revision ?? 0} ${header.revision}` };
  }

  async swap({ revision }: StoredMap, map: ClusterMap): Promise<boolean> {
    const key = this.#key("map");
    const { succeeded = false } = await this.#client.call<{ succeeded?: boolean }>("kv/txn", {
      compare: [{ key, target: "MOD", result: "EQUAL", mod_revision: revision.split(" ")[0] }],
      success: [{ request_put: { key, value: base64(encodeDocument("map", map)) } }],
    });
    return succeeded;
  }

  async watch({ revision }: StoredMap, signal: AbortSignal): Promise<void> {
    const request = {
      create_request: { key: this.#key("map"), start_revision: String(BigInt(revision.split(" ")[1]) + 1n) },
    };
    const done = new AbortController();
    const until = AbortSignal.any([signal, done.signal, AbortSignal.timeout(WATCH_MS)]);
    for await (const { result } of this.#client.stream<{ result?: { events?: unknown[]; canceled?: boolean } }>(
      "watch",
      request,
      until,
    ))
      if (!result || result.events || result.canceled) break;
    done.abort();
  }

  async attend(kind: Presence, url: string, mayLead = false): Promise<string | undefined> {
    const client = this.#client;
    const kept =
      this.#lease && (await client.call<{ result?: { TTL?: string } }>("lease/keepalive", { ID: this.#lease }));
    if (!kept || !(Number(kept.result?.TTL) > 0)) {
      const { ID: lease } = await client.call<{ ID: string }>("lease/grant", { TTL: LEASE_SECONDS });
      await client.call("kv/put", { key: this.#key(`${kind}/${url}`), lease });
      this.#lease = lease;
    }
    if (kind !== "hosts") return undefined;
    const holder = await this.pitchfork();
    const key = this.#key("pitchfork");
    if (holder === url && !mayLead) return void (await client.call("kv/deleterange", { key }));
    if (holder !== undefined || !mayLead) return holder;
    await client.call("kv/txn", {
      compare: [{ key, target: "CREATE", result: "EQUAL", create_revision: "0" }],
      success: [{ request_put: { key, value: base64(url), lease: this.#lease } }],
    });
    return this.pitchfork();
  }

  async pitchfork(): Promise<string | undefined> {
    const { kvs } = await this.#client.call<Range>("kv/range", { key: this.#key("pitchfork") });
    return kvs && textOf(kvs[0].value);
  }

  async present(kind: Presence): Promise<string[]> {
    // "0" is the character after "/".
    const { kvs = [] } = await this.#client.call<Range>("kv/range", {
      key: this.#key(`${kind}/`),
      range_end: this.#key(`${kind}0`),
    });
    return kvs.map(({ key }) => textOf(key).slice(`${this.#prefix}${kind}/`.length));
  }

  async alarm(): Promise<string | undefined> {
    const { alarms = [] } = await this.#client.call<{ alarms?: { alarm?: string }[] }>("maintenance/alarm", {
      action: "GET",
    });
    const names = [...new Set(alarms.map(({ alarm }) => alarm))].join(" and ");
    return names ? `etcd has raised its ${names} alarm, and refuses changes.` : undefined;
  }

  async leave(): Promise<void> {
    if (this.#lease) await this.#client.call("lease/revoke", { ID: this.#lease });
    this.#lease = undefined;
  }

  #key(name: string): string {
    return base64(this.#prefix + name);
  }
}
