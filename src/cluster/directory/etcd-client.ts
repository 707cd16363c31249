/**
 * A client for etcd's v3 API, through its JSON gateway. Keys and values are base64, and 64-bit numbers are strings.
 *
 * A call fails only when every endpoint has failed. The error is a `RefusedError` if etcd as a whole has refused the call, or
 * if every endpoint has refused it for a reason of its own. Otherwise it is an `UnreachableError`, since a working endpoint
 * may come back.
 */

import { keepFailure, RefusedError, type StoreError, UnreachableError } from "../../../engine/errors.ts";

const TIMEOUT_MS = 3000;
const UNAUTHENTICATED = 16;
/** The gRPC codes for invalid argument, permission denied, resource exhausted, failed precondition and unauthenticated. */
const REFUSALS = [3, 7, 8, 9, UNAUTHENTICATED];
/** Matches the refusals that depend on one endpoint's setup, load or role. */
const OF_ONE_ENDPOINT = /CommonName|too many requests|learner|not leader|not capable/;

/** A refusal that another endpoint need not share. */
class EndpointRefusal extends RefusedError {}

export interface EtcdOptions {
  endpoints: readonly string[];
  /** The certificates and the key, as PEM text. */
  tls: { ca?: string; cert?: string; key?: string };
  user?: { name: string; password: string };
}

interface Failure {
  code?: number;
  message?: string;
}

export class EtcdClient {
  readonly #options: EtcdOptions;
  #endpoint = 0;
  /** The login token for each endpoint. */
  readonly #tokens = new Map<string, string>();

  constructor(options: EtcdOptions) {
    this.#options = options;
  }

  /** Tries each endpoint in turn, starting with the one that answered last. */
  async call<Answer>(path: string, request: object): Promise<Answer> {
    const { endpoints } = this.#options;
    const failures: StoreError[] = [];
    for (const url of [...endpoints.slice(this.#endpoint), ...endpoints.slice(0, this.#endpoint)]) {
      try {
        const answer = await this.#callOne<Answer>(url, path, request);
        this.#endpoint = endpoints.indexOf(url);
        return answer;
      } catch (error) {
        failures.push(keepFailure(error));
      }
    }
    const general = failures.find(
      (failure) => failure instanceof RefusedError && !(failure instanceof EndpointRefusal),
    );
    const Failure = failures.every((failure) => failure instanceof RefusedError) ? RefusedError : UnreachableError;
    throw general ?? new Failure(failures.map(({ message }) => message).join(" "));
  }

  /** Yields the messages of a streaming call. It ends without an error when `signal` aborts or the connection closes. */
  async *stream<Message>(path: string, request: object, signal: AbortSignal): AsyncGenerator<Message> {
    try {
      const { body } = await this.#post(this.#options.endpoints[this.#endpoint], path, request, signal);
      let rest = "";
      for await (const text of body?.pipeThrough(new TextDecoderStream()) ?? []) {
        const lines = (rest + text).split("\n");
        rest = lines.pop() as string;
        for (const line of lines) yield JSON.parse(line) as Message;
      }
    } catch {
      // The next plain call tells what is wrong.
    }
  }

  async #callOne<Answer>(url: string, path: string, request: object): Promise<Answer> {
    const { user } = this.#options;
    const login = async (): Promise<void> => {
      this.#tokens.delete(url);
      if (user) this.#tokens.set(url, (await this.#exchange<{ token: string }>(url, "auth/authenticate", user)).token);
    };
    if (!this.#tokens.has(url)) await login();
    try {
      return await this.#exchange<Answer>(url, path, request);
    } catch (error) {
      // A token lasts minutes, and only as long as the etcd that gave it.
      if (!user || !(error instanceof RefusedError) || error instanceof EndpointRefusal) throw error;
      await login();
      return this.#exchange<Answer>(url, path, request);
    }
  }

  async #exchange<Answer>(url: string, path: string, request: object): Promise<Answer> {
    const unreachable = (why: string): Error => new UnreachableError(`etcd at ${url} ${why}.`);
    let response: Response;
    let text: string;
    try {
      response = await this.#post(url, path, request, AbortSignal.timeout(TIMEOUT_MS));
      text = await response.text();
    } catch (error) {
      const code = String((error as { code?: unknown }).code);
      if (/CERT|SIGNATURE/.test(code))
        throw new EndpointRefusal(
          `etcd at ${url} has a certificate that is not trusted (${code}). Give it with --etcd-ca.`,
        );
      throw unreachable(
        `cannot be reached${url.startsWith("https") && !this.#options.tls.cert ? ", or wants a client certificate (--etcd-cert)" : ""}`,
      );
    }
    const answer = parsed(text) as (Answer & Failure) | undefined;
    if (response.ok && answer) return answer;
    const { code = 0, message = text.slice(0, 200).trim() } = answer ?? {};
    if (!REFUSALS.includes(code) && !/user name is empty|CommonName/.test(message))
      throw unreachable(`answers ${response.status}: ${message}`);
    const remedy = /auth|user|permission/.test(message) ? " Check --etcd-user and --etcd-password-file." : "";
    const Refusal = OF_ONE_ENDPOINT.test(message) ? EndpointRefusal : RefusedError;
    throw new Refusal(`etcd at ${url} refuses: ${message}.${remedy}`);
  }

  #post(url: string, path: string, request: object, signal: AbortSignal): Promise<Response> {
    const token = this.#tokens.get(url);
    const headers = { "content-type": "application/json", ...(token && { authorization: token }) };
    return fetch(`${url}/v3/${path}`, {
      method: "POST",
      headers,
      body: JSON.stringify(request),
      signal,
      tls: this.#options.tls,
      redirect: "manual",
      // Otherwise the password would be sent to HTTP_PROXY.
      proxy: false,
    } as RequestInit);
  }
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
