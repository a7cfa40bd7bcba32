import type { BucketMachine, MultipartInfo, ObjectInfo } from './machine.js';

export interface ListRequest {
  prefix: string;
  delimiter: string;
  /** A key, or a common prefix of an earlier page. */
  after: string;
  limit: number;
}

export interface Listing {
  objects: (Omit<ObjectInfo, 'headers'> & { key: string })[];
  prefixes: string[];
  /** The `after` of the next page, if there is one. */
  next: string | null;
}

export interface MultipartListing {
  /** An entry without an id is a common prefix. */
  entries: (Pick<MultipartInfo, 'key' | 'createdMs'> & { id: string })[];
  truncated: boolean;
}

function commonPrefixOf(key: string, prefix: string, delimiter: string): string | null {
  const cut = delimiter === '' ? -1 : key.indexOf(delimiter, prefix.length);
  return cut < 0 ? null : key.slice(0, cut + delimiter.length);
}

/** Above every byte of a key. */
const PAST = '\u0100';

export function listObjects({ objects }: BucketMachine, { prefix, delimiter, after, limit }: ListRequest): Listing {
  const listing: Listing = { objects: [], prefixes: [], next: null };
  let last = after;
  let pair = after < prefix ? objects.getPairOrNextHigher(prefix) : objects.nextHigherPair(after);
  while (pair?.[0].startsWith(prefix) && limit > 0) {
    const [key, { sizeBytes, etag, modifiedMs }] = pair;
    const common = commonPrefixOf(key, prefix, delimiter);
    if (common === null || common > after) {
      if (listing.objects.length + listing.prefixes.length === limit) return { ...listing, next: last };
      if (common === null) listing.objects.push({ key, sizeBytes, etag, modifiedMs });
      else listing.prefixes.push(common);
      last = common ?? key;
    }
    pair = objects.nextHigherPair(common === null ? key : common + PAST);
  }
  return listing;
}

/** By key, and then by id, which rises with time. */
export function listMultiparts(
  { multiparts }: BucketMachine,
  { prefix, delimiter, after, afterId, limit }: ListRequest & { afterId: string },
): MultipartListing {
  const found = new Map<string, MultipartListing['entries'][number]>();
  for (const { key, id, createdMs } of multiparts.values()) {
    const common = commonPrefixOf(key, prefix, delimiter);
    const entry = common === null ? { key, id, createdMs } : { key: common, id: '', createdMs };
    if (key.startsWith(prefix) && (entry.key > after || (entry.key === after && afterId !== '' && entry.id > afterId)))
      found.set(`${entry.id} ${entry.key}`, entry);
  }
  const entries = [...found.values()].sort((left, right) =>
    (left.key === right.key ? left.id < right.id : left.key < right.key) ? -1 : 1,
  );
  return { entries: entries.slice(0, limit), truncated: limit > 0 && entries.length > limit };
}
