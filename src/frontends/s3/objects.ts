import { pipeline } from 'node:stream/promises';
import type { Headers } from '../../buckets/machine.js';
import { mapLimited } from '../../runtime/tasks.js';
import { formatBytes, KiB } from '../../runtime/units.js';
import type { Call } from './call.js';
import { isChecksum } from './checksums.js';
import { isUnmodified, quoted, rangeOf, writeCondition } from './conditions.js';
import { asS3Error, notImplemented, refusalOf, requireDone, S3Error } from './errors.js';
import { checkKey, type RequestHeaders, toStored } from './target.js';
import { childrenOf, malformedXml, parseXml, sendXml, textOf } from './xml.js';

const MAX_HEADER_BYTES = 8 * KiB;
const MAX_DELETES = 1000;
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

export function asHeaderValue(name: string, text: string): string {
  if (/\p{Cc}/u.test(text)) throw new S3Error('InvalidArgument', `${name} has a control character.`);
  return toStored(text);
}

export function sendStored({ response, body }: Call, etag: string): void {
  response.writeHead(200, ['etag', quoted(etag), 'content-length', '0', ...(body.checksum[0] ?? [])]).end();
}

export async function putObject(call: Call): Promise<void> {
  const [headers, condition] = [storedHeaders(call.headers), writeCondition(call.headers)];
  const bucket = await call.store.bucket(call.bucket);
  const { outcome, etag } = await bucket.put(call.key, await call.body.source(headers), condition);
  requireDone(outcome);
  sendStored(call, etag);
}

export async function getObject({ store, bucket, key, headers, query, response, lease }: Call): Promise<void> {
  const withBody = response.req.method === 'GET';
  const overrides = CONTENT_HEADERS.flatMap((name): Headers => {
    const value = query.get(`response-${name}`);
    return value === null ? [] : [[name, asHeaderValue(`response-${name}`, value)]];
  });
  const download = await (await store.bucket(bucket)).get(key, withBody);
  if (!download) throw refusalOf('no-such-key');
  const { info } = download;
  const validators = { etag: quoted(info.etag), 'last-modified': new Date(info.modifiedMs).toUTCString() };
  if (isUnmodified(headers, info)) {
    const caching = info.headers.filter(([name]) => name === 'cache-control' || name === 'expires');
    return void response.writeHead(304, { ...validators, ...Object.fromEntries(caching) }).end();
  }
  const range = rangeOf(headers, info);
  const [start, end] = range ?? [0, info.sizeBytes];
  const withChecksum = !range && headers['x-amz-checksum-mode'] === 'ENABLED';
  const chunksInFlight = withBody ? lease.transfer(info.sizeBytes) : 0;
  const status = range ? 206 : 200;
  const head = {
    'content-type': 'binary/octet-stream',
    ...Object.fromEntries([
      ...info.headers.filter(([name]) => isShown(name) || (withChecksum && isChecksum(name))),
      ...overrides,
    ]),
    ...validators,
    'accept-ranges': 'bytes',
    'content-length': end - start,
    ...(range && { 'content-range': `bytes ${start}-${end - 1}/${info.sizeBytes}` }),
  };
  const pieces = download.read(start, end, chunksInFlight);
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

/** No object can be given tags. Clients ask before they copy one. */
export async function getTagging({ store, bucket, key, response }: Call): Promise<void> {
  if (!(await (await store.bucket(bucket)).get(key, false))) throw refusalOf('no-such-key');
  sendXml(response, 200, 'Tagging', { TagSet: '' });
}

export async function deleteObject({ store, bucket, key, headers, response }: Call): Promise<void> {
  const condition = writeCondition(headers);
  requireDone(await (await store.bucket(bucket)).tablet.remove({ key, condition }));
  response.writeHead(204).end();
}

export async function deleteObjects({ store, bucket, body, response }: Call): Promise<void> {
  const { tablet } = await store.bucket(bucket);
  const request = parseXml(await body.text(), 'Delete');
  const objects = childrenOf(request, 'Object').map((object) => {
    const Key = textOf(object, 'Key');
    if (!Key) throw malformedXml('has an Object without a Key');
    if (
      (textOf(object, 'VersionId') ?? 'null') !== 'null' ||
      (textOf(object, 'Size') ?? textOf(object, 'LastModifiedTime'))
    )
      throw notImplemented('Deleting by version, size or time');
    return { Key, condition: writeCondition({ 'if-match': textOf(object, 'ETag') }) };
  });
  if (objects.length === 0 || objects.length > MAX_DELETES) throw malformedXml(`must have 1 to ${MAX_DELETES} objects`);
  const results = await mapLimited(objects, MAX_DELETES, async ({ Key, condition }) => {
    try {
      requireDone(await tablet.remove({ key: checkKey(toStored(Key)), condition }));
      return { Key };
    } catch (error) {
      const refusal = asS3Error(error);
      // Clients repeat a request that fails as a whole.
      if (!refusal || refusal.status >= 500 || refusal.code === 'NoSuchBucket') throw error;
      return { Key, Code: refusal.code, Message: refusal.message };
    }
  });
  sendXml(response, 200, 'DeleteResult', {
    Deleted: textOf(request, 'Quiet')?.trim() === 'true' ? [] : results.filter(({ Code }) => !Code),
    Error: results.filter(({ Code }) => Code),
  });
}
