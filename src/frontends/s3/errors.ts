import { isFault } from '../../runtime/fault.js';

const STATUS = {
  BadDigest: 400,
  EntityTooLarge: 400,
  InvalidArgument: 400,
  InvalidBucketName: 400,
  InvalidURI: 400,
  KeyTooLongError: 400,
  MetadataTooLarge: 400,
  TooManyBuckets: 400,
  NoSuchBucket: 404,
  NoSuchKey: 404,
  InvalidRange: 416,
  InternalError: 500,
  NotImplemented: 501,
  ServiceUnavailable: 503,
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

/** Null for an error that nobody foresaw. */
export function asS3Error(error: unknown): S3Error | null {
  if (error instanceof S3Error) return error;
  if (!isFault(error)) return null;
  if (error.code === 'NO_SPACE')
    return new S3Error('InsufficientStorage', `Not stored: ${error.message}. Delete objects or add space.`);
  const code = isFault(error, 'TIMEOUT', 'STOPPED', 'UNREACHABLE') ? 'ServiceUnavailable' : 'InternalError';
  return new S3Error(code, `${error.message}. "pilebridge status" says what to do.`);
}
