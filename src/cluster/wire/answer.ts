/** The receiving end of a message: checks it, runs its calls, and encodes their outcomes. */
import { readBuffers } from "../../../engine/disk/read-buffers.ts";
import { catchDamage, DamageError, InputError, packError, RefusedError, StoreError } from "../../../engine/errors.ts";
import type { Greeting } from "../membership/membership.ts";
import { CALL_SHAPES } from "./call-shapes.ts";
import type { Handlers, Method } from "./calls.ts";
import type { MemberBytes } from "./member-bytes.ts";
import { decodeMessage, encodeMessage, type Item } from "./message.ts";

/**
 * Limits the CBOR values in a message, as each takes far more memory than its bytes. A map of the most groups has a tenth of
 * this.
 */
const MOST_VALUES = 2_000_000;
/** The calls that may share a message. Their answers are small, while a batch of other calls could ask for gigabytes. */
const BATCHED: readonly (Method | undefined)[] = ["probe", "summary", "write"];
/** The calls whose bytes are read only for the answer, and can be freed as soon as they have been copied. */
const READS: readonly (Method | undefined)[] = ["quickRead", "quickShard"];

/** What the sender of a message may call, and how it is greeted back. */
export interface Reception {
  handlers: Partial<Handlers>;
  /** If set, every call except `ping` fails with this error. The answer still carries a greeting. */
  failure?: StoreError;
  /** Makes the answer's greeting. It is called after the calls have run, so that the greeting is no older than their outcomes. */
  greet(): Greeting | null;
}

/** Answers one message. `receive` may throw to fail all of its calls. */
export async function answerMessage(
  bytes: Buffer,
  receive: (greeting: Greeting | null) => Reception | Promise<Reception>,
  counts?: MemberBytes,
): Promise<Buffer> {
  const message = catchDamage(() => decodeMessage(bytes, MOST_VALUES));
  if (message instanceof DamageError)
    throw new InputError("This route is for messages between hosts, and this is none.");
  if (message.items.length > 1 && !message.items.every(({ method }) => BATCHED.includes(method)))
    throw new InputError("The message has several calls of a kind that must travel alone.");
  let reception: Reception;
  try {
    reception = await receive(message.greeting);
  } catch (error) {
    return encodeMessage({ greeting: null, items: message.items.map(() => failed(error)) });
  }
  const items = await Promise.all(
    message.items.map((item) =>
      reception.failure && item.method !== "ping"
        ? failed(reception.failure)
        : run(reception.handlers, item).catch(failed),
    ),
  );
  const answer = encodeMessage({ greeting: reception.greet(), items });
  const [first] = message.items;
  // The calls of a quick read name their sender themselves.
  const from = message.greeting?.from ?? (first?.body as { from?: unknown } | undefined)?.from;
  if (typeof from === "number") counts?.meterOf(from)(first?.method, answer.length, bytes.length);
  if (!READS.includes(first?.method)) return answer;
  for (const blob of items[0].body?.blobs ?? []) readBuffers.free(blob);
  return readBuffers.add(answer);
}

async function run(handlers: Partial<Handlers>, { method, body }: Item): Promise<Item> {
  const handler = method && Object.hasOwn(handlers, method) ? handlers[method] : undefined;
  if (!handler) throw new RefusedError(`Only a member of its cluster may ask a host for ${method}.`);
  if (!CALL_SHAPES[method as Method](body)) throw new InputError(`The arguments of ${method} are malformed.`);
  return { body: (await handler(body as never)) as Item["body"] };
}

function failed(error: unknown): Item {
  if (!(error instanceof StoreError)) throw error;
  return { error: packError(error) };
}
