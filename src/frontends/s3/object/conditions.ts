import type { Condition, ObjectInfo } from '../../../buckets/objects.js';
import { notImplemented, refusalOf, S3Error } from '../errors.js';
import type { RequestHeaders } from '../target.js';

export type Range = [start: number, end: number];

export const quoted = (etag: string): string => `"${etag}"`;
export const unquoted = (etag: string): string => etag.trim().replace(/^"(.*)"$/s, '$1');

function matches(list: string, etag: string, weakly: boolean): boolean {
  return list.split(',').some((item) => ['*', etag].includes(unquoted(weakly ? item.replace(/^\s*W\//, '') : item)));
}

/** Throws if a precondition fails, and returns whether the client's copy is current. The order is that of RFC 9110. */
export function isUnmodified(headers: RequestHeaders, { etag, modifiedMs }: ObjectInfo, prefix = ''): boolean {
  const [match, noneMatch] = [headers[`${prefix}if-match`], headers[`${prefix}if-none-match`]];
  const wholeMs = modifiedMs - (modifiedMs % 1000);
  // A date that cannot be read compares as false, and so is ignored.
  const dateOf = (name: string): number => Date.parse(headers[prefix + name] ?? '');
  if (match === undefined ? wholeMs > dateOf('if-unmodified-since') : !matches(match, etag, false))
    throw refusalOf('unmet').with({ Condition: prefix + (match === undefined ? 'If-Unmodified-Since' : 'If-Match') });
  return noneMatch === undefined ? wholeMs <= dateOf('if-modified-since') : matches(noneMatch, etag, true);
}

/** The condition of a write. The tablet checks it in the same step as the write. */
export function writeCondition(headers: RequestHeaders): Condition {
  const { 'if-match': match, 'if-none-match': noneMatch } = headers;
  if (headers['if-unmodified-since'] !== undefined) throw notImplemented('If-Unmodified-Since on a write');
  if (noneMatch === undefined)
    return match === undefined ? null : match.trim() === '*' ? 'present' : match.split(',').map(unquoted);
  if (noneMatch.trim() !== '*' || match !== undefined)
    throw notImplemented('On a write, any If-None-Match but a sole "*"');
  return 'absent';
}

/** As HTTP asks, a range that is malformed or has several parts means the whole object. */
export function rangeOf(headers: RequestHeaders, { sizeBytes, etag }: ObjectInfo): Range | null {
  // Two versions may share a second, so a date proves nothing.
  if ((headers['if-range'] ?? quoted(etag)) !== quoted(etag)) return null;
  const [, first, last] = /^bytes=(\d*)-(\d*)$/.exec(headers['range'] ?? '') ?? [];
  if ((!first && !last) || (first && last && Number(last) < Number(first))) return null;
  const start = first ? Number(first) : Math.max(0, sizeBytes - Number(last));
  if (start >= sizeBytes)
    throw new S3Error(
      'InvalidRange',
      `The object has ${sizeBytes} bytes.`,
      { RangeRequested: headers['range'], ActualObjectSize: sizeBytes },
      { 'content-range': `bytes */${sizeBytes}` },
    );
  return [start, first && last ? Math.min(sizeBytes, Number(last) + 1) : sizeBytes];
}
