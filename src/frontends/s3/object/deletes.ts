import type { Result } from '../../../buckets/api.js';
import type { Bucket } from '../../../buckets/client/bucket.js';
import { type Condition, NULL_VERSION } from '../../../buckets/objects.js';
import { isFault } from '../../../runtime/fault.js';
import { mapLimited } from '../../../runtime/tasks.js';
import type { Call } from '../call.js';
import { asS3Error, notImplemented, requireDone } from '../errors.js';
import { checkKey, toStored } from '../target.js';
import { childrenOf, malformedXml, parseXml, sendEmpty, sendXml, textOf } from '../xml.js';
import { writeCondition } from './conditions.js';
import { checkVersion, mayBypass, resultHeaders, versionOf } from './versions.js';

const MAX_DELETES = 1000;

async function erase(
  call: Call,
  { tablet }: Bucket,
  key: string,
  version: string | undefined,
  condition: Condition,
): Promise<Result> {
  const result = await tablet
    .erase({ key, version, condition, bypass: mayBypass(call) })
    .catch(async (error: unknown) => {
      // A tablet of the first release has only the null version.
      if (!isFault(error, 'INVALID') || (version ?? NULL_VERSION) !== NULL_VERSION) throw error;
      return { outcome: await tablet.remove({ key, condition }) };
    });
  requireDone(result.outcome);
  return result;
}

export async function deleteObject(call: Call): Promise<void> {
  const [version, condition] = [versionOf(call), writeCondition(call.headers)];
  const result = await erase(call, await call.store.bucket(call.bucket), call.key, version, condition);
  sendEmpty(call.response, 204, resultHeaders(result));
}

export async function deleteObjects(call: Call): Promise<void> {
  const bucket = await call.store.bucket(call.bucket);
  const request = parseXml(await call.body.text(), 'Delete');
  const objects = childrenOf(request, 'Object').map((object) => {
    const Key = textOf(object, 'Key');
    if (!Key) throw malformedXml('has an Object without a Key');
    if (textOf(object, 'Size') ?? textOf(object, 'LastModifiedTime')) throw notImplemented('Deleting by size or time');
    return {
      Key,
      VersionId: textOf(object, 'VersionId'),
      condition: writeCondition({ 'if-match': textOf(object, 'ETag') }),
    };
  });
  if (objects.length === 0 || objects.length > MAX_DELETES) throw malformedXml(`must have 1 to ${MAX_DELETES} objects`);
  const results = await mapLimited(objects, MAX_DELETES, async ({ condition, ...named }) => {
    try {
      const [key, version] = [checkKey(toStored(named.Key)), checkVersion(call, named.VersionId)];
      const { marker, versionId } = await erase(call, bucket, key, version, condition);
      return { ...named, ...(marker && { DeleteMarker: true, DeleteMarkerVersionId: versionId }) };
    } catch (error) {
      const refusal = asS3Error(error);
      // Clients repeat a request that fails as a whole. That does not help a key whose page of the index is lost.
      if (!refusal || (refusal.status >= 500 && !isFault(error, 'CORRUPT')) || refusal.code === 'NoSuchBucket')
        throw error;
      return { ...named, Code: refusal.code, Message: refusal.message };
    }
  });
  sendXml(call.response, 200, 'DeleteResult', {
    Deleted: textOf(request, 'Quiet')?.trim() === 'true' ? [] : results.filter((result) => !('Code' in result)),
    Error: results.filter((result) => 'Code' in result),
  });
}
