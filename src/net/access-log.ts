/** One line of JSON for each request, written when its reply has ended. It holds no header or parameter that could be a credential. */
import type { Outcome } from "./connection.ts";
import type { LineWriter } from "./line-writer.ts";

/** The values of all other parameters are left out. */
const SHOWN_PARAMETER = /^(?:alt|prefix|delimiter|limit|max-keys|partNumber|group)=/;
const MOST_TEXT = 4096;

export class AccessLog {
  readonly #writer: LineWriter;

  constructor(writer: LineWriter) {
    this.#writer = writer;
  }

  note(api: string, client: string, { request, status, sentBytes, isWhole }: Outcome): void {
    const { method, target, headers, body, startMs } = request;
    // A URL's user name and password go with its host.
    const [, path, query] = /^(?:[a-z]+:\/\/[^/?#]*)?([^?#]*)(?:\?([^#]*))?/i.exec(target) as string[];
    if (api === "native" && path === "/peer") return;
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

/** A parameter that is not known may be a secret that has lost its name. */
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
