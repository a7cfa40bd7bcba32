import type { IncomingMessage, ServerResponse } from 'node:http';
import { MAX_ENTRIES } from '../../tablets/catalog.js';
import type { Bucket, ObjectStore } from '../../tablets/object-store.js';
import { S3Error } from './errors.js';
import { allowOnly, fromStored, notImplemented, type Target, toStored } from './target.js';
import { sendXml } from './xml.js';

const MAX_KEYS = 1000;

export async function createBucket(
  store: ObjectStore,
  name: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  if (!/^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/.test(name) || name.includes('..')) {
    throw new S3Error('InvalidBucketName', 'A bucket name is 3 to 63 lower-case letters, digits, dots and hyphens.');
  }
  const pool = request.headers['x-pilebridge-pool']?.toString();
  const outcome = await store.createBucket(name, pool);
  if (outcome === 'no-such-pool') throw new S3Error('InvalidArgument', `The cluster has no pool "${pool ?? ''}".`);
  if (outcome === 'too-many') throw new S3Error('TooManyBuckets', `A cluster has at most ${MAX_ENTRIES} buckets.`);
  response.writeHead(200, { location: `/${name}`, 'content-length': 0 }).end();
}

export async function listBuckets(store: ObjectStore, response: ServerResponse): Promise<void> {
  const buckets = (await store.listBuckets()).map(({ name, createdMs }) => ({
    Name: name,
    CreationDate: new Date(createdMs).toISOString(),
  }));
  sendXml(response, 200, 'ListAllMyBucketsResult', { Owner: { ID: 'pilebridge' }, Buckets: { Bucket: buckets } });
}

export async function listObjects(bucket: Bucket, target: Target, response: ServerResponse): Promise<void> {
  allowOnly(
    target,
    'list-type',
    'prefix',
    'delimiter',
    'max-keys',
    'start-after',
    'continuation-token',
    'encoding-type',
    'fetch-owner',
  );
  const { query } = target;
  if (query.get('list-type') !== '2') throw notImplemented('Listing without list-type=2');
  const maxKeys = query.get('max-keys') ?? String(MAX_KEYS);
  if (!/^\d{1,10}$/.test(maxKeys)) throw new S3Error('InvalidArgument', 'max-keys must be a whole number.');
  const token = query.get('continuation-token') ?? '';
  if (Buffer.from(token, 'base64url').toString('base64url') !== token) {
    throw new S3Error('InvalidArgument', 'The continuation token is not one that a listing gave.');
  }
  const stored = (name: string): string => toStored(query.get(name) ?? '');
  const [prefix, delimiter, startAfter] = [stored('prefix'), stored('delimiter'), stored('start-after')];
  const after = token ? Buffer.from(token, 'base64url').toString('latin1') : startAfter;
  const limit = Math.min(MAX_KEYS, Number(maxKeys));
  const { objects, prefixes, next } = await bucket.list({ prefix, delimiter, after, limit });

  const encoded = query.get('encoding-type') === 'url';
  const shown = (key: string): string =>
    encoded ? encodeURIComponent(fromStored(key)).replaceAll('%2F', '/') : fromStored(key);
  sendXml(response, 200, 'ListBucketResult', {
    Name: target.bucket,
    Prefix: shown(prefix),
    ...(delimiter && { Delimiter: shown(delimiter) }),
    ...(startAfter && { StartAfter: shown(startAfter) }),
    ...(encoded && { EncodingType: 'url' }),
    ...(token && { ContinuationToken: token }),
    ...(next !== null && { NextContinuationToken: Buffer.from(next, 'latin1').toString('base64url') }),
    KeyCount: objects.length + prefixes.length,
    MaxKeys: limit,
    IsTruncated: next !== null,
    Contents: objects.map(({ key, modifiedMs, etag, sizeBytes }) => ({
      Key: shown(key),
      LastModified: new Date(modifiedMs).toISOString(),
      ETag: `"${etag}"`,
      Size: sizeBytes,
      StorageClass: 'STANDARD',
    })),
    CommonPrefixes: prefixes.map((common) => ({ Prefix: shown(common) })),
  });
}
