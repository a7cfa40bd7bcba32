import { createBucket, deleteBucket, emptySetting, headBucket } from './buckets.js';
import type { Call } from './call.js';
import { isCrc } from './checksums.js';
import { copyObject, copyPart } from './copy.js';
import { notImplemented, S3Error } from './errors.js';
import { listBuckets, listMultiparts, listObjects } from './listings.js';
import { abortMultipart, completeMultipart, createMultipart, listParts, putPart } from './multipart.js';
import { asHeaderValue, deleteObject, deleteObjects, getObject, getTagging, OVERRIDES, putObject } from './objects.js';
import type { RequestHeaders, Target } from './target.js';

type Serve = (call: Call) => Promise<void>;

const COPY_SOURCE = 'x-amz-copy-source';
const SCOPE = ['prefix', 'delimiter', 'encoding-type'];
const orCopy =
  (put: Serve, copy: Serve): Serve =>
  (call) =>
    (call.headers[COPY_SOURCE] === undefined ? put : copy)(call);

/** By method, resource and the parameter that selects it. Any parameter that is not listed names another operation. */
const ROUTES = new Map<string, [serve: Serve, ...parameters: string[]]>([
  ['GET service', [listBuckets, 'prefix', 'max-buckets', 'continuation-token', 'bucket-region']],
  ['PUT bucket', [createBucket]],
  ['HEAD bucket', [headBucket]],
  ['DELETE bucket', [deleteBucket]],
  ['GET bucket', [listObjects, ...SCOPE, 'max-keys', 'marker']],
  ['GET bucket?list-type', [listObjects, ...SCOPE, 'max-keys', 'start-after', 'continuation-token', 'fetch-owner']],
  ['GET bucket?location', [emptySetting('LocationConstraint')]],
  ['GET bucket?versioning', [emptySetting('VersioningConfiguration')]],
  ['GET bucket?uploads', [listMultiparts, ...SCOPE, 'max-uploads', 'key-marker', 'upload-id-marker']],
  ['POST bucket?delete', [deleteObjects]],
  ['PUT object', [orCopy(putObject, copyObject)]],
  ['GET object', [getObject, ...OVERRIDES]],
  ['HEAD object', [getObject, ...OVERRIDES]],
  ['DELETE object', [deleteObject]],
  ['GET object?tagging', [getTagging]],
  ['POST object?uploads', [createMultipart]],
  ['PUT object?uploadId', [orCopy(putPart, copyPart), 'partNumber']],
  ['GET object?uploadId', [listParts, 'max-parts', 'part-number-marker']],
  ['POST object?uploadId', [completeMultipart]],
  ['DELETE object?uploadId', [abortMultipart]],
]);

/** Ignoring one of these would do something other than what the client asked for. */
const UNSUPPORTED_HEADER =
  /^x-amz-((copy-source-)?server-side-encryption|object-lock|grant-|write-offset|rename-source|website-redirect|if-match-|mfa|tagging$)/;
/** Headers that are supported only with one of a few values. */
const FIXED_HEADERS = Object.entries<string[]>({
  'x-amz-acl': ['private', 'bucket-owner-full-control'],
  'x-amz-bucket-object-lock-enabled': ['false'],
});
/** Query parameters that belong to the signature, and stand for no header. */
const NO_HEADER = /^x-amz-(algorithm|credential|date|expires|signedheaders|signature)$/;
/** The SDKs put the CRC of no bytes into a URL that they sign without the body. */
const EMPTY_CRC = /^A+=+$/;
/** The older signatures, which only a node without keys lets pass. */
const IGNORED_PARAMETER = /^(x-id|x-amz-.*|AWSAccessKeyId|Expires|Signature)$/i;

/** A presigned URL has some of its headers in the query. */
export function headersOf(sent: RequestHeaders, query: URLSearchParams): RequestHeaders {
  if (query.size === 0) return sent;
  const hoisted = [...query].flatMap(([typed, value]) => {
    const name = typed.toLowerCase();
    return /^x-amz-[\w.-]+$/.test(name) && !NO_HEADER.test(name) && !(isCrc(name) && EMPTY_CRC.test(value))
      ? [[name, asHeaderValue(name, value)] as const]
      : [];
  });
  return hoisted.length > 0 ? { ...Object.fromEntries(hoisted), ...sent } : sent;
}

export function routeOf(method: string, { bucket, key, query }: Target, headers: RequestHeaders): Serve {
  const resource = `${method} ${key ? 'object' : bucket ? 'bucket' : 'service'}`;
  const names = [...query.keys()].filter((name) => !IGNORED_PARAMETER.test(name));
  const selector = names.find((name) => ROUTES.has(`${resource}?${name}`));
  const route = ROUTES.get(selector === undefined ? resource : `${resource}?${selector}`);
  const other = names.find((name) => name !== selector && !route?.includes(name));
  if (!route || other !== undefined)
    throw notImplemented(other === undefined ? resource : `${resource} with "${other}"`);
  const header =
    Object.keys(headers).find((name) => UNSUPPORTED_HEADER.test(name) && headers[name] !== '') ??
    FIXED_HEADERS.find(([name, values]) => headers[name] && !values.includes(headers[name].toLowerCase()))?.[0];
  if (header) throw notImplemented(`The header ${header}`);
  if ((headers['x-amz-storage-class'] || 'STANDARD') !== 'STANDARD')
    throw new S3Error('InvalidStorageClass', 'The only storage class is STANDARD.');
  return route[0];
}
