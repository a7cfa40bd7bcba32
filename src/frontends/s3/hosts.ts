import { isIP } from 'node:net';

/** The host names under which a node serves. */
export interface HostNames {
  /** `BUCKET.SUFFIX` names a bucket. */
  suffixes: string[];
  /** These name no bucket either, whatever they end in. */
  others: string[];
}

/** The bucket that a Host header names. Null means path style. */
export function bucketInHost(header: string | undefined, { suffixes, others }: HostNames): string | null {
  const host = (header ?? '').toLowerCase().replace(/\.?(:\d*)?$/, '');
  if (suffixes.includes(host) || others.includes(host) || isIP(host)) return null;
  const [longest] = suffixes
    .filter((suffix) => host.endsWith(`.${suffix}`))
    .sort((one, other) => other.length - one.length);
  return longest === undefined || host.length === longest.length + 1 ? null : host.slice(0, -longest.length - 1);
}
