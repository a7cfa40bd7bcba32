import type { BucketMachine, ObjectInfo } from './bucket-machine.js';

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

/** Above every byte of a key. */
const PAST = '\u0100';

export function listObjects({ objects }: BucketMachine, { prefix, delimiter, after, limit }: ListRequest): Listing {
  const listing: Listing = { objects: [], prefixes: [], next: null };
  let last = after;
  let pair = after < prefix ? objects.getPairOrNextHigher(prefix) : objects.nextHigherPair(after);
  while (pair?.[0].startsWith(prefix) && limit > 0) {
    const [key, { sizeBytes, etag, modifiedMs }] = pair;
    const cut = delimiter === '' ? -1 : key.indexOf(delimiter, prefix.length);
    const common = cut < 0 ? null : key.slice(0, cut + delimiter.length);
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
