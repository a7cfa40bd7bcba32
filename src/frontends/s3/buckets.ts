import { isBucketName } from '../../config/keys-file.js';
import { MAX_ENTRIES } from '../../tablets/catalog.js';
import type { Call } from './call.js';
import { refusalOf, S3Error } from './errors.js';
import { parseXml, sendXml } from './xml.js';

export async function createBucket({ store, bucket, headers, body, response }: Call): Promise<void> {
  if (!isBucketName(bucket))
    throw new S3Error('InvalidBucketName', 'A bucket name is 3 to 63 lower-case letters, digits, dots and hyphens.');
  // The body can only name a region, and all regions are alike here.
  const configuration = await body.text();
  if (configuration.trim() !== '') parseXml(configuration, 'CreateBucketConfiguration');
  const pool = headers['x-pilebridge-pool'];
  const outcome = await store.createBucket(bucket, pool);
  if (outcome === 'no-such-pool') throw new S3Error('InvalidArgument', `The cluster has no pool "${pool ?? ''}".`);
  if (outcome === 'too-many') throw new S3Error('TooManyBuckets', `A cluster has at most ${MAX_ENTRIES} buckets.`);
  response.writeHead(200, { location: `/${bucket}`, 'content-length': 0 }).end();
}

export async function deleteBucket({ store, bucket, response }: Call): Promise<void> {
  if (!(await store.deleteBucket(bucket))) throw refusalOf('not-empty');
  response.writeHead(204).end();
}

async function requireBucket({ store, bucket }: Call): Promise<void> {
  await (await store.bucket(bucket)).get('', false);
}

export async function headBucket(call: Call): Promise<void> {
  await requireBucket(call);
  call.response.writeHead(200, { 'x-amz-bucket-region': 'us-east-1', 'content-length': 0 }).end();
}

/** For a setting that no bucket can have. */
export const emptySetting =
  (root: string) =>
  async (call: Call): Promise<void> => {
    await requireBucket(call);
    sendXml(call.response, 200, root, {});
  };
