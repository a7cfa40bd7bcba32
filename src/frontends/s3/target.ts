import type { IncomingMessage } from 'node:http';
import { S3Error } from './errors.js';

const MAX_KEY_BYTES = 1024;
/** Ignoring one of these would do something other than what the client asked for. */
const UNSUPPORTED_HEADER =
  /^(if-(match|none-match|unmodified-since)|x-amz-(copy-source|decoded-content-length|server-side-encryption|object-lock|tagging|write-offset|rename-source).*)$/;

export interface Target {
  bucket: string;
  /** In the tablets' form: UTF-8 bytes as Latin-1. */
  key: string;
  query: URLSearchParams;
}

export const toStored = (text: string): string => Buffer.from(text).toString('latin1');
export const fromStored = (key: string): string => Buffer.from(key, 'latin1').toString();

export function notImplemented(what: string): S3Error {
  return new S3Error('NotImplemented', `${what} is not implemented.`);
}

/** The path is never normalised: `..` and `//` are just part of a key. */
export function parseTarget(request: IncomingMessage): Target {
  const [, bucket, key = '', query = ''] = /^\/([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(request.url ?? '') ?? [];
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
  if (target.key.length > MAX_KEY_BYTES)
    throw new S3Error('KeyTooLongError', `A key has at most ${MAX_KEY_BYTES} bytes.`);
  const header = Object.keys(request.headers).find((name) => UNSUPPORTED_HEADER.test(name));
  if (header) throw notImplemented(`The header ${header}`);
  return target;
}

/** Any other parameter names another operation, which must not be taken for this one. */
export function allowOnly({ query }: Target, ...known: string[]): void {
  const other = [...query.keys()].find((name) => !known.includes(name) && !/^x-(id|amz-.*)$/i.test(name));
  if (other !== undefined) throw notImplemented(`The parameter "${other}"`);
}
