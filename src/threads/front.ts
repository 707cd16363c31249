/**
 * What one thread needs in order to serve: a front door, the tokens, the S3 keys, and the credentials for other hosts. All of
 * it is built from plain settings, so that the main thread reads the operator's files once, and every thread goes by the same.
 */
import type { Log } from "../../engine/log.ts";
import { type TokenSettings, Tokens } from "../access/tokens.ts";
import type { Credentials } from "../cluster/wire/link.ts";
import { AccessLog, type LineSink } from "../net/access-log.ts";
import { FrontDoor, type RunningServer, type TlsFiles } from "../net/front-door.ts";
import type { Service } from "../net/port.ts";
import type { Endpoint } from "../net/port-claim.ts";
import { Keys } from "../s3/auth/keys.ts";

export interface FrontSettings {
  tls?: TlsFiles;
  tokens: TokenSettings;
  /** The S3 secrets, by access key. */
  secrets?: ReadonlyMap<string, string>;
  credentials: Credentials;
  stallMs?: number;
  /** The process's limit on open files. */
  openFiles: number;
}

/** The fronts of a process, whether that is one in the main thread or one in each serving thread. */
export interface Fronts {
  /** `flag` is the flag that named the endpoint, for error messages. */
  listen(name: Service["name"], endpoint: Endpoint, flag: string): Promise<RunningServer>;
  /** Resolves once new requests are served with these certificates, tokens and keys. */
  renew(settings: FrontSettings): Promise<void>;
}

export class Front implements Fronts {
  readonly door: FrontDoor;
  readonly tokens: Tokens;
  readonly keys: Keys;
  /** A renewal changes them in place. */
  readonly credentials: Credentials;
  /** Makes the service of each port. It must be set before `listen`. */
  serviceOf!: (name: Service["name"]) => Promise<Service>;
  #tls?: TlsFiles;

  constructor(settings: FrontSettings, log: Log, accessLog: LineSink | undefined, sharesPorts = false) {
    const { tls, stallMs, openFiles } = settings;
    this.door = new FrontDoor({
      log,
      tls,
      stallMs,
      openFiles,
      sharesPorts,
      accessLog: accessLog && new AccessLog(accessLog),
    });
    this.tokens = new Tokens(settings.tokens);
    this.keys = new Keys(settings.secrets ?? new Map());
    this.credentials = { ...settings.credentials };
    this.#tls = tls;
  }

  async listen(name: Service["name"], endpoint: Endpoint, flag: string): Promise<RunningServer> {
    return this.door.listen(endpoint, flag, await this.serviceOf(name));
  }

  async renew({ tls, tokens, secrets, credentials }: FrontSettings): Promise<void> {
    if (tokens.grants) this.tokens.replace(tokens.grants);
    if (secrets) this.keys.replace(secrets);
    Object.assign(this.credentials, credentials);
    if (tls && !Bun.deepEquals(tls, this.#tls)) this.door.renew(tls);
    this.#tls = tls;
  }
}
