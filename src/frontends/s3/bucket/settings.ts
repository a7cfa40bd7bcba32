import type { BucketSettings, DefaultRetention } from '../../../buckets/settings.js';
import { formatBytes, KiB } from '../../../runtime/units.js';
import type { Call } from '../call.js';
import { type ErrorCode, notImplemented, requireDone, S3Error } from '../errors.js';
import { isLockMode, MAX_RETENTION_YEARS } from '../object/labels.js';
import { tagElements, tagsIn } from '../object/tags.js';
import {
  childOf,
  type Element,
  malformedXml,
  numberOf,
  parseXml,
  requireOnly,
  sendEmpty,
  sendXml,
  textOf,
} from '../xml.js';
import { corsElements, corsIn } from './cors.js';
import { lifecycleElements, lifecycleIn } from './lifecycle.js';

/** Every bucket's settings stay in memory. */
const MAX_SETTING_BYTES = 256 * KiB;

type Serve = (call: Call) => Promise<void>;

interface Format<Value> {
  root: string;
  read(element: Element): Value;
  write(value: Value): object;
  /** Without this, a setting that was never made is shown as empty. */
  absent?: ErrorCode;
  status?: number;
}

export async function configure({ store, bucket }: Call, change: BucketSettings): Promise<void> {
  store.requireLevel("A bucket's setting");
  requireDone(await store.configure(bucket, change));
}

function setting<Name extends keyof BucketSettings>(
  name: Name,
  format: Format<NonNullable<BucketSettings[Name]>>,
): Record<'get' | 'put' | 'remove', Serve> {
  const { root, absent, status = 200 } = format;
  return {
    async get({ store, bucket, response }) {
      const value = (await (await store.bucket(bucket)).settings())[name];
      if (!value && absent) throw new S3Error(absent, `The bucket has no ${root}.`, { BucketName: bucket });
      sendXml(response, 200, root, value ? format.write(value) : {});
    },
    async put(call) {
      const value = format.read(parseXml(await call.body.text(), root));
      if (JSON.stringify(value).length > MAX_SETTING_BYTES)
        throw new S3Error('InvalidRequest', `A ${root} may hold about ${formatBytes(MAX_SETTING_BYTES)}.`);
      await configure(call, { [name]: value });
      sendEmpty(call.response, status);
    },
    async remove(call) {
      await configure(call, { [name]: null });
      sendEmpty(call.response, 204);
    },
  };
}

export function versioningIn(element: Element): 'Enabled' | 'Suspended' {
  requireOnly(element, 'Status', 'MfaDelete', 'MFADelete');
  if ((textOf(element, 'MfaDelete') ?? textOf(element, 'MFADelete') ?? 'Disabled') !== 'Disabled')
    throw notImplemented('MFA delete');
  const status = textOf(element, 'Status');
  if (status === 'Enabled' || status === 'Suspended') return status;
  throw malformedXml('must have the Status Enabled or Suspended');
}

export function lockIn(element: Element): { retention: DefaultRetention | null } {
  requireOnly(element, 'ObjectLockEnabled', 'Rule');
  if (textOf(element, 'ObjectLockEnabled') !== 'Enabled')
    throw malformedXml('must have ObjectLockEnabled set to Enabled');
  const rule = childOf(element, 'Rule');
  if (rule === undefined) return { retention: null };
  requireOnly(rule, 'DefaultRetention');
  const usual = childOf(rule, 'DefaultRetention') ?? '';
  requireOnly(usual, 'Mode', 'Days', 'Years');
  const [mode, days, years] = [textOf(usual, 'Mode'), numberOf(usual, 'Days'), numberOf(usual, 'Years')];
  const count = days ?? years;
  if (!isLockMode(mode) || count === undefined || (days !== undefined && years !== undefined))
    throw malformedXml('must have a DefaultRetention with a Mode, and either Days or Years');
  if (count < 1 || count > MAX_RETENTION_YEARS * (days === undefined ? 1 : 365))
    throw new S3Error('InvalidRetentionPeriod', `A default retention is from 1 day to ${MAX_RETENTION_YEARS} years.`);
  return { retention: { mode, count, unit: days === undefined ? 'Years' : 'Days' } };
}

export const versioning = setting('versioning', {
  root: 'VersioningConfiguration',
  read: versioningIn,
  write: (Status) => ({ Status }),
});

export const objectLock = setting('lock', {
  root: 'ObjectLockConfiguration',
  absent: 'ObjectLockConfigurationNotFoundError',
  read: lockIn,
  write: ({ retention }) => ({
    ObjectLockEnabled: 'Enabled',
    ...(retention && { Rule: { DefaultRetention: { Mode: retention.mode, [retention.unit]: retention.count } } }),
  }),
});

export const bucketTags = setting('tags', {
  root: 'Tagging',
  absent: 'NoSuchTagSet',
  status: 204,
  read: (element) => tagsIn(element, 'bucket'),
  write: (tags) => ({ TagSet: { Tag: tagElements(tags) } }),
});

export const cors = setting('cors', {
  root: 'CORSConfiguration',
  absent: 'NoSuchCORSConfiguration',
  read: corsIn,
  write: corsElements,
});

export const lifecycle = setting('lifecycle', {
  root: 'LifecycleConfiguration',
  absent: 'NoSuchLifecycleConfiguration',
  read: lifecycleIn,
  write: lifecycleElements,
});
