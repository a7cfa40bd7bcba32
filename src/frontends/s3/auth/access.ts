import type { IncomingMessage } from 'node:http';
import type { AccessKey } from '../../../config/keys-file.js';
import { S3Error } from '../errors.js';
import { isAmbiguousV2, isSignedV2, textToSignV2 } from './signature-v2.js';
import { ALGORITHM, sameSignature, Signer, stampOf, UNSIGNED_PAYLOAD, uriEncode } from './signature.js';

const MAX_SKEW_MS = 15 * 60_000;
const MAX_EXPIRY_SECONDS = 7 * 24 * 3600;

export type Rights = Pick<AccessKey, 'readOnly' | 'buckets' | 'bypassGovernance'>;

export interface Sender {
  rights: Rights;
  /** What the signatures of a chunked body go on from. Null if signatures are not checked. */
  seed: { signer: Signer; signature: string } | null;
}

export const ANYONE: Sender = { rights: { readOnly: false, bypassGovernance: true }, seed: null };

type Request = Pick<IncomingMessage, 'method' | 'url' | 'headersDistinct'>;

interface Claim {
  credential: string;
  signedHeaders: string;
  signature: string;
  stamp: string;
  payloadHash: string;
  /** Of a presigned URL. */
  expires: string | null;
}

export const notSigned = (): S3Error =>
  new S3Error('AccessDenied', 'The request is not signed. Give the client an access key.');

export const wrongSignature = ({ accessKey }: AccessKey, signature: string): S3Error =>
  new S3Error(
    'SignatureDoesNotMatch',
    'The signature is wrong. Check the secret key, and that no proxy changes the request.',
    { AWSAccessKeyId: accessKey, SignatureProvided: signature },
  );

const expired = (endMs: number, nowMs: number): S3Error =>
  new S3Error('AccessDenied', 'Request has expired.', {
    Expires: new Date(endMs).toISOString(),
    ServerTime: new Date(nowMs).toISOString(),
  });

export function keyOf(keys: ReadonlyMap<string, AccessKey>, accessKey: string): AccessKey {
  const key = keys.get(accessKey);
  if (key) return key;
  throw new S3Error('InvalidAccessKeyId', "The access key is not in this node's keys file.", {
    AWSAccessKeyId: accessKey,
  });
}

/** For a URL that is presigned with Signature V2. */
function authenticateV2(
  { method = '', url = '', headersDistinct }: Request,
  query: URLSearchParams,
  keys: ReadonlyMap<string, AccessKey>,
  nowMs: number,
  bucketInHost: string | null,
): Sender {
  const [accessKey, expires] = [query.get('AWSAccessKeyId'), query.get('Expires')];
  // A "+" that was not encoded arrives as a blank.
  const signature = query.get('Signature')?.replaceAll(' ', '+') ?? '';
  if (!accessKey || !/^\d{1,12}$/.test(expires ?? ''))
    throw new S3Error('AccessDenied', 'A presigned URL needs the parameters AWSAccessKeyId, Expires and Signature.');
  if (nowMs > 1000 * Number(expires)) throw expired(1000 * Number(expires), nowMs);
  const key = keyOf(keys, accessKey);
  const path = (bucketInHost === null ? '' : `/${bucketInHost}`) + (url.split('?')[0] ?? '');
  // Clients differ on the slash after a bucket.
  const [, bucket] = /^(\/[^/]+)\/?$/.exec(path) ?? [];
  const isSigned = (one: string): boolean =>
    isSignedV2(key.secretKey, textToSignV2(method, one, query, headersDistinct), signature);
  if (!isAmbiguousV2(query) && (bucket === undefined ? [path] : [bucket, `${bucket}/`]).some(isSigned))
    return { rights: key, seed: null };
  throw wrongSignature(key, signature);
}

function claimOf({ headersDistinct }: Request, query: URLSearchParams): Claim {
  const header = (name: string): string | undefined => headersDistinct[name]?.join();
  const authorization = header('authorization');
  const algorithm = query.get('X-Amz-Algorithm');
  const payloadHash = header('x-amz-content-sha256');
  if (authorization === undefined && algorithm === null) throw notSigned();
  if ((authorization?.split(' ')[0] ?? algorithm) !== ALGORITHM)
    throw new S3Error('InvalidRequest', `The authorization mechanism is not supported. Please use ${ALGORITHM}.`);
  if (authorization === undefined) {
    const field = (name: string): string => query.get(`X-Amz-${name}`) ?? '';
    return {
      credential: field('Credential'),
      signedHeaders: field('SignedHeaders'),
      signature: field('Signature'),
      stamp: field('Date'),
      payloadHash: payloadHash ?? (field('Content-Sha256') || UNSIGNED_PAYLOAD),
      expires: field('Expires'),
    };
  }
  if (algorithm !== null) throw new S3Error('InvalidArgument', 'Sign either the headers or the URL, not both.');
  if (payloadHash === undefined) throw new S3Error('InvalidRequest', 'The header x-amz-content-sha256 is missing.');
  const field = (name: string): string => new RegExp(`[ ,]${name}=([^ ,]*)`).exec(authorization)?.[1] ?? '';
  const dateMs = Date.parse(header('date') ?? '');
  return {
    credential: field('Credential'),
    signedHeaders: field('SignedHeaders'),
    signature: field('Signature'),
    stamp: header('x-amz-date') ?? (Number.isNaN(dateMs) ? '' : stampOf(dateMs)),
    payloadHash,
    expires: null,
  };
}

function checkTime({ stamp, expires }: Claim, nowMs: number): void {
  const signedMs = /^\d{8}T\d{6}Z$/.test(stamp)
    ? Date.parse(stamp.replace(/(....)(..)(.....)(..)/, '$1-$2-$3:$4:'))
    : NaN;
  if (Number.isNaN(signedMs)) throw new S3Error('AccessDenied', 'The request has no valid x-amz-date.');
  if (expires !== null && !(/^\d+$/.test(expires) && Number(expires) <= MAX_EXPIRY_SECONDS))
    throw new S3Error('AuthorizationQueryParametersError', `X-Amz-Expires must be at most ${MAX_EXPIRY_SECONDS}.`);
  if (expires !== null && nowMs > signedMs + 1000 * Number(expires))
    throw expired(signedMs + 1000 * Number(expires), nowMs);
  if (signedMs > nowMs + MAX_SKEW_MS || (expires === null && signedMs < nowMs - MAX_SKEW_MS))
    throw new S3Error(
      'RequestTimeTooSkewed',
      `The request is from ${stamp}, and the time here is ${stampOf(nowMs)}. Set the clocks.`,
      { RequestTime: stamp, ServerTime: new Date(nowMs).toISOString(), MaxAllowedSkewMilliseconds: MAX_SKEW_MS },
    );
}

/**
 * Throws unless the request is signed, in time and by a known key. The path must have been parsed. The body is checked
 * as it is read.
 */
export function authenticate(
  request: Request,
  query: URLSearchParams,
  keys: ReadonlyMap<string, AccessKey>,
  nowMs: number,
  bucketInHost: string | null = null,
): Sender {
  if (query.has('Signature') && !query.has('X-Amz-Algorithm') && !request.headersDistinct['authorization'])
    return authenticateV2(request, query, keys, nowMs, bucketInHost);
  const claim = claimOf(request, query);
  checkTime(claim, nowMs);
  const { credential, signedHeaders, signature, stamp, payloadHash, expires } = claim;
  const [, accessKey, scope = '', day] = /^([^/]+)\/((\d{8})\/[^/]*\/s3\/aws4_request)$/.exec(credential) ?? [];
  const names = signedHeaders.split(';');
  // A repeated name would make the text to sign many times the size of the request.
  const repeated = new Set(names).size < names.length;
  if (accessKey === undefined || day !== stamp.slice(0, 8) || !names.includes('host') || repeated) {
    const code = expires === null ? 'AuthorizationHeaderMalformed' : 'AuthorizationQueryParametersError';
    throw new S3Error(
      code,
      'The credential must be KEY/DATE/REGION/s3/aws4_request, and the signed headers must include the host, each once.',
    );
  }
  const key = keyOf(keys, accessKey);
  const { headersDistinct, method = '', url = '' } = request;
  const unsigned = Object.keys(headersDistinct).find(
    (name) => name.startsWith('x-amz-') && name !== 'x-amz-content-sha256' && !names.includes(name),
  );
  if (unsigned) throw new S3Error('AccessDenied', `The header ${unsigned} is not signed.`);

  const signer = new Signer(key.secretKey, stamp, scope);
  const signable = {
    method,
    query: [...query].filter(([name]) => name !== 'X-Amz-Signature'),
    headers: names.map((name): [string, string] => [
      name,
      Object.hasOwn(headersDistinct, name) ? String(headersDistinct[name]) : '',
    ]),
    payloadHash,
  };
  const matches = (path: string): boolean => sameSignature(signer.request({ ...signable, path }), signature);
  // Some clients send characters bare that they sign encoded.
  const [path = ''] = url.split('?');
  if (
    matches(path) ||
    matches(path.replace(/[^/]+/g, (part) => uriEncode(decodeURIComponent(Buffer.from(part, 'latin1').toString()))))
  )
    return { rights: key, seed: { signer, signature } };
  throw wrongSignature(key, signature);
}

export const maySee = ({ buckets }: Rights, bucket: string): boolean => buckets?.includes(bucket) ?? true;

export function authorize(rights: Rights, bucket: string, writes: boolean): void {
  if (writes && rights.readOnly) throw new S3Error('AccessDenied', 'The access key may only read.');
  if (bucket !== '' && !maySee(rights, bucket))
    throw new S3Error('AccessDenied', 'The access key may not use this bucket.');
}
