/** Checks that a decoded value has the type that the code expects. Unknown fields pass, since a later release may add some. */

export type Shape = (value: unknown) => boolean;

export const flag: Shape = (value) => typeof value === "boolean";
export const bytes: Shape = (value) => value instanceof Uint8Array;
export const finite: Shape = Number.isFinite;
/** A duration or a rate, which may be infinite. */
export const amount: Shape = (value) => typeof value === "number" && value >= 0;
export const count = between(0, Number.MAX_SAFE_INTEGER);

/** A whole number, with both ends included. */
export function between(least: number, most: number): Shape {
  return (value) => Number.isInteger(value) && (value as number) >= least && (value as number) <= most;
}

export function text(mostCharacters: number, pattern?: RegExp): Shape {
  return (value) => typeof value === "string" && value.length <= mostCharacters && (pattern?.test(value) ?? true);
}

export function among(...values: unknown[]): Shape {
  return (value) => values.includes(value);
}

export function either(...shapes: Shape[]): Shape {
  return (value) => shapes.some((shape) => shape(value));
}

export function optional(shape: Shape): Shape {
  return (value) => value === undefined || shape(value);
}

export function nullable(shape: Shape): Shape {
  return (value) => value === null || shape(value);
}

export function listOf(shape: Shape, most = Number.POSITIVE_INFINITY): Shape {
  return (value) => Array.isArray(value) && value.length <= most && value.every(shape);
}

export function tuple(...shapes: Shape[]): Shape {
  return (value) =>
    Array.isArray(value) && value.length === shapes.length && shapes.every((shape, at) => shape(value[at]));
}

/** Checks an object's fields. If `Type` is given, the compiler makes sure that each of its fields has a shape. */
export function fields<Type = Record<string, unknown>>(shapes: NoInfer<Record<keyof Type, Shape>>): Shape {
  const entries: [string, Shape][] = Object.entries(shapes);
  return (value) =>
    typeof value === "object" &&
    value !== null &&
    !Array.isArray(value) &&
    entries.every(([name, shape]) => shape((value as Record<string, unknown>)[name]));
}
