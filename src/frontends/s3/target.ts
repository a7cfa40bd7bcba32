import { S3Error } from './errors.js';

export type RequestHeaders = Record<string, string | undefined>;

const MAX_KEY_BYTES = 1024;

export interface Target {
  bucket: string;
  /** In the tablets' form: UTF-8 bytes as Latin-1. */
  key: string;
  query: URLSearchParams;
}

export const toStored = (text: string): string => Buffer.from(text).toString('latin1');
export const fromStored = (key: string): string => Buffer.from(key, 'latin1').toString();

export function checkKey(key: string): string {
  if (key.length > MAX_KEY_BYTES)
    throw new S3Error('KeyTooLongError', `A key has at most ${MAX_KEY_BYTES} bytes.`, {
      Size: key.length,
      MaxSizeAllowed: MAX_KEY_BYTES,
    });
  return key;
}

/** The path is never normalised: `..` and `//` are just part of a key. */
export function parseTarget(url: string, bucketInHost: string | null = null): Target {
  const whole = bucketInHost !== null && url.startsWith('/') ? `/${encodeURIComponent(bucketInHost)}${url}` : url;
  const [, bucket, key = '', query = ''] = /^\/([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(whole) ?? [];
  let target: Target;
  try {
    if (bucket === undefined) throw new URIError();
    target = {
      bucket: decodeURIComponent(bucket),
      key: toStored(decodeURIComponent(fromStored(key))),
      query: new URLSearchParams(query),
    };
  } catch {
    throw new S3Error('InvalidURI', 'The path is not percent-encoded UTF-8.');
  }
  checkKey(target.key);
  return target;
}

export function wholeNumber(query: Pick<URLSearchParams, 'get'>, name: string, otherwise: number): number {
  const text = query.get(name) ?? String(otherwise);
  if (!/^\d{1,10}$/.test(text))
    throw new S3Error('InvalidArgument', `${name} must be a whole number.`, {
      ArgumentName: name,
      ArgumentValue: text,
    });
  return Number(text);
}

export function asHeaderValue(name: string, text: string): string {
  if (/\p{Cc}/u.test(text)) throw new S3Error('InvalidArgument', `${name} has a control character.`);
  return toStored(text);
}
