import { TooLargeError } from "../../engine/errors.ts";
import { UploadClosedError } from "../blobs/large/uploads.ts";
import { problemOf } from "../http/problem.ts";

const STATUS = {
  AuthorizationHeaderMalformed: 400,
  AuthorizationQueryParametersError: 400,
  BadDigest: 400,
  BadRequest: 400,
  EntityTooLarge: 400,
  EntityTooSmall: 400,
  IncompleteBody: 400,
  InvalidArgument: 400,
  InvalidBucketName: 400,
  InvalidDigest: 400,
  InvalidPart: 400,
  InvalidPartOrder: 400,
  InvalidPolicyDocument: 400,
  InvalidRequest: 400,
  InvalidStorageClass: 400,
  InvalidURI: 400,
  KeyTooLongError: 400,
  MalformedPOSTRequest: 400,
  MalformedTrailerError: 400,
  MalformedXML: 400,
  MaxMessageLengthExceeded: 400,
  MetadataTooLarge: 400,
  XAmzContentSHA256Mismatch: 400,
  AccessDenied: 403,
  AccessForbidden: 403,
  InvalidAccessKeyId: 403,
  RequestTimeTooSkewed: 403,
  SignatureDoesNotMatch: 403,
  NoSuchBucket: 404,
  NoSuchCORSConfiguration: 404,
  NoSuchKey: 404,
  NoSuchLifecycleConfiguration: 404,
  NoSuchUpload: 404,
  MethodNotAllowed: 405,
  BucketAlreadyExists: 409,
  BucketNotEmpty: 409,
  MissingContentLength: 411,
  PreconditionFailed: 412,
  InvalidRange: 416,
  InternalError: 500,
  NotImplemented: 501,
  ServiceUnavailable: 503,
  InsufficientStorage: 507,
} as const;

export type ErrorCode = keyof typeof STATUS;

export class S3Error extends Error {
  readonly status: number;

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
    this.status = STATUS[code];
  }
}

const CODE_OF_STATUS: Record<number, ErrorCode> = {
  400: "InvalidArgument",
  412: "PreconditionFailed",
  503: "ServiceUnavailable",
  507: "InsufficientStorage",
};

export function s3ErrorOf(error: unknown): S3Error {
  if (error instanceof S3Error) return error;
  if (error instanceof UploadClosedError) return new S3Error("NoSuchUpload", error.message);
  if (error instanceof TooLargeError) return new S3Error("EntityTooLarge", error.message);
  const { status, message, headers } = problemOf(error);
  return new S3Error(CODE_OF_STATUS[status] ?? "InternalError", message, headers);
}

export function notImplemented(what: string): S3Error {
  return new S3Error("NotImplemented", `Hayloft does not offer ${what}. Nothing was changed.`);
}

export function accessDenied(): S3Error {
  return new S3Error("AccessDenied", "Access Denied. Sign the request with a key from the server's --s3-keys-file.");
}

export function noSuchKey(): S3Error {
  return new S3Error("NoSuchKey", "The specified key does not exist.");
}
