import { isBucketName } from '../../../config/keys-file.js';
import { MAX_ENTRIES } from '../../../tablets/catalog.js';
import type { Call } from '../call.js';
import { notImplemented, refusalOf, S3Error } from '../errors.js';
import { childOf, parseXml, sendEmpty, sendXml } from '../xml.js';
import { configure } from './settings.js';

export async function createBucket(call: Call): Promise<void> {
  const { store, bucket, headers, body, response } = call;
  if (!isBucketName(bucket))
    throw new S3Error('InvalidBucketName', 'A bucket name is 3 to 63 lower-case letters, digits, dots and hyphens.');
  // The body can only name a region, and all regions are alike here.
  const configuration = await body.text();
  if (configuration.trim() !== '' && childOf(parseXml(configuration, 'CreateBucketConfiguration'), 'Tags'))
    throw notImplemented('Tagging a bucket as it is created');
  const lock = headers['x-amz-bucket-object-lock-enabled']?.toLowerCase() || 'false';
  if (lock !== 'true' && lock !== 'false')
    throw new S3Error('InvalidArgument', 'x-amz-bucket-object-lock-enabled must be true or false.');
  if (lock === 'true') store.requireLevel('Object lock');
  const pool = headers['x-pilebridge-pool'];
  const outcome = await store.createBucket(bucket, pool);
  if (outcome === 'no-such-pool') throw new S3Error('InvalidArgument', `The cluster has no pool "${pool ?? ''}".`);
  if (outcome === 'too-many') throw new S3Error('TooManyBuckets', `A cluster has at most ${MAX_ENTRIES} buckets.`);
  if (lock === 'true') await enableLock(call);
  sendEmpty(response, 200, { location: `/${bucket}` });
}

/** An attempt that was cut short has left an empty bucket. Any other is not changed for good by a mere creation. */
async function enableLock(call: Call): Promise<void> {
  const bucket = await call.store.bucket(call.bucket);
  if ((await bucket.settings()).lock) return;
  if ((await bucket.tablet.summary({})).versions)
    throw new S3Error(
      'BucketAlreadyOwnedByYou',
      'The bucket exists without object lock. PutObjectLockConfiguration enables that.',
    );
  await configure(call, { versioning: 'Enabled', lock: { retention: null } });
}

export async function deleteBucket({ store, bucket, response }: Call): Promise<void> {
  if (!(await store.deleteBucket(bucket))) throw refusalOf('not-empty');
  response.writeHead(204).end();
}

export async function requireBucket({ store, bucket }: Call): Promise<void> {
  await (await store.bucket(bucket)).confirm();
}

export async function headBucket(call: Call): Promise<void> {
  await requireBucket(call);
  sendEmpty(call.response, 200, { 'x-amz-bucket-region': 'us-east-1' });
}

export async function getLocation(call: Call): Promise<void> {
  await requireBucket(call);
  sendXml(call.response, 200, 'LocationConstraint', {});
}
