// A version's tags, retention and legal hold.
import type { BucketApi } from '../../../buckets/api.js';
import type { Labels, LockMode, Retention, Tags, Version } from '../../../buckets/objects.js';
import type { Call } from '../call.js';
import { refusalOf, requireDone, S3Error } from '../errors.js';
import { malformedXml, parseXml, requireOnly, sendEmpty, sendXml, textOf, timeOf } from '../xml.js';
import { tagElements, tagsIn, tagsInHeader } from './tags.js';
import { findObject, mayBypass, resultHeaders, versionOf } from './versions.js';

const [MODE, UNTIL, HOLD] = ['mode', 'retain-until-date', 'legal-hold'].map((name) => `x-amz-object-lock-${name}`) as [
  string,
  string,
  string,
];
/** As in S3. It also keeps a slip of the hand from locking a version for ever. */
export const MAX_RETENTION_YEARS = 100;

export const isLockMode = (text: string | undefined): text is LockMode =>
  text === 'GOVERNANCE' || text === 'COMPLIANCE';

function retentionOf(mode: string | undefined, until: string | undefined, nowMs: number): Retention | undefined {
  if (mode === undefined && until === undefined) return undefined;
  const untilMs = timeOf(until ?? '');
  if (!isLockMode(mode) || untilMs === null)
    throw new S3Error(
      'InvalidArgument',
      'A retention needs the mode GOVERNANCE or COMPLIANCE, and a date in ISO 8601.',
    );
  if (untilMs <= nowMs || untilMs > nowMs + MAX_RETENTION_YEARS * 366 * 86_400_000)
    throw new S3Error('InvalidArgument', `A retention must end in the future, within ${MAX_RETENTION_YEARS} years.`);
  return { mode, untilMs };
}

/** What a request's headers give a new object. `tags` stand in for the header. */
export function labelsIn(
  { headers, runtime, store }: Pick<Call, 'headers' | 'runtime' | 'store'>,
  tags?: Tags,
): Labels | undefined {
  const { [MODE]: mode, [UNTIL]: until, [HOLD]: hold, 'x-amz-tagging': tagging } = headers;
  if (hold && hold !== 'ON' && hold !== 'OFF') throw new S3Error('InvalidArgument', `${HOLD} must be ON or OFF.`);
  const [retention, all] = [
    retentionOf(mode || undefined, until || undefined, runtime.clock.wallMs()),
    tags ?? (tagging ? tagsInHeader(tagging) : []),
  ];
  if (!retention && !hold && all.length === 0) return undefined;
  store.requireLevel('A tag or a lock');
  return {
    ...(all.length > 0 && { tags: all }),
    ...(retention && { retention }),
    ...(hold && { held: hold === 'ON' }),
  };
}

export function labelHeaders({ tags, retention, held }: Version): Record<string, string> {
  return {
    ...(tags && { 'x-amz-tagging-count': String(tags.length) }),
    ...(retention && { [MODE]: retention.mode, [UNTIL]: new Date(retention.untilMs).toISOString() }),
    ...(held !== undefined && { [HOLD]: held ? 'ON' : 'OFF' }),
  };
}

async function relabel(call: Call, labels: Parameters<BucketApi['label']>[0]['labels'], status = 200): Promise<void> {
  const { store, bucket, key } = call;
  store.requireLevel('A tag or a lock');
  const result = await (
    await store.bucket(bucket)
  ).tablet.label({ key, version: versionOf(call), labels, bypass: mayBypass(call) });
  requireDone(result.outcome);
  sendEmpty(call.response, status, resultHeaders(result));
}

export async function getTagging(call: Call): Promise<void> {
  const { info, versionId } = await findObject(call, false);
  sendXml(
    call.response,
    200,
    'Tagging',
    { TagSet: { Tag: tagElements(info.tags ?? []) } },
    resultHeaders({ versionId }),
  );
}

export async function putTagging(call: Call): Promise<void> {
  await relabel(call, { tags: tagsIn(parseXml(await call.body.text(), 'Tagging'), 'object') });
}

export const deleteTagging = (call: Call): Promise<void> => relabel(call, { tags: [] }, 204);

async function sendLock(call: Call, root: string, contentOf: (version: Version) => object | undefined): Promise<void> {
  const { info, bucket } = await findObject(call, false);
  const content = contentOf(info);
  if (content) sendXml(call.response, 200, root, content);
  else if (!(await bucket.settings()).lock) throw refusalOf('no-lock');
  else throw new S3Error('NoSuchObjectLockConfiguration', `The version has no ${root}.`);
}

export const getRetention = (call: Call): Promise<void> =>
  sendLock(
    call,
    'Retention',
    ({ retention }) =>
      retention && { Mode: retention.mode, RetainUntilDate: new Date(retention.untilMs).toISOString() },
  );

export async function putRetention(call: Call): Promise<void> {
  const element = parseXml(await call.body.text(), 'Retention');
  requireOnly(element, 'Mode', 'RetainUntilDate');
  const [mode, until] = [textOf(element, 'Mode'), textOf(element, 'RetainUntilDate')];
  if (mode !== undefined && !isLockMode(mode)) throw malformedXml('has a Mode other than GOVERNANCE or COMPLIANCE');
  await relabel(call, { retention: retentionOf(mode, until, call.runtime.clock.wallMs()) ?? null });
}

export const getLegalHold = (call: Call): Promise<void> =>
  sendLock(call, 'LegalHold', ({ held }) => (held === undefined ? undefined : { Status: held ? 'ON' : 'OFF' }));

export async function putLegalHold(call: Call): Promise<void> {
  const status = textOf(parseXml(await call.body.text(), 'LegalHold'), 'Status');
  if (status !== 'ON' && status !== 'OFF') throw malformedXml('must have the Status ON or OFF');
  await relabel(call, { held: status === 'ON' });
}
