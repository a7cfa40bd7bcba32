import type { Tags } from '../../../buckets/objects.js';
import { S3Error } from '../errors.js';
import { fromStored } from '../target.js';
import { childOf, childrenOf, type Element, isPrintable, malformedXml, requireOnly, textOf } from '../xml.js';

const MOST = { object: 10, bucket: 50 };
const [MAX_KEY_LENGTH, MAX_VALUE_LENGTH] = [128, 256];

export function checkTags(tags: Tags, of: keyof typeof MOST): Tags {
  const invalid = (why: string): S3Error => new S3Error('InvalidTag', `${why}.`);
  if (tags.length > MOST[of]) throw invalid(`There may be at most ${MOST[of]} tags`);
  if (new Set(tags.map(([key]) => key)).size < tags.length) throw invalid('Two tags have the same key');
  for (const [key, value] of tags) {
    if (key === '' || key.length > MAX_KEY_LENGTH || value.length > MAX_VALUE_LENGTH)
      throw invalid(`A tag's key has 1 to ${MAX_KEY_LENGTH} characters, and its value at most ${MAX_VALUE_LENGTH}`);
    if (!isPrintable(key + value)) throw invalid('A tag must be UTF-8 without control characters');
    if (/^aws:/i.test(key)) throw invalid('A key that begins with "aws:" is reserved');
  }
  return tags;
}

export function tagIn(element: Element): Tags[number] {
  requireOnly(element, 'Key', 'Value');
  const [key, value] = [textOf(element, 'Key'), textOf(element, 'Value')];
  if (key === undefined || value === undefined) throw malformedXml('has a Tag without its Key or Value');
  return [key, value];
}

export function tagsIn(tagging: Element, of: keyof typeof MOST): Tags {
  const set = childOf(tagging, 'TagSet');
  if (set === undefined) throw malformedXml('has no TagSet');
  requireOnly(set, 'Tag');
  return checkTags(childrenOf(set, 'Tag').map(tagIn), of);
}

/** Reads x-amz-tagging, which is written as a URL's query. */
export const tagsInHeader = (header: string): Tags => checkTags([...new URLSearchParams(fromStored(header))], 'object');

export const tagElements = (tags: Tags): object[] => tags.map(([Key, Value]) => ({ Key, Value }));
