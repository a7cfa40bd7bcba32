import { hash } from 'node:crypto';
import type { LifecycleRule } from '../../../buckets/settings.js';
import { notImplemented, S3Error } from '../errors.js';
import { checkTags, tagElements, tagIn } from '../object/tags.js';
import { checkKey, fromStored, toStored } from '../target.js';
import {
  childOf,
  childrenOf,
  type Element,
  isPrintable,
  malformedXml,
  numberOf,
  requireOnly,
  textOf,
  timeOf,
} from '../xml.js';

const [MAX_RULES, MAX_ID_LENGTH, MAX_KEPT] = [1000, 255, 100];
const MAX_DAYS = 1_000_000;
const CONDITIONS = ['Prefix', 'Tag', 'ObjectSizeGreaterThan', 'ObjectSizeLessThan'];

type Filter = Pick<LifecycleRule, 'prefix' | 'isBare' | 'tags' | 'aboveBytes' | 'belowBytes'>;

const invalid = (why: string): S3Error => new S3Error('InvalidArgument', `${why}.`);

function countOf(element: Element | undefined, name: string, least: number, most: number): number | undefined {
  const count = numberOf(element ?? '', name);
  if (count === undefined || (count >= least && count <= most)) return count;
  throw invalid(`${name} must be from ${least} to ${most}`);
}

/** A condition that is not understood must not be left out, or the rule would delete more. */
function filterIn(rule: Element): Filter {
  const [filter, bare] = [childOf(rule, 'Filter'), textOf(rule, 'Prefix')];
  if ((filter === undefined) === (bare === undefined))
    throw malformedXml('must have either a Filter or a Prefix in each Rule');
  if (filter === undefined) return { prefix: checkKey(toStored(bare ?? '')), tags: [], isBare: true };
  requireOnly(filter, 'And', ...CONDITIONS);
  if (['And', ...CONDITIONS].flatMap((name) => childrenOf(filter, name)).length > 1)
    throw malformedXml('must put several conditions of a Filter into an And');
  const all = childOf(filter, 'And') ?? filter;
  requireOnly(all, ...CONDITIONS);
  const [aboveBytes, belowBytes] = CONDITIONS.slice(2).map((name) => countOf(all, name, 0, Number.MAX_SAFE_INTEGER));
  if ((aboveBytes ?? -1) >= (belowBytes ?? Infinity))
    throw invalid('ObjectSizeLessThan must be above ObjectSizeGreaterThan');
  const tags = checkTags(childrenOf(all, 'Tag').map(tagIn), 'object');
  return { prefix: checkKey(toStored(textOf(all, 'Prefix') ?? '')), tags, aboveBytes, belowBytes };
}

function expirationIn(element: Element | undefined): Pick<LifecycleRule, 'days' | 'dateMs' | 'loneMarkers'> {
  if (element === undefined) return {};
  requireOnly(element, 'Days', 'Date', 'ExpiredObjectDeleteMarker');
  const [days, date, markers] = [
    countOf(element, 'Days', 1, MAX_DAYS),
    textOf(element, 'Date'),
    textOf(element, 'ExpiredObjectDeleteMarker')?.trim(),
  ];
  if (
    [days, date, markers].filter((given) => given !== undefined).length !== 1 ||
    !/^(true|false)$/.test(markers ?? 'true')
  )
    throw malformedXml('must have one of Days, Date and ExpiredObjectDeleteMarker in an Expiration');
  const dateMs = date === undefined ? undefined : timeOf(date);
  if (dateMs === null || (dateMs ?? 0) % 86_400_000 !== 0) throw invalid('A Date must be a midnight, UTC, in ISO 8601');
  return { days, dateMs, loneMarkers: markers === undefined ? undefined : markers === 'true' };
}

function ruleIn(element: Element, index: number): LifecycleRule {
  if (['Transition', 'NoncurrentVersionTransition'].some((name) => childrenOf(element, name).length > 0))
    throw notImplemented('A transition to another storage class');
  const actions = ['Expiration', 'NoncurrentVersionExpiration', 'AbortIncompleteMultipartUpload'];
  requireOnly(element, 'ID', 'Status', 'Filter', 'Prefix', ...actions);
  const [expiration, older, abort] = actions.map((name) => childOf(element, name));
  requireOnly(older ?? '', 'NoncurrentDays', 'NewerNoncurrentVersions');
  requireOnly(abort ?? '', 'DaysAfterInitiation');
  const status = textOf(element, 'Status');
  if (status !== 'Enabled' && status !== 'Disabled')
    throw malformedXml('must have the Status Enabled or Disabled in each Rule');
  const rule: LifecycleRule = {
    id: textOf(element, 'ID') || hash('md5', JSON.stringify([index, element])),
    enabled: status === 'Enabled',
    ...filterIn(element),
    ...expirationIn(expiration),
    olderDays: countOf(older, 'NoncurrentDays', 1, MAX_DAYS),
    olderKept: countOf(older, 'NewerNoncurrentVersions', 1, MAX_KEPT),
    abortDays: countOf(abort, 'DaysAfterInitiation', 1, MAX_DAYS),
  };
  if ((older !== undefined && !rule.olderDays) || (abort !== undefined && !rule.abortDays))
    throw malformedXml('has an action without its days');
  if (rule.id.length > MAX_ID_LENGTH || !isPrintable(rule.id))
    throw invalid(`An ID has at most ${MAX_ID_LENGTH} characters, and no control character`);
  if ((expiration ?? older ?? abort) === undefined) throw new S3Error('InvalidRequest', 'Each rule needs an action.');
  const isNarrow = rule.tags.length > 0 || (rule.aboveBytes ?? rule.belowBytes) !== undefined;
  if (isNarrow && (rule.abortDays ?? rule.loneMarkers))
    throw new S3Error('InvalidRequest', 'A rule for uploads or delete markers cannot choose by tag or size.');
  return rule;
}

export function lifecycleIn(element: Element): LifecycleRule[] {
  requireOnly(element, 'Rule');
  const elements = childrenOf(element, 'Rule');
  if (elements.length === 0 || elements.length > MAX_RULES) throw malformedXml(`must have 1 to ${MAX_RULES} rules`);
  const rules = elements.map(ruleIn);
  if (new Set(rules.map(({ id }) => id)).size < rules.length) throw invalid('Two rules have the same ID');
  return rules;
}

function filterElement({ prefix, isBare, tags, aboveBytes, belowBytes }: Filter): object {
  if (isBare) return { Prefix: fromStored(prefix) };
  const others = tags.length + [aboveBytes, belowBytes].filter((size) => size !== undefined).length;
  const all = {
    Prefix: prefix === '' && others > 0 ? undefined : fromStored(prefix),
    Tag: tagElements(tags),
    ObjectSizeGreaterThan: aboveBytes,
    ObjectSizeLessThan: belowBytes,
  };
  return { Filter: others + Number(prefix !== '') > 1 ? { And: all } : all };
}

export const lifecycleElements = (rules: LifecycleRule[]): object => ({
  Rule: rules.map((rule) => {
    const { days, dateMs, loneMarkers, olderDays, olderKept, abortDays } = rule;
    const date = dateMs === undefined ? undefined : new Date(dateMs).toISOString();
    return {
      ID: rule.id,
      ...filterElement(rule),
      Status: rule.enabled ? 'Enabled' : 'Disabled',
      ...((days ?? date ?? loneMarkers) !== undefined && {
        Expiration: { Days: days, Date: date, ExpiredObjectDeleteMarker: loneMarkers },
      }),
      ...(olderDays && {
        NoncurrentVersionExpiration: { NoncurrentDays: olderDays, NewerNoncurrentVersions: olderKept },
      }),
      ...(abortDays && { AbortIncompleteMultipartUpload: { DaysAfterInitiation: abortDays } }),
    };
  }),
});
