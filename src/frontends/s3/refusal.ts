import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ErrorCode, S3Error } from './errors.js';
import { fromStored, type Target } from './target.js';
import { sendXml } from './xml.js';

export const REQUEST_ID = 'x-amz-request-id';
export const HOST_ID = 'x-amz-id-2';

/** The fields that S3 gives these errors, as far as they come from the request. */
function fieldsOf(code: ErrorCode, { bucket, key, query }: Target, { method, headers }: IncomingMessage): object {
  if (code === 'NoSuchKey') return { Key: fromStored(key) };
  if (code === 'NoSuchVersion') return { Key: fromStored(key), VersionId: query.get('versionId') ?? undefined };
  if (code === 'NoSuchUpload' || code === 'InvalidPart') return { UploadId: query.get('uploadId') ?? undefined };
  if (code === 'MethodNotAllowed') return { Method: method };
  if (code === 'PreconditionFailed') return { Condition: headers['if-match'] ? 'If-Match' : 'If-None-Match' };
  return code.includes('Bucket') && bucket !== '' ? { BucketName: bucket } : {};
}

/** A character that XML 1.0 cannot carry would keep the client from reading even the code. */
const readable = (value: unknown): unknown =>
  typeof value === 'string' ? value.replace(/(?![\t\n\r\x7f-\x9f])[\p{Cc}\ufffe\uffff]/gu, '\ufffd') : value;

export function sendRefusal(response: ServerResponse, error: S3Error, target: Target | null): void {
  const { url = '' } = response.req;
  const fields = {
    Code: error.code,
    Message: error.message,
    ...(target && fieldsOf(error.code, target, response.req)),
    ...error.fields,
    Resource: url.split('?')[0],
    RequestId: response.getHeader(REQUEST_ID),
    HostId: response.getHeader(HOST_ID),
  };
  const content = Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, readable(value)]));
  sendXml(response, error.status, 'Error', content, error.headers);
}
