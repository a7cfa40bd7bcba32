import type { IncomingMessage } from 'node:http';
import type { AccessKey } from '../../config/keys-file.js';
import { S3Error } from './errors.js';
import { ALGORITHM, sameSignature, Signer, stampOf, UNSIGNED_PAYLOAD, uriEncode } from './signature.js';

const MAX_SKEW_MS = 15 * 60_000;
const MAX_EXPIRY_SECONDS = 7 * 24 * 3600;

export type Rights = Pick<AccessKey, 'readOnly' | 'buckets'>;

export interface Sender {
  rights: Rights;
  /** What the signatures of a chunked body go on from. Null if signatures are not checked. */
  seed: { signer: Signer; signature: string } | null;
}

export const ANYONE: Sender = { rights: { readOnly: false }, seed: null };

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

function claimOf({ headersDistinct }: Request, query: URLSearchParams): Claim {
  const header = (name: string): string | undefined => headersDistinct[name]?.join();
  const authorization = header('authorization');
  const algorithm = query.get('X-Amz-Algorithm');
  const payloadHash = header('x-amz-content-sha256');
  if (authorization === undefined && algorithm === null && !query.has('Signature'))
    throw new S3Error('AccessDenied', 'The request is not signed. Give the client an access key.');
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
    throw new S3Error('AccessDenied', 'Request has expired.');
  if (signedMs > nowMs + MAX_SKEW_MS || (expires === null && signedMs < nowMs - MAX_SKEW_MS))
    throw new S3Error(
      'RequestTimeTooSkewed',
      `The request is from ${stamp}, and the time here is ${stampOf(nowMs)}. Set the clocks.`,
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
): Sender {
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
  const key = keys.get(accessKey);
  if (!key) throw new S3Error('InvalidAccessKeyId', "The access key is not in this node's keys file.");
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
  throw new S3Error(
    'SignatureDoesNotMatch',
    'The signature is wrong. Check the secret key, and that no proxy changes the request.',
  );
}

export const maySee = ({ buckets }: Rights, bucket: string): boolean => buckets?.includes(bucket) ?? true;

export function authorize(rights: Rights, bucket: string, writes: boolean): void {
  if (writes && rights.readOnly) throw new S3Error('AccessDenied', 'The access key may only read.');
  if (bucket !== '' && !maySee(rights, bucket))
    throw new S3Error('AccessDenied', 'The access key may not use this bucket.');
}
