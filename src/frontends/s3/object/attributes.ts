import type { ObjectPart } from '../../../buckets/api.js';
import type { Bucket } from '../../../buckets/client/bucket.js';
import type { Version } from '../../../buckets/objects.js';
import { pageSizeOf } from '../bucket/listings.js';
import type { Call } from '../call.js';
import { asElements, checksumTypeOf } from '../checksums.js';
import { refusalOf, S3Error } from '../errors.js';
import { wholeNumber } from '../target.js';
import { sendXml } from '../xml.js';
import { findObject, resultHeaders } from './versions.js';

const ATTRIBUTES = ['ETag', 'Checksum', 'ObjectParts', 'StorageClass', 'ObjectSize'];

/** An object that did not come in parts, or whose parts the first release has not kept, is its own one part. */
export async function objectParts(
  { tablet }: Bucket,
  key: string,
  info: Version,
  after: number,
  limit: number,
): Promise<ObjectPart[]> {
  const { list, parts, sizeBytes, headers } = info;
  if (list === undefined || parts === undefined)
    return after === 0 ? [{ number: 1, offset: 0, sizeBytes, headers }] : [];
  const found = await tablet.objectParts({ key, list, after, limit });
  if (found) return found;
  throw refusalOf('no-such-key');
}

export async function getAttributes(call: Call): Promise<void> {
  const { headers, key } = call;
  const wanted = (headers['x-amz-object-attributes'] ?? '').split(',').map((name) => name.trim());
  if (!wanted.every((name) => ATTRIBUTES.includes(name)))
    throw new S3Error('InvalidArgument', `x-amz-object-attributes must list some of ${ATTRIBUTES.join(', ')}.`);
  const numbers = { get: (name: string) => headers[name] ?? null };
  const [after, limit] = [wholeNumber(numbers, 'x-amz-part-number-marker', 0), pageSizeOf(numbers, 'x-amz-max-parts')];
  const { info, bucket, versionId } = await findObject(call, false);
  const [type, count] = [checksumTypeOf(info.headers), wanted.includes('ObjectParts') ? info.parts : undefined];
  const parts = count === undefined ? [] : await objectParts(bucket, key, info, after, limit);
  const all = {
    ETag: info.etag,
    Checksum: type && {
      ...asElements(info.headers.map(([name, value]) => [name, value.replace(/-\d+$/, '')])),
      ChecksumType: type,
    },
    ObjectParts: count && {
      PartsCount: count,
      PartNumberMarker: after,
      NextPartNumberMarker: after + parts.length,
      MaxParts: limit,
      IsTruncated: limit > 0 && after + parts.length < count,
      Part: parts.map((part) => ({ PartNumber: part.number, Size: part.sizeBytes, ...asElements(part.headers) })),
    },
    StorageClass: 'STANDARD',
    ObjectSize: info.sizeBytes,
  };
  sendXml(
    call.response,
    200,
    'GetObjectAttributesResponse',
    Object.fromEntries(Object.entries(all).filter(([name]) => wanted.includes(name))),
    {
      'last-modified': new Date(info.modifiedMs).toUTCString(),
      ...resultHeaders({ versionId }),
    },
  );
}
