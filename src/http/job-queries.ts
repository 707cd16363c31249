/** The query parameters of the admin routes. One table checks them and describes them in /openapi.json. */
import { InputError } from "../../engine/errors.ts";
import type { Query } from "../web/request-target.ts";

type Schema = { description?: string } & (
  | { type: "integer"; minimum: number }
  | { type: "boolean" }
  | { type: "string"; pattern?: string; example?: string }
);

const count: Schema = { type: "integer", minimum: 0 };
const flag: Schema = { type: "boolean" };
const common = { group: count, rate: { type: "integer", minimum: 1, description: "Bytes per second." } as Schema };

export const JOB_QUERIES: Record<"merge" | "verify" | "recover" | "upgrade", Record<string, Schema>> = {
  merge: {
    ...common,
    force: flag,
    dry_run: flag,
    trust_clock: {
      type: "boolean",
      description: "A standalone host's clock is right although it has jumped, so drop what has expired by it.",
    },
    warm_after_ms: count,
    warm_code: { type: "string", example: "10+4" },
  },
  verify: common,
  upgrade: { dry_run: flag },
  recover: {
    ...common,
    chunk: count,
    from: { type: "string", pattern: "^https?://[^/?#@]+$" },
    dry_run: flag,
    accept_loss: flag,
    forget_disk: { type: "string" },
  },
};

export function jobRequestOf(kind: keyof typeof JOB_QUERIES, query: Query): object {
  const given = Object.entries(JOB_QUERIES[kind]).filter(([name]) => query.has(name));
  return Object.fromEntries(given.map(([name, schema]) => [name, parsed(name, schema, query.get(name) as string)]));
}

function parsed(name: string, schema: Schema, text: string): number | boolean | string {
  const check = (isRight: boolean, expected: string): void => {
    if (!isRight) throw new InputError(`The parameter ${name} is wrong (expected ${expected}). See /openapi.json.`);
  };
  if (schema.type === "boolean") {
    check(text === "true" || text === "false", "true or false");
    return text === "true";
  }
  if (schema.type === "integer") {
    const value = text.trim() === "" ? Number.NaN : Number(text);
    check(Number.isInteger(value) && value >= schema.minimum, `a whole number of at least ${schema.minimum}`);
    return value;
  }
  check(new RegExp(schema.pattern ?? "").test(text), `a text that matches ${schema.pattern}`);
  return text;
}
