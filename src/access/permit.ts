/** One request's standing: who its caller is, and a way to ask `isAllowed` on its behalf. Handlers see access only through this. */

import type { StoredHeaders } from "../../engine/needle/needle.ts";
import type { StoreTime } from "../../engine/time/store-time.ts";
import { tagsOf } from "../blobs/tags.ts";
import type { Request } from "../net/exchange.ts";
import { Problem } from "../web/problem.ts";
import { type Grounds, isAllowed, isForbidden } from "./decide.ts";
import type { RuleBook } from "./rules/rule-book.ts";
import type { BucketRules, Rules } from "./rules/rules.ts";
import { ruleOf } from "./terms/actions.ts";
import type { Caller } from "./terms/caller.ts";
import { ANY, type Client, type Question } from "./terms/question.ts";
import type { Tokens } from "./tokens.ts";

const PROMPT_MS = 400;

/** What all the permits of a thread share. */
export interface Authority {
  tokens: Tokens;
  book: RuleBook;
  time: Pick<StoreTime, "nowMs">;
  /** The buckets of `--public-read`. */
  publicBuckets: ReadonlySet<string>;
}

export function unauthorized(detail = "This needs a token, as the header Authorization: Bearer TOKEN."): Problem {
  return new Problem(401, detail, { "www-authenticate": 'Bearer realm="hayloft"' });
}

export class Permit implements Grounds {
  /** Undefined if the request has no valid credential. */
  caller: Caller | undefined;
  /** The edition by which the request is decided. */
  rules: Rules;
  readonly #authority: Authority;
  readonly #request: Request;
  /** Why a credential that the request has does not count. */
  #fault?: string;

  constructor(authority: Authority, request: Request, caller: Caller | undefined, fault?: string) {
    this.#authority = authority;
    this.#request = request;
    this.rules = authority.book.rules;
    this.caller = caller;
    this.#fault = fault;
    this.#dropIfExpired();
  }

  /** Why the request's credential does not count, if it has one that does not. */
  get fault(): string | undefined {
    return this.#fault;
  }

  /** The same request with another caller, for a credential that comes in the body. */
  of(caller: Caller | undefined): Permit {
    return new Permit(this.#authority, this.#request, caller);
  }

  allows(question: Question): boolean {
    return isAllowed(this.caller, question, this);
  }

  check(question: Question): void {
    if (!isAllowed(this.caller, question, this)) throw this.refusalOf(question);
  }

  /** Throws unless the request has a valid credential. */
  requireCaller(): Caller {
    if (!this.caller) throw unauthorized(this.#fault);
    return this.caller;
  }

  /** Checks the writing of a blob that is to have these stored headers. A public ACL and tags each take their own action too. */
  checkStore(bucket: string, name: string, stored: StoredHeaders, asked?: Question["headers"]): void {
    const isPlain = stored.length === 0 || !this.rulesOf(bucket);
    if (isPlain) {
      this.check({ action: "PutObject", bucket, name, headers: asked });
      return;
    }
    const acl = stored.find(([header, value]) => header === "x-amz-acl" && value === "public-read")?.[1];
    const headers = { get: (header: string) => (header === "x-amz-acl" && acl) || asked?.get(header) };
    const question = { bucket, name, headers, newTags: tagsOf({ headers: stored }) };
    this.check({ action: "PutObject", ...question });
    if (acl) this.check({ action: "PutObjectAcl", ...question });
    if (question.newTags.size > 0) this.check({ action: "PutObjectTagging", ...question });
  }

  /** Goes by today's rules from here on. A request that lasts long, such as an export, calls it now and then. */
  async renew(): Promise<void> {
    const { book } = this.#authority;
    await book.whenCurrent();
    this.rules = book.rules;
    const accessKey = this.caller?.accessKey;
    if (accessKey !== undefined && !this.rules.callerByAccessKey(accessKey)) {
      this.#fault = `The key ${this.caller?.name} has been deleted.`;
      this.caller = undefined;
    }
    this.#dropIfExpired();
  }

  /** Asks again by today's rules. Call it once a body has arrived, because a client can hold a request open beyond its key's end. */
  async confirm(question: Question): Promise<void> {
    await this.renew();
    this.check(question);
  }

  /** The same for the path of every upload: it does nothing for a request that has only just begun. */
  confirmIfSlow(question: Question): Promise<void> | undefined {
    return performance.now() - this.#request.startMs > PROMPT_MS ? this.confirm(question) : undefined;
  }

  /** For how long a cache may go on serving the bucket's blobs to this credential, unless the rules change. */
  lastsMsIn(bucket: string): number {
    if (this.rulesOf(bucket)?.policy?.varies) return 0;
    return Math.max(0, (this.caller?.expiresMs ?? Number.POSITIVE_INFINITY) - this.nowMs());
  }

  refusalOf(question: Question): Problem {
    const { caller } = this;
    const { action, bucket } = question;
    const rules = this.rulesOf(bucket);
    if (!caller) return unauthorized(this.#fault);
    if (rules && isForbidden(caller, question, rules, this))
      return new Problem(
        403,
        `The policy or the public access block of the bucket ${bucket} denies s3:${action} here.`,
      );
    return new Problem(403, `${caller.name ? `The key ${caller.name}` : "This token"} may not ${deedOf(question)}.`);
  }

  rulesOf(bucket: string): BucketRules | undefined {
    return this.rules.ofBucket(bucket);
  }

  isPublicBucket(bucket: string): boolean {
    return this.#authority.publicBuckets.has(bucket);
  }

  nowMs(): number {
    return this.#authority.time.nowMs();
  }

  client(): Client | undefined {
    return this.#authority.tokens.clientOf(this.#request);
  }

  header(name: string): string | undefined {
    return this.#request.headers.get(name);
  }

  #dropIfExpired(): void {
    const expiresMs = this.caller?.expiresMs;
    if (expiresMs === undefined || this.nowMs() < expiresMs) return;
    this.#fault = `The key ${this.caller?.name} expired at ${new Date(expiresMs).toISOString()}.`;
    this.caller = undefined;
  }
}

function deedOf({ action, bucket, name }: Question): string {
  const { on, right } = ruleOf(action);
  if (right === "admin") return "do this, which takes the admin token or an admin key";
  if (right === "monitor") return "see the host's state";
  const place = typeof name === "string" && name !== "" ? JSON.stringify(`${bucket}/${name}`) : `the bucket ${bucket}`;
  if (on === "listing") return `list ${place}. A key that is limited to a prefix has to list with that prefix`;
  if (on === "bucket") return `use s3:${action}, which takes the right to ${right} the whole bucket ${bucket}`;
  return `${right === "read" ? "read" : "write to"} ${name === ANY ? "all of " : ""}${place}`;
}
