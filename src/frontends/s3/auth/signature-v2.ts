// AWS Signature Version 2, which boto3 and s3cmd still use for presigned URLs and forms.
import { createHmac, timingSafeEqual } from 'node:crypto';
import { toStored } from '../target.js';

/** The parameters that a signature covers. Each that selects an operation must be here, or a URL could be turned to it. */
const SIGNED =
  /^(acl|attributes|cors|delete|legal-hold|lifecycle|location|object-lock|partNumber|policy|response-.*|retention|tagging|uploadId|uploads|versionId|versioning|versions)$/;

export function isSignedV2(secretKey: string, text: string, claimed: string): boolean {
  const made = Buffer.from(createHmac('sha1', secretKey).update(Buffer.from(text, 'latin1')).digest('base64'));
  return Buffer.byteLength(claimed) === made.length && timingSafeEqual(made, Buffer.from(claimed));
}

/** The text to sign escapes nothing, so a signed parameter or header could be dropped by hiding it in another. */
export const isAmbiguousV2 = (query: URLSearchParams): boolean =>
  [...query].some(([name, value]) =>
    SIGNED.test(name)
      ? [...value.matchAll(/&([^&=]*)/g)].some(([, hidden = '']) => SIGNED.test(hidden))
      : /^x-amz-/i.test(name) && (/[:\n]/.test(name) || value.includes('\n')),
  );

/** What a presigned URL signs. `path` begins with the bucket. A header may come in the query instead. */
export function textToSignV2(
  method: string,
  path: string,
  query: URLSearchParams,
  headers: Record<string, string[] | undefined>,
): string {
  const pairs = [...query].map(([name, value]) => [name, toStored(value)] as const);
  const valueOf = (name: string): string => {
    const inQuery = pairs.filter(([typed]) => typed.toLowerCase() === name).map(([, value]) => value);
    return [...new Set([...(headers[name] ?? []), ...inQuery].map((value) => value.trim()))].join();
  };
  const names = [...Object.keys(headers), ...pairs.map(([name]) => name.toLowerCase())];
  const parameters = pairs
    .filter(([name]) => SIGNED.test(name))
    .sort(([one], [other]) => Number(one > other) - Number(one < other))
    .map(([name, value]) => (value === '' ? name : `${name}=${value}`));
  return [
    method,
    valueOf('content-md5'),
    valueOf('content-type'),
    query.get('Expires'),
    ...[...new Set(names.filter((name) => name.startsWith('x-amz-')))].sort().map((name) => `${name}:${valueOf(name)}`),
    parameters.length > 0 ? `${path}?${parameters.join('&')}` : path,
  ].join('\n');
}
