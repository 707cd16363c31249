/** The pieces of which the descriptions of routes in /openapi.json are built. */

export type Schema = Record<string, unknown>;

export const text: Schema = { type: "string" };
export const integer: Schema = { type: "integer" };
export const binary: Schema = { type: "string", format: "binary" };

export function object(properties: Record<string, Schema>, optional: string[] = []): Schema {
  return { type: "object", properties, required: Object.keys(properties).filter((name) => !optional.includes(name)) };
}

export function array(items: Schema): Schema {
  return { type: "array", items };
}

export function answer(description: string, type?: string, schema?: Schema): object {
  return type ? { description, content: { [type]: { schema } } } : { description };
}

export function parameter(
  place: "path" | "query" | "header",
  name: string,
  description: string,
  schema = text,
): object {
  return { in: place, name, description, schema, required: place === "path" };
}

const problem = answer(
  "A problem, as in RFC 9457. `detail` names the cause and the remedy.",
  "application/problem+json",
  object({ type: text, title: text, status: integer, detail: text }),
);

export function route(operationId: string, summary: string, responses: object, rest: object = {}): object {
  return { operationId, summary, responses: { ...responses, default: problem }, ...rest };
}

export const boolean: Schema = { type: "boolean" };
export const oneOf = (...values: string[]): Schema => ({ type: "string", enum: values });
export const orNull = (schema: Schema): Schema => ({ ...schema, nullable: true });
export const noted = (schema: Schema, description: string): Schema => ({ ...schema, description });
