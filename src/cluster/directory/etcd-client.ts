/** etcd's v3 API, through its JSON gateway. Keys and values are base64, and 64-bit numbers are strings. */
import { RefusedError, UnreachableError } from "../../../engine/errors.ts";

const TIMEOUT_MS = 3000;
const UNAUTHENTICATED = 16;
/** Invalid argument, permission denied, resource exhausted, failed precondition. */
const REFUSALS = [3, 7, 8, 9, UNAUTHENTICATED];

export interface EtcdOptions {
  endpoints: readonly string[];
  /** PEM. */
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
  #token?: string;

  constructor(options: EtcdOptions) {
    this.#options = options;
  }

  /** Tries each endpoint, from the one that answered last. */
  async call<Answer>(path: string, request: object): Promise<Answer> {
    let failure: unknown;
    for (const _ of this.#options.endpoints) {
      try {
        return await this.#callOne<Answer>(path, request);
      } catch (error) {
        if (!(error instanceof UnreachableError)) throw error;
        failure = error;
      }
    }
    throw failure;
  }

  /** The messages of a call that streams. It ends, with no error, when the signal or the connection does. */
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

  async #callOne<Answer>(path: string, request: object): Promise<Answer> {
    const { user } = this.#options;
    const login = async (): Promise<void> => {
      this.#token = undefined;
      if (user) this.#token = (await this.#exchange<{ token: string }>("auth/authenticate", user)).token;
    };
    if (this.#token === undefined) await login();
    try {
      return await this.#exchange<Answer>(path, request);
    } catch (error) {
      // A token lasts minutes, and only as long as the etcd that gave it.
      if (!user || !(error instanceof RefusedError)) throw error;
      await login();
      return this.#exchange<Answer>(path, request);
    }
  }

  async #exchange<Answer>(path: string, request: object): Promise<Answer> {
    const at = this.#endpoint;
    const url = this.#options.endpoints[at];
    const unreachable = (why: string): Error => {
      this.#endpoint = (at + 1) % this.#options.endpoints.length;
      return new UnreachableError(`etcd at ${url} ${why}.`);
    };
    let response: Response;
    let text: string;
    try {
      response = await this.#post(url, path, request, AbortSignal.timeout(TIMEOUT_MS));
      text = await response.text();
    } catch (error) {
      const code = String((error as { code?: unknown }).code);
      if (/CERT|SIGNATURE/.test(code))
        throw new RefusedError(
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
    throw new RefusedError(`etcd at ${url} refuses: ${message}.${remedy}`);
  }

  #post(url: string, path: string, request: object, signal: AbortSignal): Promise<Response> {
    const headers = { "content-type": "application/json", ...(this.#token && { authorization: this.#token }) };
    return fetch(`${url}/v3/${path}`, {
      method: "POST",
      headers,
      body: JSON.stringify(request),
      signal,
      tls: this.#options.tls,
      redirect: "manual",
    });
  }
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
