import { MAX_MULTIPARTS, type Outcome } from '../../buckets/machine.js';
import { isFault } from '../../runtime/fault.js';

const STATUS = {
  AuthorizationHeaderMalformed: 400,
  AuthorizationQueryParametersError: 400,
  BadDigest: 400,
  EntityTooLarge: 400,
  EntityTooSmall: 400,
  IncompleteBody: 400,
  InvalidArgument: 400,
  InvalidBucketName: 400,
  InvalidDigest: 400,
  InvalidPart: 400,
  InvalidPartOrder: 400,
  InvalidRequest: 400,
  InvalidStorageClass: 400,
  InvalidURI: 400,
  KeyTooLongError: 400,
  MalformedTrailerError: 400,
  MalformedXML: 400,
  MaxMessageLengthExceeded: 400,
  MetadataTooLarge: 400,
  TooManyBuckets: 400,
  XAmzContentSHA256Mismatch: 400,
  AccessDenied: 403,
  InvalidAccessKeyId: 403,
  RequestTimeTooSkewed: 403,
  SignatureDoesNotMatch: 403,
  NoSuchBucket: 404,
  NoSuchKey: 404,
  NoSuchUpload: 404,
  BucketNotEmpty: 409,
  OperationAborted: 409,
  MissingContentLength: 411,
  PreconditionFailed: 412,
  InvalidRange: 416,
  InternalError: 500,
  NotImplemented: 501,
  ServiceUnavailable: 503,
  SlowDown: 503,
  InsufficientStorage: 507,
} as const;

export class S3Error extends Error {
  readonly status: number;

  constructor(
    readonly code: keyof typeof STATUS,
    message: string,
  ) {
    super(message);
    this.status = STATUS[code];
  }
}

export function notImplemented(what: string): S3Error {
  return new S3Error('NotImplemented', `${what} is not implemented.`);
}

const REFUSALS: Partial<Record<Outcome, [keyof typeof STATUS, string]>> = {
  'no-such-key': ['NoSuchKey', 'The key does not exist.'],
  unmet: ['PreconditionFailed', 'A condition of the request does not hold.'],
  'no-such-upload': [
    'NoSuchUpload',
    'The upload does not exist. It may have been completed or aborted, or have expired.',
  ],
  changed: ['OperationAborted', 'A part was sent while the upload was being completed. Try again.'],
  'too-many': ['InvalidRequest', `A bucket has at most ${MAX_MULTIPARTS} multipart uploads under way. Abort some.`],
  'not-empty': ['BucketNotEmpty', 'The bucket holds objects. Delete them first.'],
};

export const refusalOf = (outcome: Outcome): S3Error =>
  new S3Error(...(REFUSALS[outcome] ?? ['InternalError', outcome]));

export function requireDone(outcome: Outcome): void {
  if (outcome !== 'done') throw refusalOf(outcome);
}

/** Null for an error that nobody foresaw. */
export function asS3Error(error: unknown): S3Error | null {
  if (error instanceof S3Error) return error;
  if (!isFault(error)) return null;
  if (error.code === 'GONE') return new S3Error('NoSuchBucket', 'The bucket does not exist.');
  if (error.code === 'NO_SPACE')
    return new S3Error('InsufficientStorage', `Not stored: ${error.message}. Delete objects or add space.`);
  const code = isFault(error, 'TIMEOUT', 'STOPPED', 'UNREACHABLE') ? 'ServiceUnavailable' : 'InternalError';
  return new S3Error(code, `${error.message}. "pilebridge status" says what to do.`);
}
