/**
 * Runs a command's operations on a running host, through its HTTP API. A request that gets 503 is retried once a second, up to
 * 30 tries, unless its body is a stream.
 */

import { randomUUID } from "node:crypto";
import { BusyError, DamageError, InputError, StoreError } from "../../../engine/errors.ts";
import type { BlobName } from "../../../engine/needle/address.ts";
import type { Amount } from "../../../engine/usage/bucket-usage.ts";
import type { CreatedKey, KeyOperations, KeyRequest, ListedKey } from "../../access/store-keys.ts";
import type { ListQuery, Page } from "../../blobs/service/blob-service.ts";
import type { Credentials } from "../../cluster/wire/link.ts";
import type { QuotaAnswer } from "../../host/operations/bucket-status.ts";
import type { BlobInspection } from "../../host/operations/inspect.ts";
import type {
  HostOperations,
  MergeAnswer,
  MergeRequest,
  RecoverAnswer,
  RecoverRequest,
  UpgradeAnswer,
  UpgradeRequest,
  VerifyAnswer,
  VerifyRequest,
  Watcher,
} from "../../host/operations/requests.ts";
import type { Status } from "../../host/operations/status.ts";
import type { JobLine } from "../../http/job-stream.ts";
import type { Entry, Omission, WholeEntry } from "../../transfer/entries/entry.ts";
import type { ImportAnswer, ImportTarget } from "../../transfer/importer.ts";
import { readTar } from "../../transfer/tar/read-tar.ts";
import { tarOf } from "../../transfer/tar/write-tar.ts";
import { streamOf } from "./stream-of.ts";

const BUSY_TRIES = 30;

export interface Connection extends Credentials {
  url: string;
  /** The name that the certificate must have, if that is not the URL's. */
  serverName?: string;
}

export class RemoteHost implements HostOperations, ImportTarget, KeyOperations {
  readonly #connection: Connection;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  status(): Promise<Status> {
    return this.#json("GET", "/status");
  }

  quota(bucket: string, quota?: Partial<Amount> | null): Promise<QuotaAnswer> {
    const path = `/admin/quotas/${bucket}`;
    if (!quota) return this.#json(quota === null ? "DELETE" : "GET", path);
    return this.#json("PUT", path, { body: JSON.stringify(quota), headers: { "content-type": "application/json" } });
  }

  merge(request: MergeRequest, watcher: Watcher): Promise<MergeAnswer> {
    return this.#job("merge", request, watcher);
  }

  verify(request: VerifyRequest, watcher: Watcher): Promise<VerifyAnswer> {
    return this.#job("verify", request, watcher);
  }

  recover(request: RecoverRequest, watcher: Watcher): Promise<RecoverAnswer> {
    return this.#job("recover", request, watcher);
  }

  upgrade(request: UpgradeRequest, watcher: Watcher): Promise<UpgradeAnswer> {
    return this.#job("upgrade", request, watcher);
  }

  list(bucket: string, query: ListQuery): Promise<Page> {
    return this.#json("GET", `/blobs/${bucket}?${queryString(query)}`);
  }

  inspect(name: BlobName): Promise<BlobInspection> {
    return this.#json("GET", `/admin/inspect?${queryString(name)}`);
  }

  createKey(request: KeyRequest): Promise<CreatedKey> {
    return this.#json("POST", "/admin/keys", { body: JSON.stringify(request) });
  }

  listKeys(): Promise<{ keys: ListedKey[] }> {
    return this.#json("GET", "/admin/keys");
  }

  async deleteKey(name: string): Promise<void> {
    await this.#send("DELETE", `/admin/keys/${encodeURIComponent(name)}`, {});
  }

  async hasBucket(bucket: string): Promise<boolean> {
    if ((await this.list(bucket, { prefix: "", after: "", limit: 1 })).blobs.length > 0) return true;
    for (let after: string | null = ""; after !== null && after < bucket; ) {
      const page: { buckets: string[]; next: string | null } = await this.#json("GET", `/buckets?after=${after}`);
      if (page.buckets.includes(bucket)) return true;
      after = page.next;
    }
    return false;
  }

  async *readBucket(bucket: string): AsyncGenerator<Entry | Omission> {
    const { url } = this.#connection;
    const { body } = await this.#send("GET", `/export/${bucket}`, {});
    async function* bytes(): AsyncGenerator<Uint8Array> {
      try {
        yield* body ?? [];
      } catch {
        throw new StoreError(`The connection to ${url} ended before the export did. The host's log may say why.`);
      }
    }
    yield* readTar(bytes());
  }

  async putLarge(bucket: string, entry: Entry): Promise<void> {
    // `fetch` would report a failure of the source as one of the connection.
    let failure: unknown;
    const body = streamOf(tarOf([entry]), (error) => {
      failure = error;
    });
    await this.#putTar(bucket, body).catch((error) => {
      throw failure ?? error;
    });
  }

  async #putTar(bucket: string, body: RequestInit["body"]): Promise<void> {
    const { ok, omissions } = await this.#json<ImportAnswer>("POST", `/import/${bucket}`, { body });
    if (!ok) throw new StoreError(`${this.#connection.url} did not store a blob: ${omissions[0]?.reason}.`);
  }

  /** Sends the batch as a form, which is faster, unless it has alternate keys or metadata, which need a tar. */
  async putBatch(bucket: string, files: readonly WholeEntry[]): Promise<void> {
    if (files.some(({ alt, description }) => alt !== "" || description))
      return this.#putTar(bucket, Buffer.concat(await Array.fromAsync(tarOf(files))));
    const boundary = randomUUID();
    const pieces = files.flatMap(({ name, body, md5, modifiedMs }) => {
      const headers = [
        `--${boundary}`,
        `Content-Disposition: form-data; name="file"; filename*=UTF-8''${encodeURIComponent(name)}`,
        `Content-MD5: ${Buffer.from(md5, "hex").toString("base64")}`,
        ...(modifiedMs === undefined ? [] : [`X-Hayloft-Modified: ${Math.max(0, Math.floor(modifiedMs))}`]),
      ];
      return [Buffer.from(`${headers.join("\r\n")}\r\n\r\n`), body, Buffer.from("\r\n")];
    });
    const body = Buffer.concat([...pieces, Buffer.from(`--${boundary}--\r\n`)]);
    await this.#json("POST", `/batch/${bucket}`, {
      body,
      headers: { "content-type": `multipart/form-data; boundary=${boundary}` },
    });
  }

  async #job<Result>(name: string, request: object, { signal, onProgress }: Watcher): Promise<Result> {
    const response = await this.#send("POST", `/admin/${name}?${queryString(request)}`, { signal });
    let rest = "";
    try {
      for await (const text of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
        const lines = text.split("\n");
        lines[0] = rest + lines[0];
        rest = lines.pop() as string;
        for (const line of lines.map((json) => JSON.parse(json) as JobLine<Result>)) {
          if ("result" in line) return line.result;
          if ("error" in line) throw line.usage ? new InputError(line.error) : new StoreError(line.error);
          onProgress?.(line.progress);
        }
      }
    } catch (error) {
      if (error instanceof StoreError) throw error;
    }
    throw new StoreError(
      `The connection to ${this.#connection.url} ended before the ${name} did. It is safe to run again.`,
    );
  }

  async #json<Result>(method: string, path: string, init: RequestInit = {}): Promise<Result> {
    const response = await this.#send(method, path, init);
    return (await response.json().catch(() => {
      throw new StoreError(`${this.#connection.url} did not answer as a Hayloft host does.`);
    })) as Result;
  }

  async #send(method: string, path: string, init: RequestInit): Promise<Response> {
    const { url, token, ca, serverName } = this.#connection;
    const headers = { ...(init.headers as object), ...(token && { authorization: `Bearer ${token}` }) };
    for (let tries = 1; ; tries++) {
      const response = await fetch(url + path, {
        ...init,
        method,
        headers,
        tls: { ca, serverName },
        redirect: "manual",
        timeout: false,
        proxy: false,
      } as RequestInit).catch((error) => {
        throw new StoreError(`Cannot reach ${url}: ${reasonOf(error)}`);
      });
      if (response.ok) return response;
      const failure = await failureOf(url, response);
      if (!(failure instanceof BusyError) || tries === BUSY_TRIES || init.body instanceof ReadableStream) throw failure;
      await Bun.sleep(1000);
    }
  }
}

function queryString(values: object): string {
  const given = Object.entries(values).filter(([, value]) => value !== undefined);
  return given.map(([name, value]) => `${name}=${encodeURIComponent(value)}`).join("&");
}

function reasonOf({ code = "", message }: NodeJS.ErrnoException): string {
  if (/CERT|SIGNATURE|TLS/.test(code)) return `its certificate is not trusted (${code}). Give it with --tls-ca.`;
  if (/refused/i.test(code)) return "the connection was refused. Is the host running? For a stopped one, use --data.";
  return `the connection failed (${code || message}).`;
}

async function failureOf(url: string, response: Response): Promise<StoreError> {
  const { status } = response;
  const { detail = "Is it a Hayloft host?" } = ((await response.json().catch(() => null)) ?? {}) as { detail?: string };
  if (status === 401)
    return new StoreError(
      `${url} needs its token. Give the right one with --token-file.${/ key /.test(detail) ? ` ${detail}` : ""}`,
    );
  const message = `${url} answered ${status}: ${detail}`;
  if (status === 500) return new DamageError(message);
  return status === 503 ? new BusyError(message) : new StoreError(message);
}
