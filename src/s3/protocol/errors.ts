/** S3's error codes with their statuses, and the translation of Hayloft's own errors into them. */

import { QuotaError, TooLargeError } from "../../../engine/errors.ts";
import { MalformedPolicyError } from "../../access/policy/malformed.ts";
import { UploadClosedError } from "../../blobs/large/uploads.ts";
import { ClosedError } from "../../net/transport.ts";
import { ConditionFailed } from "../../web/conditions.ts";
import { problemOf } from "../../web/problem.ts";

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
  InvalidTag: 400,
  InvalidURI: 400,
  KeyTooLongError: 400,
  MalformedPolicy: 400,
  MalformedPOSTRequest: 400,
  MalformedTrailerError: 400,
  MalformedXML: 400,
  MaxMessageLengthExceeded: 400,
  MetadataTooLarge: 400,
  RequestHeaderSectionTooLarge: 400,
  XAmzContentSHA256Mismatch: 400,
  AccessDenied: 403,
  AccessForbidden: 403,
  InvalidAccessKeyId: 403,
  QuotaExceeded: 403,
  RequestTimeTooSkewed: 403,
  SignatureDoesNotMatch: 403,
  NoSuchBucket: 404,
  NoSuchBucketPolicy: 404,
  NoSuchCORSConfiguration: 404,
  NoSuchPublicAccessBlockConfiguration: 404,
  NoSuchTagSet: 404,
  NoSuchWebsiteConfiguration: 404,
  ObjectLockConfigurationNotFoundError: 404,
  OwnershipControlsNotFoundError: 404,
  ReplicationConfigurationNotFoundError: 404,
  ServerSideEncryptionConfigurationNotFoundError: 404,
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

type Details = Record<string, string | number | undefined>;

export class S3Error extends Error {
  readonly status: number;
  /** Further elements of the error's document. */
  details: Details = {};

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
    this.status = STATUS[code];
  }

  with(details: Details): this {
    this.details = details;
    return this;
  }
}

const CODE_OF_STATUS: Record<number, ErrorCode> = {
  400: "InvalidArgument",
  403: "AccessDenied",
  431: "RequestHeaderSectionTooLarge",
  503: "ServiceUnavailable",
  507: "InsufficientStorage",
};

export function s3ErrorOf(error: unknown): S3Error {
  if (error instanceof S3Error) return error;
  if (error instanceof UploadClosedError) return new S3Error("NoSuchUpload", error.message);
  if (error instanceof ConditionFailed) return conditionFailed(error.header, error.message);
  if (error instanceof MalformedPolicyError) return new S3Error("MalformedPolicy", error.message);
  if (error instanceof ClosedError) return new S3Error("IncompleteBody", error.message);
  if (error instanceof TooLargeError) return new S3Error("EntityTooLarge", error.message);
  if (error instanceof QuotaError) return new S3Error("QuotaExceeded", error.message);
  const { status, message, headers } = problemOf(error);
  if (status === 401) return accessDenied();
  return new S3Error(CODE_OF_STATUS[status] ?? "InternalError", message, headers);
}

/** The elements that S3 adds to an error of this kind, and that some clients read. */
export function detailsOf(
  { code, details }: S3Error,
  request?: { method: string; bucket: string; key: string; query: ReadonlyMap<string, string> },
): Details {
  if (!request || Object.keys(details).length > 0) return details;
  const { method, bucket, key, query } = request;
  if (code === "NoSuchKey") return { Key: key };
  if (code === "NoSuchUpload") return { UploadId: query.get("uploadId") };
  if (code === "MethodNotAllowed")
    return { Method: method, ResourceType: key ? "OBJECT" : bucket ? "BUCKET" : "SERVICE" };
  return /Bucket|Configuration|NotFoundError|TagSet/.test(code) ? { BucketName: bucket } : {};
}

export function conditionFailed(header: string, message = `The condition ${header} does not hold.`): S3Error {
  return new S3Error("PreconditionFailed", message).with({ Condition: header });
}

export function notImplemented(what: string): S3Error {
  return new S3Error("NotImplemented", `Hayloft does not offer ${what}. Nothing was changed.`);
}

export function accessDenied(): S3Error {
  return new S3Error("AccessDenied", "Access Denied. Sign the request with a key that is allowed to do this.");
}

export function noSuchKey(): S3Error {
  return new S3Error("NoSuchKey", "The specified key does not exist.");
}
