import { hash } from 'node:crypto';
import type { Bucket } from '../../../buckets/client/bucket.js';
import type { Headers, MultipartName } from '../../../buckets/objects.js';
import type { BucketApi, Result } from '../../../buckets/api.js';
import { hex } from '../../../disk/blob-id.js';
import { sum } from '../../../runtime/tasks.js';
import { formatBytes, GiB, MiB } from '../../../runtime/units.js';
import type { Call } from '../call.js';
import {
  asElements,
  checksumIn,
  checksummerFor,
  checksumTypeOf,
  combineCrcs,
  headerOf,
  isChecksum,
  isCrc,
  TYPE_HEADER,
} from '../checksums.js';
import { quoted, unquoted, writeCondition } from './conditions.js';
import { refusalOf, requireDone, S3Error } from '../errors.js';
import { OWNER, pageSizeOf } from '../bucket/listings.js';
import { labelsIn } from './labels.js';
import { MAX_PARTS, partNumberOf, sendStored, shownHeaders, storedHeaders } from './objects.js';
import { uriEncode } from '../auth/signature.js';
import { fromStored, wholeNumber } from '../target.js';
import { childrenOf, type Element, malformedXml, parseXml, sendXml, textOf } from '../xml.js';
import { resultHeaders } from './versions.js';

export const ALGORITHM_HEADER = 'x-amz-checksum-algorithm';
/** Stored with the object, and never shown. */
const UPLOAD_HEADER = 'upload';
const LEAST_PART_BYTES = 5 * MiB;
const MAX_OBJECT_BYTES = 1024 * GiB;

type Multipart = NonNullable<Awaited<ReturnType<BucketApi['parts']>>>;

const nameOf = ({ key, query }: Call): MultipartName => ({ key, id: query.get('uploadId') ?? '' });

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

/** The header of the checksum that each part of an upload gets. */
export function usualChecksumOf({ headers }: Multipart): string | undefined {
  const algorithm = new Map(headers).get(ALGORITHM_HEADER);
  return algorithm && headerOf(algorithm);
}

async function checksumChoiceOf({ headers }: Call): Promise<Headers> {
  const [algorithm, typed] = [ALGORITHM_HEADER, TYPE_HEADER].map((name) => headers[name]?.toUpperCase() || undefined);
  if (algorithm === undefined) return typed === undefined ? [] : [[TYPE_HEADER, typed]];
  await checksummerFor(headerOf(algorithm));
  const types =
    algorithm === 'CRC64NVME'
      ? ['FULL_OBJECT']
      : isCrc(headerOf(algorithm))
        ? ['COMPOSITE', 'FULL_OBJECT']
        : ['COMPOSITE'];
  const type = types.find((one) => one === (typed ?? one));
  if (type === undefined)
    throw new S3Error('InvalidRequest', `The ${TYPE_HEADER} of ${algorithm} must be ${types.join(' or ')}.`);
  return [
    [ALGORITHM_HEADER, algorithm],
    [TYPE_HEADER, type],
  ];
}

export async function createMultipart(call: Call): Promise<void> {
  const { store, bucket, key, response, runtime } = call;
  const [checksum, labels] = [await checksumChoiceOf(call), labelsIn(call)];
  const [id, headers] = [
    hex(Math.floor(runtime.clock.wallMs()), 12) + runtime.random.id(),
    [...storedHeaders(call.headers), ...checksum],
  ];
  requireDone(await (await store.bucket(bucket)).tablet.begin({ key, id, headers, ...(labels && { labels }) }));
  const content = { Bucket: bucket, Key: fromStored(key), UploadId: id };
  sendXml(response, 200, 'InitiateMultipartUploadResult', content, Object.fromEntries(checksum));
}

export async function putPart(call: Call): Promise<void> {
  const number = partNumberOf(call);
  const { bucket, name, multipart } = await partsOf(call, 0, 0);
  sendStored(call, await bucket.putPart(name, number, await call.body.source([], usualChecksumOf(multipart))), false);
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
    ChecksumType: new Map(multipart.headers).get(TYPE_HEADER),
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
      throw new S3Error('InvalidPart', `Part ${number} was not uploaded, or has another ETag or checksum.`, {
        PartNumber: number,
        ETag: etag,
      });
    if (part.sizeBytes < LEAST_PART_BYTES && index < named.length - 1)
      throw new S3Error(
        'EntityTooSmall',
        `Part ${number} has less than ${formatBytes(LEAST_PART_BYTES)}, which only the last may.`,
        { PartNumber: number, ETag: etag, ProposedSize: part.sizeBytes, MinSizeAllowed: LEAST_PART_BYTES },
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
  const reply = (stored: Headers, result: Omit<Result, 'outcome'>): void =>
    sendXml(
      call.response,
      200,
      'CompleteMultipartUploadResult',
      {
        Location: call.bucketUrl + uriEncode(fromStored(key)),
        Bucket: call.bucket,
        Key: fromStored(key),
        ETag: quoted(etag),
        ...asElements(stored),
        ChecksumType: checksumTypeOf(stored),
      },
      resultHeaders(result),
    );

  // A client that missed the answer asks again.
  const repeat = async (): Promise<void> => {
    const made = await bucket.get(key, false);
    if (made?.info.etag !== etag || new Map(made.info.headers).get(UPLOAD_HEADER) !== name.id)
      throw refusalOf('no-such-upload');
    reply(made.info.headers, made);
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
  const result = await bucket.tablet.complete({ ...name, revision: multipart.revision, numbers, info, condition });
  if (result.outcome === 'no-such-upload') return repeat();
  requireDone(result.outcome);
  reply(checksum, result);
}
