// The rules for a key's versions.
import type { BucketApi, NewInfo, Result, VersionName } from '../api.js';
import {
  currentName,
  decodeVersion,
  encodeVersion,
  garbageName,
  idOf,
  KIND,
  nameOf,
  olderName,
  pastKey,
} from '../entries.js';
import {
  checkCondition,
  type Condition,
  isLocked,
  type Labels,
  NULL_VERSION,
  type Outcome,
  type Retention,
  type Version,
} from '../objects.js';
import { type BucketSettings, expiryOf, retainedUntil } from '../settings.js';
import type { Draft } from './draft.js';

/** A version, and the name of its entry. */
export type Entry = [name: string, version: Version];

interface Getter {
  get(name: string): Promise<string | undefined>;
}

export const shownId = ({ versioning }: BucketSettings, version: Version): string | undefined =>
  versioning ? idOf(version) : undefined;

async function entryAt(index: Getter, name: string): Promise<Entry | undefined> {
  const value = await index.get(name);
  return value === undefined ? undefined : [name, decodeVersion(value)];
}

export async function findVersion(index: Getter, { key, version }: VersionName): Promise<Entry | undefined> {
  const current = await entryAt(index, currentName(key));
  if (!current || version === undefined || idOf(current[1]) === version) return current;
  const serial =
    version === NULL_VERSION ? Number((await index.get(nameOf(KIND.nullSerial, key))) ?? 0) : parseInt(version, 16);
  const older = await entryAt(index, olderName(key, serial));
  return older && idOf(older[1]) === version ? older : undefined;
}

/** The newest version beneath the current one. */
export async function nextOlder(draft: Draft, key: string, { serial = 0 }: Version): Promise<Entry | undefined> {
  if (serial === 0) return undefined;
  const [pair] = await draft.scan(olderName(key, serial - 1), pastKey(KIND.version, key), 1);
  return pair && [pair[0], decodeVersion(pair[1])];
}

/** Takes out an older version's entry, and leaves its blobs. */
async function unlink(draft: Draft, key: string, [name, { named }]: Entry): Promise<void> {
  draft.remove(name);
  if (named) return;
  await draft.get(nameOf(KIND.nullSerial, key));
  draft.remove(nameOf(KIND.nullSerial, key));
}

async function discard(draft: Draft, key: string, { blobs, list }: Version): Promise<void> {
  // Its spare parts may still be waiting.
  if (list !== undefined) await draft.get(garbageName(list));
  draft.discard({ key, blobs, list });
}

export type Content = NewInfo & Pick<Version, 'blobs' | 'list' | 'parts' | 'marker'>;

/** Makes way for a new current version. Returns the function that enters it, or a refusal. */
export async function makeWay(
  draft: Draft,
  key: string,
  condition: Condition,
  labels: Labels = {},
): Promise<Outcome | ((content: Content) => Result)> {
  const { settings, nowMs } = draft;
  const [, current] = (await entryAt(draft, currentName(key))) ?? [];
  const refusal = checkCondition(condition, current?.marker ? undefined : current);
  if (refusal) return refusal;
  if ((labels.retention ?? labels.held) !== undefined && !settings.lock) return 'no-lock';
  const named = settings.versioning === 'Enabled';
  const olderNull = !named && current?.named ? await findVersion(draft, { key, version: NULL_VERSION }) : undefined;
  const replaced = !named && !current?.named ? current : olderNull?.[1];
  if (replaced && isLocked(replaced, nowMs)) return 'locked';
  if (replaced) await discard(draft, key, replaced);
  if (olderNull) await unlink(draft, key, olderNull);
  if (current && current !== replaced) {
    const { serial = 0 } = current;
    draft.set(olderName(key, serial), encodeVersion({ ...current, replacedMs: nowMs }));
    if (!current.named && serial > 0) draft.set(nameOf(KIND.nullSerial, key), String(serial));
  }
  return (content) => {
    const version: Version = { modifiedMs: nowMs, ...content, ...labels };
    if (settings.versioning) version.serial = draft.serialAbove(current?.serial ?? 0);
    if (named) version.named = true;
    const usual = content.marker ? null : settings.lock?.retention;
    if (usual) version.retention ??= { mode: usual.mode, untilMs: retainedUntil(usual, nowMs) };
    draft.set(currentName(key), encodeVersion(version), version);
    const result: Result = { outcome: 'done', modifiedMs: nowMs };
    if (settings.versioning) result.versionId = idOf(version);
    if (content.marker) result.marker = true;
    else if (settings.lifecycle) result.expiry = expiryOf(settings, key, version);
    return result;
  };
}

/** Deletes a version for good. The next older one becomes current. */
export async function eraseEntry(draft: Draft, key: string, entry: Entry, bypass = false): Promise<Result> {
  const [name, version] = entry;
  if (isLocked(version, draft.nowMs, bypass)) return { outcome: 'locked' };
  await discard(draft, key, version);
  if (name !== currentName(key)) await unlink(draft, key, entry);
  else {
    const heir = await nextOlder(draft, key, version);
    if (heir) await unlink(draft, key, heir);
    if (heir) draft.set(name, encodeVersion({ ...heir[1], replacedMs: undefined }));
    else draft.remove(name);
  }
  return { outcome: 'done', versionId: shownId(draft.settings, version), marker: version.marker };
}

/** As S3's DeleteObject: under versioning, only a delete that names its version erases anything. */
export async function erase(draft: Draft, request: Parameters<BucketApi['erase']>[0]): Promise<Result> {
  const { key, version, condition, bypass } = request;
  if (version === undefined && draft.settings.versioning) {
    const enter = await makeWay(draft, key, condition);
    return typeof enter === 'string'
      ? { outcome: enter }
      : enter({ sizeBytes: 0, etag: '', headers: [], blobs: [], marker: true });
  }
  const entry = await findVersion(draft, request);
  const refusal = checkCondition(condition, entry?.[1]);
  if (refusal || !entry) return { outcome: refusal ?? 'done', versionId: version };
  return eraseEntry(draft, key, entry, bypass);
}

/** A retention may always be lengthened. Any other change needs what a deletion would. */
function mayRetain(before: Retention | undefined, after: Retention | null, nowMs: number, bypass: boolean): boolean {
  const lengthens = before?.mode === after?.mode && (after?.untilMs ?? 0) >= (before?.untilMs ?? 0);
  return lengthens || !isLocked({ retention: before }, nowMs, bypass);
}

export async function label(draft: Draft, request: Parameters<BucketApi['label']>[0]): Promise<Result> {
  const { tags, retention, held } = request.labels;
  if ((retention !== undefined || held !== undefined) && !draft.settings.lock) return { outcome: 'no-lock' };
  const entry = await findVersion(draft, request);
  if (!entry) return { outcome: request.version === undefined ? 'no-such-key' : 'no-such-version' };
  const [name, version] = entry;
  if (version.marker) return { outcome: request.version === undefined ? 'no-such-key' : 'marker' };
  if (retention !== undefined && !mayRetain(version.retention, retention, draft.nowMs, request.bypass))
    return { outcome: 'locked' };
  if (tags) version.tags = tags.length > 0 ? tags : undefined;
  if (retention !== undefined) version.retention = retention ?? undefined;
  if (held !== undefined) version.held = held;
  draft.set(name, encodeVersion(version));
  return { outcome: 'done', versionId: shownId(draft.settings, version) };
}
