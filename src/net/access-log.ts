/**
 * Writes one line of JSON for each request, once its reply has ended. A line holds no header or parameter that could be a
 * credential.
 */

import type { Outcome } from "./connection.ts";

/** The only query parameters whose values are logged. */
const SHOWN_PARAMETER = /^(?:alt|prefix|delimiter|limit|max-keys|partNumber|group)=/;
const MOST_TEXT = 4096;

export interface LineSink {
  queue(line: string): void;
}

export class AccessLog {
  readonly #writer: LineSink;

  constructor(writer: LineSink) {
    this.#writer = writer;
  }

  note(api: string, client: string, { request, status, sentBytes, isWhole }: Outcome): void {
    const { method, target, headers, body, startMs } = request;
    // If the target is an absolute URL, its user name and password are dropped together with its host.
    const [, path, query] = /^(?:[a-z]+:\/\/[^/?#]*)?([^?#]*)(?:\?([^#]*))?/i.exec(target) as string[];
    if (api === "native" && (path === "/peer" || path === "/access/edition")) return;
    const line = {
      time: new Date().toISOString(),
      api,
      client,
      forwarded_for: clipped(headers.get("x-forwarded-for")),
      method,
      host: clipped(headers.get("host")),
      path: clipped(path),
      query: clipped(query?.split("&").map(shownOf).join("&")),
      status,
      request_bytes: body.lengthBytes,
      sent_bytes: sentBytes,
      ms: Math.round(10 * (performance.now() - startMs)) / 10,
      complete: isWhole,
      user_agent: clipped(headers.get("user-agent")),
    };
    this.#writer.queue(`${JSON.stringify(line)}\n`);
  }
}

/** What the log shows of one parameter. An unknown one becomes "-", because even its name might be a secret. */
function shownOf(pair: string): string {
  if (SHOWN_PARAMETER.test(pair)) return pair.split(/[?;]|%26|%3f/i, 1)[0];
  return (
    /^(?:acl|cors|delete|lifecycle|location|policy|tagging|uploads|uploadId|versions|list-type|cookie)\b/.exec(
      pair,
    )?.[0] ?? "-"
  );
}

function clipped(text: string | undefined): string | undefined {
  return text && Buffer.from(text.slice(0, MOST_TEXT), "latin1").toString();
}
