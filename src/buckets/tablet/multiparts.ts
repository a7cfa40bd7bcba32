// The rules for multipart uploads. A completed object takes over its upload's entries, so no blob id is copied.
import type { BlobId } from '../../disk/blob-id.js';
import type { BucketApi, Result } from '../api.js';
import { decode, encode, KIND, listIn, listStart, multipartName, partBlobsStart, partName } from '../entries.js';
import { PAST } from '../index/view.js';
import type { Manifest, Multipart, MultipartName, ObjectInfo } from '../objects.js';
import type { Decision, Draft } from './draft.js';
import type { Effects } from './effects.js';
import { makeWay } from './versions.js';

type Request<Call extends keyof BucketApi> = Parameters<BucketApi[Call]>[0];

const NO_SUCH_UPLOAD: Result = { outcome: 'no-such-upload' };

export async function multipartIn(
  index: Pick<Draft, 'get'>,
  { key, id }: MultipartName,
): Promise<Multipart | undefined> {
  const value = await index.get(multipartName(key, id));
  return value === undefined ? undefined : decode<Multipart>(value);
}

/** `before` is the entry of the part that this one replaces, whose blobs must have been dropped. */
export function withPart(
  effects: Effects,
  multipart: Multipart,
  number: number,
  before: string | undefined,
  { sizeBytes, etag, modifiedMs, headers }: ObjectInfo,
  blobs: BlobId[],
): void {
  const { key, id } = multipart;
  const next: Multipart = {
    ...multipart,
    count: multipart.count + (before === undefined ? 1 : 0),
    sizeBytes: multipart.sizeBytes + sizeBytes - (before === undefined ? 0 : decode<ObjectInfo>(before).sizeBytes),
    lastPartMs: Math.max(multipart.lastPartMs, modifiedMs),
  };
  effects.set(multipartName(key, id), encode(next));
  effects.set(partName(key, id, number), encode({ sizeBytes, etag, modifiedMs, headers } satisfies ObjectInfo));
  effects.setBlobs(key, id, number, blobs);
}

export async function begin(draft: Draft, { key, id, headers, labels }: Request<'begin'>): Promise<Result> {
  if ((labels?.retention ?? labels?.held) !== undefined && !draft.settings.lock) return { outcome: 'no-lock' };
  const multipart = {
    key,
    id,
    headers,
    labels,
    createdMs: draft.nowMs,
    revision: 0,
    count: 0,
    sizeBytes: 0,
    lastPartMs: 0,
  };
  if (!(await multipartIn(draft, multipart))) draft.set(multipartName(key, id), encode(multipart satisfies Multipart));
  return { outcome: 'done' };
}

export async function putPart(draft: Draft, request: Request<'putPart'>): Promise<Decision> {
  const { key, id, number, info } = request;
  const multipart = await multipartIn(draft, request);
  if (!multipart) return NO_SUCH_UPLOAD;
  const [before, start] = [await draft.get(partName(key, id, number)), partBlobsStart(key, id, number)];
  for (const [name, value] of before === undefined ? [] : await draft.scan(start, start + PAST, Infinity)) {
    draft.remove(name);
    draft.drops.push(...decode<BlobId[]>(value));
  }
  return (blobs) => {
    const revised = { ...multipart, revision: multipart.revision + 1 };
    withPart(draft, revised, number, before, { ...info, modifiedMs: draft.nowMs }, blobs);
    return { outcome: 'done', modifiedMs: draft.nowMs };
  };
}

export async function complete(draft: Draft, request: Request<'complete'>): Promise<Result> {
  const { key, id, revision, numbers, info, condition } = request;
  const multipart = await multipartIn(draft, request);
  if (multipart?.revision !== revision) return multipart ? { outcome: 'changed' } : NO_SUCH_UPLOAD;
  const [start, chosen] = [listStart(KIND.part, key, id), new Set(numbers)];
  const manifest: Manifest = (await draft.scan(start, start + PAST, Infinity))
    .map(([name, value]): Manifest[number] => [listIn(name).number, decode<ObjectInfo>(value).sizeBytes])
    .filter(([number]) => chosen.has(number));
  if (manifest.length !== numbers.length) return { outcome: 'changed' };
  const enter = await makeWay(draft, key, condition, multipart.labels);
  if (typeof enter === 'string') return { outcome: enter };
  draft.remove(multipartName(key, id));
  draft.set(partName(key, id, 0), encode(manifest));
  if (manifest.length < multipart.count) draft.discard({ key, blobs: [], list: id, spare: true });
  return enter({ ...info, blobs: [], list: id, parts: manifest.length });
}

/** Aborts an upload, if it passes the test. */
export async function cancel(
  draft: Draft,
  name: MultipartName,
  test: (multipart: Multipart) => boolean = () => true,
): Promise<Result> {
  const multipart = await multipartIn(draft, name);
  if (!multipart || !test(multipart)) return NO_SUCH_UPLOAD;
  draft.remove(multipartName(name.key, name.id));
  if (multipart.count > 0) draft.discard({ key: name.key, blobs: [], list: name.id });
  return { outcome: 'done' };
}
