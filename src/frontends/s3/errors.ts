import { MAX_MULTIPARTS, type Outcome } from '../../buckets/objects.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';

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
  InvalidRetentionPeriod: 400,
  InvalidStorageClass: 400,
  InvalidTag: 400,
  InvalidURI: 400,
  KeyTooLongError: 400,
  MalformedPOSTRequest: 400,
  MalformedTrailerError: 400,
  MalformedXML: 400,
  MaxMessageLengthExceeded: 400,
  MaxPostPreDataLengthExceeded: 400,
  MetadataTooLarge: 400,
  TooManyBuckets: 400,
  XAmzContentSHA256Mismatch: 400,
  AccessDenied: 403,
  AccessForbidden: 403,
  InvalidAccessKeyId: 403,
  QuotaExceeded: 403,
  RequestTimeTooSkewed: 403,
  SignatureDoesNotMatch: 403,
  NoSuchBucket: 404,
  NoSuchCORSConfiguration: 404,
  NoSuchKey: 404,
  NoSuchLifecycleConfiguration: 404,
  NoSuchObjectLockConfiguration: 404,
  NoSuchTagSet: 404,
  NoSuchUpload: 404,
  NoSuchVersion: 404,
  ObjectLockConfigurationNotFoundError: 404,
  MethodNotAllowed: 405,
  BucketAlreadyOwnedByYou: 409,
  BucketNotEmpty: 409,
  InvalidBucketState: 409,
  OperationAborted: 409,
  MissingContentLength: 411,
  PreconditionFailed: 412,
  InvalidPartNumber: 416,
  InvalidRange: 416,
  InternalError: 500,
  NotImplemented: 501,
  ServiceUnavailable: 503,
  SlowDown: 503,
  InsufficientStorage: 507,
} as const;

export type ErrorCode = keyof typeof STATUS;
type Fields = Record<string, string | number | undefined>;

export class S3Error extends Error {
  readonly status: number;

  constructor(
    readonly code: ErrorCode,
    message: string,
    /** More elements for the reply's XML. */
    readonly fields: Fields = {},
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
    this.status = STATUS[code];
  }

  with(fields: Fields, headers?: Record<string, string>): S3Error {
    return new S3Error(this.code, this.message, fields, headers);
  }
}

export function notImplemented(what: string): S3Error {
  return new S3Error('NotImplemented', `${what} is not implemented.`);
}

export const noSuchBucket = (): S3Error => new S3Error('NoSuchBucket', 'The bucket does not exist.');

const REFUSALS: Partial<Record<Outcome, [ErrorCode, string]>> = {
  'no-such-key': ['NoSuchKey', 'The key does not exist.'],
  'no-such-version': ['NoSuchVersion', 'The version does not exist.'],
  marker: ['MethodNotAllowed', 'The version is a delete marker, which can only be deleted.'],
  locked: [
    'AccessDenied',
    'The version is protected by object lock. A retention in governance mode yields to x-amz-bypass-governance-retention, from a key with that right.',
  ],
  'no-lock': ['InvalidRequest', 'The bucket has no object lock. Enable it first.'],
  'lock-needs-versioning': ['InvalidBucketState', 'Object lock needs versioning to be enabled, and to stay so.'],
  'over-quota': ['QuotaExceeded', "The bucket's quota is used up. Delete objects or old versions, or ask for more."],
  unmet: ['PreconditionFailed', 'A condition of the request does not hold.'],
  'no-such-upload': [
    'NoSuchUpload',
    'The upload does not exist. It may have been completed or aborted, or have expired.',
  ],
  changed: ['OperationAborted', 'A part was sent while the upload was being completed. Try again.'],
  'too-many': ['InvalidRequest', `A bucket has at most ${MAX_MULTIPARTS} multipart uploads under way. Abort some.`],
  'not-empty': ['BucketNotEmpty', 'The bucket holds objects, old versions or delete markers. Delete them first.'],
};

export const refusalOf = (outcome: Outcome): S3Error =>
  new S3Error(...(REFUSALS[outcome] ?? ['InternalError', outcome]));

export function requireDone(outcome: Outcome): void {
  if (outcome !== 'done') throw refusalOf(outcome);
}

/** Null for an error that nobody foresaw. */
export function asS3Error(error: unknown): S3Error | null {
  if (error instanceof S3Error) return error;
  // The cluster's format level is too low.
  if (error instanceof PilebridgeError) return new S3Error('NotImplemented', `${error.message} ${error.hint}`);
  if (!isFault(error)) return null;
  if (error.code === 'INVALID') return new S3Error('NotImplemented', `${error.message}. Finish the upgrade first.`);
  if (error.code === 'GONE') return noSuchBucket();
  if (error.code === 'NO_SPACE')
    return new S3Error('InsufficientStorage', `Not stored: ${error.message}. Delete objects or add space.`);
  const code = isFault(error, 'TIMEOUT', 'STOPPED', 'UNREACHABLE') ? 'ServiceUnavailable' : 'InternalError';
  return new S3Error(code, `${error.message}. "pilebridge status" says what to do.`);
}
