import type { Found, Result } from '../../../buckets/api.js';
import type { Bucket, Download } from '../../../buckets/client/bucket.js';
import { idOf, isVersionId } from '../../../buckets/entries.js';
import { NULL_VERSION } from '../../../buckets/objects.js';
import type { Call } from '../call.js';
import { refusalOf, S3Error } from '../errors.js';
import { uriEncode } from '../auth/signature.js';
import { fromStored, type Target } from '../target.js';

export function checkVersionId(id: string): string {
  if (isVersionId(id)) return id;
  throw new S3Error('InvalidArgument', 'Invalid version id specified.', {
    ArgumentName: 'versionId',
    ArgumentValue: id,
  });
}

/** A tablet of the first release would take any version for the null one. */
export function checkVersion({ store }: Pick<Call, 'store'>, id: string | null | undefined): string | undefined {
  if (id === null || id === undefined) return undefined;
  if (checkVersionId(id) !== NULL_VERSION) store.requireLevel('A version id');
  return id;
}

export const versionOf = (call: Call): string | undefined => checkVersion(call, call.query.get('versionId'));

export const mayBypass = ({ headers, rights }: Call): boolean =>
  rights.bypassGovernance && headers['x-amz-bypass-governance-retention']?.toLowerCase() === 'true';

export function resultHeaders({
  versionId,
  marker,
  expiry,
}: Pick<Result, 'versionId' | 'marker' | 'expiry'>): Record<string, string> {
  const date = expiry && new Date(expiry.atMs).toUTCString();
  return {
    ...(versionId !== undefined && { 'x-amz-version-id': versionId }),
    ...(marker && { 'x-amz-delete-marker': 'true' }),
    ...(expiry && { 'x-amz-expiration': `expiry-date="${date ?? ''}", rule-id="${uriEncode(expiry.rule)}"` }),
  };
}

function refusalFor({ marker }: Found, key: string, version: string | undefined): S3Error {
  const fields = { Key: fromStored(key), VersionId: version };
  if (!marker) return refusalOf(version === undefined ? 'no-such-key' : 'no-such-version').with(fields);
  const headers = resultHeaders({ versionId: idOf(marker), marker: true });
  if (version === undefined) return refusalOf('no-such-key').with(fields, headers);
  return refusalOf('marker').with(
    { ResourceType: 'DeleteMarker' },
    { ...headers, allow: 'DELETE', 'last-modified': new Date(marker.modifiedMs).toUTCString() },
  );
}

/** The version that a request names, by default its own. With `read` false, only its `info` is of use. */
export async function findObject(
  call: Call,
  read: boolean,
  target: Target = call,
): Promise<Download & { bucket: Bucket }> {
  const { key, query } = target;
  const [version, bucket] = [checkVersion(call, query.get('versionId')), await call.store.bucket(target.bucket)];
  const found = await bucket.tablet.find({ key, version, read });
  const download = bucket.downloadOf(key, found);
  if (download) return { ...download, bucket };
  throw refusalFor(found, key, version);
}
