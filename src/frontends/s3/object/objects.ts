import { pipeline } from 'node:stream/promises';
import type { Bucket, Stored } from '../../../buckets/client/bucket.js';
import type { Headers, Version } from '../../../buckets/objects.js';
import { formatBytes, KiB } from '../../../runtime/units.js';
import type { Call } from '../call.js';
import { checksumIn, checksumTypeOf, TYPE_HEADER } from '../checksums.js';
import { requireDone, S3Error } from '../errors.js';
import { asHeaderValue, type RequestHeaders, wholeNumber } from '../target.js';
import { sendEmpty } from '../xml.js';
import { objectParts } from './attributes.js';
import { isUnmodified, quoted, type Range, rangeOf, writeCondition } from './conditions.js';
import { labelHeaders, labelsIn } from './labels.js';
import { findObject, resultHeaders } from './versions.js';

export const MAX_PARTS = 10_000;
const MAX_HEADER_BYTES = 8 * KiB;
const CONTENT_HEADERS = [
  'content-type',
  'content-encoding',
  'content-language',
  'content-disposition',
  'cache-control',
  'expires',
];
export const OVERRIDES = CONTENT_HEADERS.map((name) => `response-${name}`);

const isShown = (name: string): boolean => name.startsWith('x-amz-meta-') || CONTENT_HEADERS.includes(name);
export const shownHeaders = (headers: Headers): Headers => headers.filter(([name]) => isShown(name));

export function storedHeaders(headers: RequestHeaders): Headers {
  const stored = Object.keys(headers)
    .filter(isShown)
    .flatMap((name): Headers => {
      const value = headers[name] ?? '';
      // The coding `aws-chunked` describes the request, not the object.
      const kept =
        name === 'content-encoding'
          ? value
              .split(',')
              .filter((coding) => coding.trim() !== 'aws-chunked')
              .join()
              .trim()
          : value;
      return kept !== '' || !CONTENT_HEADERS.includes(name) ? [[name, kept]] : [];
    });
  if (stored.flat().join('').length <= MAX_HEADER_BYTES) return stored;
  throw new S3Error('MetadataTooLarge', `An object's headers have at most ${formatBytes(MAX_HEADER_BYTES)}.`);
}

export function sendStored({ response, body }: Call, stored: Stored, isObject: boolean): void {
  requireDone(stored.outcome);
  const [checksum] = body.checksum;
  sendEmpty(response, 200, {
    etag: quoted(stored.etag),
    ...(checksum && { [checksum[0]]: checksum[1] }),
    ...(checksum && isObject && { [TYPE_HEADER]: 'FULL_OBJECT' }),
    ...resultHeaders(stored),
  });
}

export async function putObject(call: Call): Promise<void> {
  const [headers, condition, labels] = [storedHeaders(call.headers), writeCondition(call.headers), labelsIn(call)];
  const bucket = await call.store.bucket(call.bucket);
  sendStored(call, await bucket.put(call.key, await call.body.source(headers), condition, labels), true);
}

export function partNumberOf({ query }: Call): number {
  const number = wholeNumber(query, 'partNumber', 0);
  if (number >= 1 && number <= MAX_PARTS) return number;
  throw new S3Error('InvalidArgument', `partNumber must be from 1 to ${MAX_PARTS}.`, {
    ArgumentName: 'partNumber',
    ArgumentValue: number,
  });
}

/** The bytes that a request asks for, and the headers with their checksum if they have one. */
async function selectionOf(
  call: Call,
  bucket: Bucket,
  info: Version,
): Promise<[range: Range | null, checksum: Headers]> {
  if (!call.query.has('partNumber')) {
    const range = rangeOf(call.headers, info);
    return [range, range ? [] : info.headers];
  }
  const number = partNumberOf(call);
  if (call.headers['range'] !== undefined)
    throw new S3Error('InvalidRequest', 'Ask for a range or for a part, not both.');
  const [part] = await objectParts(bucket, call.key, info, number - 1, 1);
  if (part) return [[part.offset, part.offset + part.sizeBytes], part.headers];
  throw new S3Error('InvalidPartNumber', 'The object has no such part.', {
    PartNumberRequested: number,
    ActualPartCount: info.parts ?? 1,
  });
}

export async function getObject(call: Call): Promise<void> {
  const { headers, query, response, lease } = call;
  const withBody = response.req.method === 'GET';
  const overrides = CONTENT_HEADERS.flatMap((name): Headers => {
    const value = query.get(`response-${name}`);
    return value === null ? [] : [[name, asHeaderValue(`response-${name}`, value)]];
  });
  const download = await findObject(call, withBody);
  const { info } = download;
  const validators = {
    etag: quoted(info.etag),
    'last-modified': new Date(info.modifiedMs).toUTCString(),
    ...resultHeaders(download),
  };
  if (isUnmodified(headers, info)) {
    const caching = info.headers.filter(([name]) => name === 'cache-control' || name === 'expires');
    return void response.writeHead(304, { ...validators, ...Object.fromEntries(caching) }).end();
  }
  const [range, summed] = await selectionOf(call, download.bucket, info);
  const [start, end] = range ?? [0, info.sizeBytes];
  const checksum = headers['x-amz-checksum-mode'] === 'ENABLED' ? checksumIn(summed) : undefined;
  const chunksInFlight = withBody ? lease.transfer(info.sizeBytes) : 0;
  // No Content-Range can describe an empty part.
  const status = range && end > start ? 206 : 200;
  const head = {
    'content-type': 'binary/octet-stream',
    ...Object.fromEntries([...shownHeaders(info.headers), ...overrides]),
    ...(checksum && { [checksum[0]]: checksum[1], [TYPE_HEADER]: checksumTypeOf(info.headers) ?? 'COMPOSITE' }),
    ...(query.has('partNumber') && info.parts !== undefined && { 'x-amz-mp-parts-count': info.parts }),
    ...labelHeaders(info),
    ...validators,
    'accept-ranges': 'bytes',
    'content-length': end - start,
    ...(status === 206 && { 'content-range': `bytes ${start}-${end - 1}/${info.sizeBytes}` }),
  };
  const pieces = withBody && end > start ? download.read(start, end, chunksInFlight) : [];
  if (Array.isArray(pieces)) return void response.writeHead(status, head).end(pieces[0]);
  try {
    // Until the head is sent, a failure can still be told with its cause.
    const first = await pieces.next();
    response.writeHead(status, head).write(first.value ?? '');
    lease.watch(true);
    await pipeline(pieces, response);
  } finally {
    await pieces.return();
  }
}
