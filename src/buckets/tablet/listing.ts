import type { Listing, ListRequest, MultipartListing, VersionListing } from '../api.js';
import {
  decode,
  decodeVersion,
  idOf,
  idOfSerial,
  isCurrent,
  keyIn,
  KIND,
  multipartName,
  nameOf,
  olderName,
  pastKey,
  startOf,
} from '../entries.js';
import { DELETED } from '../index/page.js';
import { LostPage } from '../index/pages.js';
import { PAST, type View } from '../index/view.js';
import { type Multipart, NULL_VERSION } from '../objects.js';
import { findVersion } from './versions.js';

/** A page ends early after so many entries, if most are deleted or delete markers. */
const MAX_STEPS = 100_000;
/** Ends the `after` of a page that ended early within a common prefix, which the next page must still look through. */
const WITHIN = Buffer.from('\u{10fffd}within').toString('latin1');

interface Walk {
  kind: typeof KIND.version | typeof KIND.multipart;
  request: ListRequest;
  /** The name to go on from, within the key `after`. */
  from?: string | undefined;
  /** Makes an entry's item, or gives null to leave it out. */
  itemOf: (key: string, name: string, value: string) => (() => void) | null;
  /** Whether only the first entry of each key counts. */
  onePerKey?: boolean;
  addPrefix: (prefix: string) => void;
}

function commonPrefixOf(key: string, prefix: string, delimiter: string): string | null {
  const cut = delimiter === '' ? -1 : key.indexOf(delimiter, prefix.length);
  return cut < 0 ? null : key.slice(0, cut + delimiter.length);
}

/** Adds one page of items. Returns null at the end, `full`, or the last key that it has passed if it ends early. */
async function walk(view: View, how: Walk): Promise<null | 'full' | { passed: string }> {
  const { kind, itemOf, request } = how;
  const { prefix, delimiter, limit } = request;
  const isWithin = delimiter !== '' && request.after.endsWith(WITHIN);
  const after = isWithin ? request.after.slice(0, -WITHIN.length) : request.after;
  const cursor = view.scan(startOf(kind, prefix), startOf(kind, prefix) + PAST);
  if (after !== '') cursor.seek(how.from ?? pastKey(kind, after));
  let [count, key, isUndecided] = [0, '', false];
  try {
    while (limit > 0 && (await cursor.next())) {
      const passed = key;
      key = keyIn(cursor.key);
      if (cursor.steps > MAX_STEPS && key !== passed) return { passed: isUndecided ? passed + WITHIN : passed };
      const common = commonPrefixOf(key, prefix, delimiter);
      const isListed = common !== null && common <= after && !isWithin;
      const add = isListed || cursor.value === DELETED ? null : itemOf(key, cursor.key, cursor.value);
      if (how.onePerKey && !isCurrent(cursor.key)) cursor.seek(pastKey(kind, key));
      if (add && count++ === limit) return 'full';
      if (add && common !== null) how.addPrefix(common);
      else add?.();
      isUndecided = common !== null && !add && !isListed;
      if (common !== null && !isUndecided) cursor.seek(startOf(kind, common) + PAST);
    }
  } catch (error) {
    // What comes before a lost page can be listed. The next page then fails.
    if (error instanceof LostPage && count > 0) return 'full';
    throw error;
  }
  return null;
}

export async function listObjects(view: View, request: ListRequest): Promise<Listing> {
  const listing: Listing = { objects: [], prefixes: [], next: null };
  let last = '';
  const end = await walk(view, {
    kind: KIND.version,
    request,
    onePerKey: true,
    addPrefix: (prefix) => void listing.prefixes.push((last = prefix)),
    itemOf(key, name, value) {
      if (!isCurrent(name)) return null;
      const { sizeBytes, etag, modifiedMs, marker } = decodeVersion(value);
      return marker ? null : () => void listing.objects.push({ key: (last = key), sizeBytes, etag, modifiedMs });
    },
  });
  return { ...listing, next: end === 'full' ? last : end && end.passed };
}

/** The next page begins after a serial, since the version that had it may be deleted by then. */
export async function listVersions(view: View, request: ListRequest & { afterId: string }): Promise<VersionListing> {
  const { after, afterId } = request;
  const listing: VersionListing = { versions: [], prefixes: [], next: null };
  const named = afterId === NULL_VERSION ? await findVersion(view, { key: after, version: afterId }) : undefined;
  const below = afterId === NULL_VERSION ? (named ? (named[1].serial ?? 0) : Infinity) : parseInt(afterId, 16);
  let last = { after: '', afterId: '' };
  const end = await walk(view, {
    kind: KIND.version,
    request,
    // A deletion may have made an older version the current one.
    from: afterId === '' ? undefined : await resumeAt(view, after, below),
    addPrefix(prefix) {
      listing.prefixes.push(prefix);
      last = { after: prefix, afterId: '' };
    },
    itemOf: (key, name, value) => () => {
      const version = decodeVersion(value);
      const { sizeBytes, etag, modifiedMs, marker = false, serial = 0 } = version;
      listing.versions.push({
        key,
        sizeBytes,
        etag,
        modifiedMs,
        marker,
        versionId: idOf(version),
        isLatest: isCurrent(name),
      });
      last = { after: key, afterId: idOfSerial(serial) };
    },
  });
  return { ...listing, next: end === 'full' ? last : end && { after: end.passed, afterId: '' } };
}

async function resumeAt(view: View, key: string, below: number): Promise<string> {
  const [, current] = (await findVersion(view, { key })) ?? [];
  return !current || (current.serial ?? 0) < below ? nameOf(KIND.version, key) : `${olderName(key, below)}\0`;
}

/** By key, and then by id, which rises with time. */
export async function listMultiparts(
  view: View,
  request: ListRequest & { afterId: string },
): Promise<MultipartListing> {
  const entries: MultipartListing['entries'] = [];
  for (let { after, afterId } = request; ; afterId = '') {
    const end = await walk(view, {
      kind: KIND.multipart,
      request: { ...request, after, limit: request.limit },
      from: afterId === '' ? undefined : `${multipartName(after, afterId)}\0`,
      addPrefix: (key) => void entries.push({ key, id: '', createdMs: 0 }),
      itemOf: (key, _, value) => () => {
        const { id, createdMs } = decode<Multipart>(value);
        entries.push({ key, id, createdMs });
      },
    });
    // Its clients go on from the last entry, so a page must have one.
    if (end === null || end === 'full' || entries.length > 0) return { entries, truncated: end !== null };
    after = end.passed;
  }
}
