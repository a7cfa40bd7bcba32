// Reading the blob ids and the parts of a large object.
import { type BlobId, blobSize } from '../../disk/blob-id.js';
import { sum } from '../../runtime/tasks.js';
import type { BlobPage, ObjectPart } from '../api.js';
import { blobsName, decode, KIND, listIn, listStart, partName } from '../entries.js';
import type { Reading } from '../index/sources.js';
import { PAST, type View } from '../index/view.js';
import type { Manifest, ObjectInfo } from '../objects.js';

const PAGE_BLOBS = 1024;

/** A list that did not come in parts has one, and no manifest. */
export async function manifestOf(view: Pick<View, 'get'>, key: string, list: string): Promise<Manifest> {
  const value = await view.get(partName(key, list, 0));
  return value === undefined ? [[1, Infinity]] : decode<Manifest>(value);
}

/** The blobs from the one that covers `wanted` on. It ends early where entries are missing. */
export async function locate(
  view: View,
  key: string,
  list: string,
  wanted: number,
  reading?: Reading,
): Promise<BlobPage> {
  const start = listStart(KIND.blobs, key, list);
  const [cursor, page] = [view.scan(start, start + PAST, reading), { offset: wanted, blobs: [] as BlobId[] }];
  let [partOffset, reached] = [0, wanted];
  for (const [number, sizeBytes] of await manifestOf(view, key, list)) {
    if (reached < partOffset + sizeBytes) cursor.seek(blobsName(key, list, number, reached - partOffset + 1));
    while (reached < partOffset + sizeBytes) {
      if (page.blobs.length >= PAGE_BLOBS || !(await cursor.nextLive())) return page;
      const [blobs, found] = [decode<BlobId[]>(cursor.value), listIn(cursor.key)];
      const offset = partOffset + found.end - sum(blobs.map(blobSize));
      if (found.number !== number || offset > reached) return page;
      if (page.blobs.length === 0) page.offset = offset;
      page.blobs.push(...blobs);
      reached = partOffset + found.end;
    }
    partOffset += sizeBytes;
  }
  return page;
}

export async function partsOf(
  view: View,
  { key, list, after, limit }: { key: string; list: string; after: number; limit: number },
): Promise<ObjectPart[] | null> {
  const [manifest, parts] = [await manifestOf(view, key, list), [] as ObjectPart[]];
  let offset = sum(manifest.slice(0, after).map(([, sizeBytes]) => sizeBytes));
  if (manifest[0]?.[1] === Infinity) return null;
  for (const [number, sizeBytes] of manifest.slice(after, after + limit)) {
    const value = await view.get(partName(key, list, number));
    if (value === undefined) return null;
    parts.push({ number: after + parts.length + 1, offset, sizeBytes, headers: decode<ObjectInfo>(value).headers });
    offset += sizeBytes;
  }
  return parts;
}
