/**
 * Decides what the sender of an incoming message may call. A sender without a greeting gets only the calls that read, those of a quick read among them. A sender
 * with a greeting must be a member of this cluster at its known address, and the greeting is processed before any of its calls
 * run.
 */

import { BusyError, RefusedError, UnreachableError } from "../../engine/errors.ts";
import type { Joiner } from "./joiner.ts";
import type { Greeting } from "./membership/membership.ts";
import { answerMessage, type Reception } from "./wire/answer.ts";

/** Answers a message from another host. `url` is this host's own URL, for error messages. */
export function dispatch(joiner: Joiner, url: string, message: Buffer): Promise<Buffer> {
  return answerMessage(
    message,
    (greeting) =>
      greeting
        ? receive(joiner, url, greeting)
        : { handlers: { ...joiner.source, ...joiner.member?.quickHandlers }, greet: () => null },
    joiner.memberBytes,
  );
}

async function receive(joiner: Joiner, url: string, greeting: Greeting): Promise<Reception> {
  if (!joiner.member) await joiner.introduce();
  if (joiner.isStopping) throw new UnreachableError(`${url} is stopping.`);
  if (!joiner.member) {
    const Failure = joiner.isRefused ? RefusedError : UnreachableError;
    throw new Failure(`${url} has not joined the cluster. It says: ${joiner.whyNotJoined()}`);
  }
  const { membership, handlers } = joiner.member;
  if (greeting.cluster !== membership.map.id)
    throw new RefusedError(`${url} holds a foreign store: it belongs to a different cluster.`);
  joiner.addresses.check(membership, greeting);
  const saving = membership.hear(greeting);
  if (saving !== undefined) await saving;
  // The answer shows the sender that this host is behind, and its next message brings the map.
  const failure =
    greeting.epoch > membership.map.epoch ? new BusyError(`${url} has yet to learn of a new epoch.`) : undefined;
  return { handlers, failure, greet: () => membership.greet(greeting.from) };
}
