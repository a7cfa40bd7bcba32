import { notImplemented, S3Error } from './errors.js';
import type { RequestHeaders } from './target.js';

/** Ignoring one of these would do something other than what the client asked for. */
const UNSUPPORTED =
  /^x-amz-((copy-source-)?server-side-encryption|grant-|write-offset|rename-source|website-redirect|if-match-|mfa)/;
const LABEL = /^x-amz-(object-lock-(mode|retain-until-date|legal-hold)|tagging)$/;
/** There is one owner, so these mean the same. */
const PRIVATE = ['private', 'bucket-owner-full-control'];

/** `takesLabels` is for a request that makes an object. */
export function checkHeaders(headers: RequestHeaders, takesLabels: boolean): void {
  const isRefused = (name: string): boolean =>
    UNSUPPORTED.test(name) ||
    (LABEL.test(name) ? !takesLabels : name.startsWith('x-amz-object-lock')) ||
    (name === 'x-amz-acl' && !PRIVATE.includes(headers[name]?.toLowerCase() ?? ''));
  const header = Object.keys(headers).find((name) => name.startsWith('x-amz-') && headers[name] && isRefused(name));
  if (header) throw notImplemented(`The header ${header}`);
  if ((headers['x-amz-storage-class'] || 'STANDARD') !== 'STANDARD')
    throw new S3Error('InvalidStorageClass', 'The only storage class is STANDARD.');
}
