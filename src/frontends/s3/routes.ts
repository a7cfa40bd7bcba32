import { getAcl, putAcl } from './acl.js';
import { createBucket, deleteBucket, getLocation, headBucket } from './bucket/buckets.js';
import { listBuckets, listMultiparts, listObjects, listVersions } from './bucket/listings.js';
import { bucketTags, cors, lifecycle, objectLock, versioning } from './bucket/settings.js';
import type { Call } from './call.js';
import { isCrc } from './checksums.js';
import { notImplemented, S3Error } from './errors.js';
import { getAttributes } from './object/attributes.js';
import { copyObject, copyPart } from './object/copy.js';
import { deleteObject, deleteObjects } from './object/deletes.js';
import {
  deleteTagging,
  getLegalHold,
  getRetention,
  getTagging,
  putLegalHold,
  putRetention,
  putTagging,
} from './object/labels.js';
import { abortMultipart, completeMultipart, createMultipart, listParts, putPart } from './object/multipart.js';
import { getObject, OVERRIDES, putObject } from './object/objects.js';
import { checkHeaders } from './supported.js';
import { asHeaderValue, type RequestHeaders, type Target } from './target.js';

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
  ['GET bucket?versions', [listVersions, ...SCOPE, 'max-keys', 'key-marker', 'version-id-marker']],
  ['GET bucket?location', [getLocation]],
  ['GET bucket?acl', [getAcl]],
  ['PUT bucket?acl', [putAcl]],
  ['GET bucket?versioning', [versioning.get]],
  ['PUT bucket?versioning', [versioning.put]],
  ['GET bucket?object-lock', [objectLock.get]],
  ['PUT bucket?object-lock', [objectLock.put]],
  ...Object.entries({ tagging: bucketTags, cors, lifecycle }).flatMap(
    ([name, { get, put, remove }]): [string, [Serve]][] => [
      [`GET bucket?${name}`, [get]],
      [`PUT bucket?${name}`, [put]],
      [`DELETE bucket?${name}`, [remove]],
    ],
  ),
  ['GET bucket?uploads', [listMultiparts, ...SCOPE, 'max-uploads', 'key-marker', 'upload-id-marker']],
  ['POST bucket?delete', [deleteObjects]],
  ['PUT object', [orCopy(putObject, copyObject)]],
  ['GET object', [getObject, 'versionId', 'partNumber', ...OVERRIDES]],
  ['HEAD object', [getObject, 'versionId', 'partNumber', ...OVERRIDES]],
  ['DELETE object', [deleteObject, 'versionId']],
  ['GET object?attributes', [getAttributes, 'versionId']],
  ['GET object?acl', [getAcl, 'versionId']],
  ['PUT object?acl', [putAcl, 'versionId']],
  ['GET object?tagging', [getTagging, 'versionId']],
  ['PUT object?tagging', [putTagging, 'versionId']],
  ['DELETE object?tagging', [deleteTagging, 'versionId']],
  ['GET object?retention', [getRetention, 'versionId']],
  ['PUT object?retention', [putRetention, 'versionId']],
  ['GET object?legal-hold', [getLegalHold, 'versionId']],
  ['PUT object?legal-hold', [putLegalHold, 'versionId']],
  ['POST object?uploads', [createMultipart]],
  ['PUT object?uploadId', [orCopy(putPart, copyPart), 'partNumber']],
  ['GET object?uploadId', [listParts, 'max-parts', 'part-number-marker']],
  ['POST object?uploadId', [completeMultipart]],
  ['DELETE object?uploadId', [abortMultipart]],
]);

const MAKE_OBJECTS = ['PUT object', 'POST object?uploads'];
/** Query parameters that belong to the signature, and stand for no header. */
const NO_HEADER = /^x-amz-(algorithm|credential|date|expires|signedheaders|signature)$/;
/** The SDKs put the CRC of no bytes into a URL that they sign without the body. */
const EMPTY_CRC = /^A+=+$/;
/** Signature V2 puts these into the query too. */
const V2_HEADER = /^content-(type|md5)$/;
const IGNORED_PARAMETER = /^(x-id|x-amz-.*|AWSAccessKeyId|Expires|Signature|content-type|content-md5)$/i;

/** A presigned URL has some of its headers in the query. */
export function headersOf(sent: RequestHeaders, query: URLSearchParams): RequestHeaders {
  if (query.size === 0) return sent;
  const hoisted = [...query].flatMap(([typed, value]) => {
    const name = typed.toLowerCase();
    const isHeader = /^x-amz-[\w.-]+$/.test(name) || V2_HEADER.test(name);
    return isHeader && !NO_HEADER.test(name) && !(isCrc(name) && EMPTY_CRC.test(value))
      ? [[name, asHeaderValue(name, value)] as const]
      : [];
  });
  return hoisted.length > 0 ? { ...Object.fromEntries(hoisted), ...sent } : sent;
}

/** Whether a request is a browser's upload. */
export const isForm = (method: string, { bucket, key, query }: Target, headers: RequestHeaders): boolean =>
  method === 'POST' &&
  bucket !== '' &&
  key === '' &&
  query.size === 0 &&
  /^multipart\/form-data/i.test(headers['content-type'] ?? '');

export function routeOf(method: string, { bucket, key, query }: Target, headers: RequestHeaders): Serve {
  const resource = `${method} ${key ? 'object' : bucket ? 'bucket' : 'service'}`;
  const names = [...query.keys()].filter((name) => !IGNORED_PARAMETER.test(name));
  const selector = names.find((name) => ROUTES.has(`${resource}?${name}`));
  const operation = selector === undefined ? resource : `${resource}?${selector}`;
  const route = ROUTES.get(operation);
  const other = names.find((name) => name !== selector && !route?.includes(name));
  if (!route || other !== undefined)
    throw notImplemented(other === undefined ? resource : `${resource} with "${other}"`);
  // A signature may not say which of two values comes first.
  if (new Set(names).size < names.length) throw new S3Error('InvalidArgument', 'A parameter is given twice.');
  checkHeaders(headers, MAKE_OBJECTS.includes(operation));
  return route[0];
}
