/**
 * The failures that callers are expected to handle. Absence is a return value, never an error, and anything that is
 * not a `StoreError` is a bug.
 */
export class StoreError extends Error {
  override readonly name: string = "StoreError";
}

/** Stored bytes fail their checks, or a file that must exist is gone. */
export class DamageError extends StoreError {
  override readonly name: string = "DamageError";
}

/** A warm blob lacks its key or too many shards. No repair of its group's own files would help. */
export class WarmLossError extends DamageError {
  override readonly name: string = "WarmLossError";
}

/** One member's data is being served without its cluster, and does not include the blob's group. */
export class NotHeldError extends DamageError {
  override readonly name: string = "NotHeldError";
}

/** The store is on a read-only mount. Trying again cannot help. */
export class ReadOnlyError extends StoreError {
  override readonly name: string = "ReadOnlyError";

  constructor() {
    super("The store is on a read-only mount, so it cannot be changed.");
  }
}

/** A merge has failed in its cooling step. It may succeed if it is run again without cooling. */
export class CoolingError extends StoreError {
  override readonly name: string = "CoolingError";
}

/** The operating system refused an operation. */
export class DiskError extends StoreError {
  override readonly name: string = "DiskError";

  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }

  get isFull(): boolean {
    return this.code === "ENOSPC" || this.code === "EDQUOT";
  }
}

/** The directory may not be used: it is in use, foreign, or of an unknown format. */
export class RefusedError extends StoreError {
  override readonly name: string = "RefusedError";
}

/** A temporary failure. The same call may succeed in a moment. */
export class BusyError extends StoreError {
  override readonly name: string = "BusyError";
}

/** Another host did not answer. */
export class UnreachableError extends BusyError {
  override readonly name: string = "UnreachableError";
}

/** The caller's input is malformed. */
export class InputError extends StoreError {
  override readonly name: string = "InputError";
}

/** The caller's input is past a size limit. */
export class TooLargeError extends InputError {
  override readonly name: string = "TooLargeError";
}

/** A write would take its bucket past its quota. Nothing of it has been stored. */
export class QuotaError extends StoreError {
  override readonly name: string = "QuotaError";
}

export class CancelledError extends StoreError {
  override readonly name: string = "CancelledError";
}

export function assert(condition: unknown, message: string): asserts condition {
  if (!condition) throw new Error(`Assertion failed: ${message}`);
}

export function isMissing(error: unknown): boolean {
  return error instanceof DiskError && error.code === "ENOENT";
}

export function isReadFault(error: unknown): boolean {
  return error instanceof DiskError && error.code === "EIO";
}

/** Runs `action`, and returns a `DamageError` instead of throwing it. */
export function catchDamage<T>(action: () => T): T | DamageError {
  try {
    return action();
  } catch (error) {
    if (error instanceof DamageError) return error;
    throw error;
  }
}

/** For `.catch`: turns damage into a value. */
export function keepDamage(error: unknown): DamageError {
  if (error instanceof DamageError) return error;
  throw error;
}

/** For `.catch` on a step whose failure loses nothing, such as tidying up after another failure. */
export function ignoreDiskError(error: unknown): undefined {
  if (!(error instanceof DiskError)) throw error;
}

/** For `.catch`: turns any `StoreError` into a value, except a cancellation. */
export function keepFailure(error: unknown): StoreError {
  if (error instanceof StoreError && !(error instanceof CancelledError)) return error;
  throw error;
}

/** An error as plain data, so that it can be passed between threads. */
export interface PackedError {
  name: string;
  message: string;
  code?: string;
}

export function packError(error: unknown): PackedError {
  if (error instanceof DiskError) return { name: error.name, message: error.message, code: error.code };
  if (error instanceof StoreError) return { name: error.name, message: error.message };
  return { name: "Error", message: error instanceof Error ? (error.stack ?? error.message) : String(error) };
}

const KINDS = {
  DamageError,
  RefusedError,
  BusyError,
  UnreachableError,
  InputError,
  TooLargeError,
  CancelledError,
  CoolingError,
  WarmLossError,
  NotHeldError,
  ReadOnlyError,
  QuotaError,
  StoreError,
};

export function unpackError({ name, message, code }: PackedError): Error {
  if (name === "DiskError") return new DiskError(code ?? "EIO", message);
  return Object.hasOwn(KINDS, name) ? new KINDS[name as keyof typeof KINDS](message) : new Error(message);
}
