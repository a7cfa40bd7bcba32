import { maySee } from '../auth/access.js';
import type { Call } from '../call.js';
import { quoted } from '../object/conditions.js';
import { S3Error } from '../errors.js';
import { checkVersionId } from '../object/versions.js';
import { fromStored, toStored, wholeNumber } from '../target.js';
import { sendXml } from '../xml.js';

export const OWNER = { ID: 'pilebridge', DisplayName: 'pilebridge' };
const MAX_PAGE = 1000;

export const pageSizeOf = (query: Pick<URLSearchParams, 'get'>, name: string): number =>
  Math.min(MAX_PAGE, wholeNumber(query, name, MAX_PAGE));
const tokenOf = (after: string): string => Buffer.from(after, 'latin1').toString('base64url');

function afterToken(token: string): string {
  const after = Buffer.from(token, 'base64url').toString('latin1');
  if (tokenOf(after) === token) return after;
  throw new S3Error('InvalidArgument', 'The continuation token is not one that a listing gave.');
}

/** What all listings of keys take, and say back. */
function scopeOf(query: URLSearchParams): {
  prefix: string;
  delimiter: string;
  shown: (key: string) => string;
  echo: object;
} {
  const encoding = query.get('encoding-type');
  if (encoding !== null && encoding !== 'url') throw new S3Error('InvalidArgument', 'encoding-type must be url.');
  const shown = (key: string): string =>
    encoding ? encodeURIComponent(fromStored(key)).replaceAll('%2F', '/') : fromStored(key);
  const [prefix, delimiter] = [toStored(query.get('prefix') ?? ''), toStored(query.get('delimiter') ?? '')];
  const echo = {
    Prefix: shown(prefix),
    ...(delimiter && { Delimiter: shown(delimiter) }),
    ...(encoding && { EncodingType: encoding }),
  };
  return { prefix, delimiter, shown, echo };
}

export async function listBuckets({ store, query, rights, response }: Call): Promise<void> {
  const [prefix, after, limit] = [
    query.get('prefix'),
    afterToken(query.get('continuation-token') ?? ''),
    pageSizeOf(query, 'max-buckets'),
  ];
  const buckets = (await store.listBuckets()).filter(
    ({ name }) => maySee(rights, name) && name > after && name.startsWith(prefix ?? ''),
  );
  const last = buckets.length > limit ? buckets[limit - 1] : undefined;
  sendXml(response, 200, 'ListAllMyBucketsResult', {
    Owner: OWNER,
    Buckets: {
      Bucket: buckets
        .slice(0, limit)
        .map(({ name, createdMs }) => ({ Name: name, CreationDate: new Date(createdMs).toISOString() })),
    },
    ...(prefix !== null && { Prefix: prefix }),
    ...(last && { ContinuationToken: tokenOf(last.name) }),
  });
}

export async function listObjects({ store, bucket, query, response }: Call): Promise<void> {
  const isV2 = query.has('list-type');
  if (isV2 && query.get('list-type') !== '2') throw new S3Error('InvalidArgument', 'list-type must be 2.');
  const { prefix, delimiter, shown, echo } = scopeOf(query);
  const [start, limit] = [toStored(query.get(isV2 ? 'start-after' : 'marker') ?? ''), pageSizeOf(query, 'max-keys')];
  const token = query.get('continuation-token');
  const after = token ? afterToken(token) : start;
  const { objects, prefixes, next } = await (
    await store.bucket(bucket)
  ).tablet.list({ prefix, delimiter, after, limit });
  const paging = isV2
    ? {
        ...(start && { StartAfter: shown(start) }),
        ...(token !== null && { ContinuationToken: token }),
        ...(next !== null && { NextContinuationToken: tokenOf(next) }),
        KeyCount: objects.length + prefixes.length,
      }
    : { Marker: shown(start), ...(next !== null && { NextMarker: shown(next) }) };
  sendXml(response, 200, 'ListBucketResult', {
    Name: bucket,
    ...echo,
    ...paging,
    MaxKeys: limit,
    IsTruncated: next !== null,
    Contents: objects.map(({ key, modifiedMs, etag, sizeBytes }) => ({
      Key: shown(key),
      LastModified: new Date(modifiedMs).toISOString(),
      ETag: quoted(etag),
      Size: sizeBytes,
      ...((!isV2 || query.get('fetch-owner') === 'true') && { Owner: OWNER }),
      StorageClass: 'STANDARD',
    })),
    CommonPrefixes: prefixes.map((common) => ({ Prefix: shown(common) })),
  });
}

export async function listVersions({ store, bucket, query, response }: Call): Promise<void> {
  const { prefix, delimiter, shown, echo } = scopeOf(query);
  const [after, limit] = [toStored(query.get('key-marker') ?? ''), pageSizeOf(query, 'max-keys')];
  const marked = query.get('version-id-marker');
  const afterId = marked ? checkVersionId(marked) : '';
  if (afterId !== '' && after === '') throw new S3Error('InvalidArgument', 'A version-id-marker needs a key-marker.');
  const { versions, prefixes, next } = await (
    await store.bucket(bucket)
  ).tablet.versions({ prefix, delimiter, after, afterId, limit });
  const entries = versions.map(({ key, versionId, isLatest, modifiedMs, marker, etag, sizeBytes }) => {
    const content = {
      Key: shown(key),
      VersionId: versionId,
      IsLatest: isLatest,
      LastModified: new Date(modifiedMs).toISOString(),
      ...(!marker && { ETag: quoted(etag), Size: sizeBytes, StorageClass: 'STANDARD' }),
      Owner: OWNER,
    };
    return { [marker ? 'DeleteMarker' : 'Version']: content };
  });
  sendXml(response, 200, 'ListVersionsResult', [
    {
      Name: bucket,
      ...echo,
      KeyMarker: shown(after),
      VersionIdMarker: afterId,
      ...(next && { NextKeyMarker: shown(next.after), NextVersionIdMarker: next.afterId || undefined }),
      MaxKeys: limit,
      IsTruncated: next !== null,
    },
    ...entries,
    { CommonPrefixes: prefixes.map((common) => ({ Prefix: shown(common) })) },
  ]);
}

export async function listMultiparts({ store, bucket, query, response }: Call): Promise<void> {
  const { prefix, delimiter, shown, echo } = scopeOf(query);
  const [after, afterId, limit] = [
    toStored(query.get('key-marker') ?? ''),
    query.get('upload-id-marker') ?? '',
    pageSizeOf(query, 'max-uploads'),
  ];
  const { entries, truncated } = await (
    await store.bucket(bucket)
  ).tablet.multiparts({ prefix, delimiter, after, afterId, limit });
  sendXml(response, 200, 'ListMultipartUploadsResult', {
    Bucket: bucket,
    ...echo,
    KeyMarker: shown(after),
    UploadIdMarker: afterId,
    NextKeyMarker: shown(entries.at(-1)?.key ?? ''),
    NextUploadIdMarker: entries.at(-1)?.id ?? '',
    MaxUploads: limit,
    IsTruncated: truncated,
    Upload: entries
      .filter(({ id }) => id)
      .map(({ key, id, createdMs }) => ({
        Key: shown(key),
        UploadId: id,
        Initiator: OWNER,
        Owner: OWNER,
        StorageClass: 'STANDARD',
        Initiated: new Date(createdMs).toISOString(),
      })),
    CommonPrefixes: entries.filter(({ id }) => !id).map(({ key }) => ({ Prefix: shown(key) })),
  });
}
