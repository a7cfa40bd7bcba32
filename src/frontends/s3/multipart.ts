import { hash } from 'node:crypto';
import type { Bucket } from '../../buckets/client.js';
import type { Headers } from '../../buckets/machine.js';
import type { BucketApi, MultipartName } from '../../buckets/tablet.js';
import { hex } from '../../disk/blob-id.js';
import { sum } from '../../runtime/tasks.js';
import { formatBytes, GiB, MiB } from '../../runtime/units.js';
import type { Call } from './call.js';
import { asElements, checksumIn, checksummerFor, combineCrcs, headerOf, isChecksum, isCrc } from './checksums.js';
import { quoted, unquoted, writeCondition } from './conditions.js';
import { refusalOf, requireDone, S3Error } from './errors.js';
import { OWNER, pageSizeOf } from './listings.js';
import { sendStored, shownHeaders, storedHeaders } from './objects.js';
import { uriEncode } from './signature.js';
import { fromStored, wholeNumber } from './target.js';
import { childrenOf, type Element, malformedXml, parseXml, sendXml, textOf } from './xml.js';

export const ALGORITHM_HEADER = 'x-amz-checksum-algorithm';
const TYPE_HEADER = 'x-amz-checksum-type';
/** Stored with the object, and never shown. */
const UPLOAD_HEADER = 'upload';
const MAX_PARTS = 10_000;
const LEAST_PART_BYTES = 5 * MiB;
const MAX_OBJECT_BYTES = 1024 * GiB;

type Multipart = NonNullable<Awaited<ReturnType<BucketApi['parts']>>>;

const nameOf = ({ key, query }: Call): MultipartName => ({ key, id: query.get('uploadId') ?? '' });

export function partNumberOf({ query }: Call): number {
  const number = wholeNumber(query, 'partNumber', 0);
  if (number >= 1 && number <= MAX_PARTS) return number;
  throw new S3Error('InvalidArgument', `partNumber must be from 1 to ${MAX_PARTS}.`);
}

export async function partsOf(
  call: Call,
  after: number,
  limit: number,
): Promise<{ bucket: Bucket; name: MultipartName; multipart: Multipart }> {
  const [bucket, name] = [await call.store.bucket(call.bucket), nameOf(call)];
  const multipart = await bucket.tablet.parts({ ...name, after, limit });
  if (!multipart) throw refusalOf('no-such-upload');
  return { bucket, name, multipart };
}

export async function createMultipart({ store, bucket, key, headers, response, runtime }: Call): Promise<void> {
  const checksum = [ALGORITHM_HEADER, TYPE_HEADER].flatMap((name): Headers =>
    headers[name] ? [[name, headers[name].toUpperCase()]] : [],
  );
  if (headers[ALGORITHM_HEADER]) await checksummerFor(headerOf(headers[ALGORITHM_HEADER]));
  const id = hex(Math.floor(runtime.clock.wallMs()), 12) + runtime.random.id();
  requireDone(
    await (await store.bucket(bucket)).tablet.begin({ key, id, headers: [...storedHeaders(headers), ...checksum] }),
  );
  for (const [name, value] of checksum) response.setHeader(name, value);
  sendXml(response, 200, 'InitiateMultipartUploadResult', { Bucket: bucket, Key: fromStored(key), UploadId: id });
}

export async function putPart(call: Call): Promise<void> {
  const number = partNumberOf(call);
  const { bucket, name } = await partsOf(call, 0, 0);
  const { outcome, etag } = await bucket.putPart(name, number, await call.body.source([]));
  requireDone(outcome);
  sendStored(call, etag);
}

export async function listParts(call: Call): Promise<void> {
  const [after, limit] = [wholeNumber(call.query, 'part-number-marker', 0), pageSizeOf(call.query, 'max-parts')];
  const { multipart } = await partsOf(call, after, limit + 1);
  const parts = multipart.parts.slice(0, limit);
  sendXml(call.response, 200, 'ListPartsResult', {
    Bucket: call.bucket,
    Key: fromStored(call.key),
    UploadId: multipart.id,
    Initiator: OWNER,
    Owner: OWNER,
    StorageClass: 'STANDARD',
    ChecksumAlgorithm: new Map(multipart.headers).get(ALGORITHM_HEADER),
    PartNumberMarker: after,
    NextPartNumberMarker: parts.at(-1)?.number ?? after,
    MaxParts: limit,
    IsTruncated: limit > 0 && multipart.parts.length > limit,
    Part: parts.map(({ number, modifiedMs, etag, sizeBytes, headers }) => ({
      PartNumber: number,
      LastModified: new Date(modifiedMs).toISOString(),
      ETag: quoted(etag),
      Size: sizeBytes,
      ...asElements(headers),
    })),
  });
}

export async function abortMultipart(call: Call): Promise<void> {
  requireDone(await (await call.store.bucket(call.bucket)).tablet.cancel(nameOf(call)));
  call.response.writeHead(204).end();
}

interface Named {
  number: number;
  etag: string;
  element: Element;
}

function partsNamedIn(text: string): Named[] {
  const named = childrenOf(parseXml(text, 'CompleteMultipartUpload'), 'Part').map((element) => {
    const [number = '', etag] = [textOf(element, 'PartNumber'), textOf(element, 'ETag')];
    if (!/^\d+$/.test(number.trim()) || etag === undefined)
      throw malformedXml('has a Part without its PartNumber or ETag');
    return { number: Number(number), etag: unquoted(etag), element };
  });
  if (named.length === 0) throw malformedXml('names no part');
  if (named.some(({ number }, index) => number <= (named[index - 1]?.number ?? -1)))
    throw new S3Error('InvalidPartOrder', 'The parts must be in rising order.');
  return named;
}

function chosenParts(named: Named[], multipart: Multipart): Multipart['parts'] {
  const stored = new Map(multipart.parts.map((part) => [part.number, part]));
  const parts = named.map(({ number, etag, element }, index) => {
    const part = stored.get(number);
    if (
      part?.etag !== etag ||
      Object.entries(asElements(part.headers)).some(([name, value]) => (textOf(element, name) ?? value) !== value)
    )
      throw new S3Error('InvalidPart', `Part ${number} was not uploaded, or has another ETag or checksum.`);
    if (part.sizeBytes < LEAST_PART_BYTES && index < named.length - 1)
      throw new S3Error(
        'EntityTooSmall',
        `Part ${number} has less than ${formatBytes(LEAST_PART_BYTES)}, which only the last may.`,
      );
    return part;
  });
  if (sum(parts.map(({ sizeBytes }) => sizeBytes)) <= MAX_OBJECT_BYTES) return parts;
  throw new S3Error('EntityTooLarge', `An object has at most ${formatBytes(MAX_OBJECT_BYTES)}.`);
}

/**
 * The object's checksum, if all parts have one of the same kind. It covers the whole object, or else the parts'
 * checksums.
 */
async function checksumOf(parts: Multipart['parts'], type: string | undefined): Promise<Headers> {
  const [name] = checksumIn(parts[0]?.headers ?? []) ?? [];
  if (name === undefined || parts.some(({ headers }) => checksumIn(headers)?.[0] !== name)) return [];
  const values = parts.map(({ headers, sizeBytes }) => ({
    value: Buffer.from(checksumIn(headers)?.[1] ?? '', 'base64'),
    sizeBytes,
  }));
  if (isCrc(name) && (type === 'FULL_OBJECT' || name === headerOf('crc64nvme')))
    return [[name, combineCrcs(name, values).toString('base64')]];
  const checksummer = await checksummerFor(name);
  for (const { value } of values) checksummer.update(value);
  return [[name, `${checksummer.digest().toString('base64')}-${parts.length}`]];
}

export async function completeMultipart(call: Call): Promise<void> {
  const { headers, key } = call;
  const [condition, bucket, name] = [writeCondition(headers), await call.store.bucket(call.bucket), nameOf(call)];
  const named = partsNamedIn(await call.body.text(false));
  const etag = `${hash('md5', Buffer.concat(named.map((part) => Buffer.from(part.etag, 'hex'))))}-${named.length}`;
  const reply = (stored: Headers): void =>
    sendXml(call.response, 200, 'CompleteMultipartUploadResult', {
      Location: `/${call.bucket}/${uriEncode(fromStored(key))}`,
      Bucket: call.bucket,
      Key: fromStored(key),
      ETag: quoted(etag),
      ...asElements(stored),
    });

  // A client that missed the answer asks again.
  const repeat = async (): Promise<void> => {
    const made = await bucket.get(key, false);
    if (made?.info.etag !== etag || new Map(made.info.headers).get(UPLOAD_HEADER) !== name.id)
      throw refusalOf('no-such-upload');
    reply(made.info.headers);
  };

  const multipart = await bucket.tablet.parts({ ...name, after: 0, limit: MAX_PARTS });
  if (!multipart) return repeat();
  const parts = chosenParts(named, multipart);
  const sizeBytes = sum(parts.map((part) => part.sizeBytes));
  if (Number(headers['x-amz-mp-object-size'] ?? sizeBytes) !== sizeBytes)
    throw new S3Error('InvalidRequest', `The parts have ${sizeBytes} bytes.`);
  const checksum = await checksumOf(parts, headers[TYPE_HEADER] ?? new Map(multipart.headers).get(TYPE_HEADER));
  const bare = (value = ''): string => value.replace(/-\d+$/, '');
  const wrong = Object.keys(headers).find(
    (header) => isChecksum(header) && bare(headers[header]) !== bare(new Map(checksum).get(header)),
  );
  if (wrong) throw new S3Error('BadDigest', `The checksums of the parts do not add up to ${wrong}.`);
  const info = {
    sizeBytes,
    etag,
    headers: [...shownHeaders(multipart.headers), ...checksum, [UPLOAD_HEADER, name.id]] satisfies Headers,
  };
  const numbers = parts.map(({ number }) => number);
  const { outcome } = await bucket.tablet.complete({ ...name, revision: multipart.revision, numbers, info, condition });
  if (outcome === 'no-such-upload') return repeat();
  requireDone(outcome);
  reply(checksum);
}
