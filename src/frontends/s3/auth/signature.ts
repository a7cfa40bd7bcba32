// AWS Signature Version 4, for the server that checks it and the commands that make it.
import { createHmac, hash, timingSafeEqual } from 'node:crypto';

export const ALGORITHM = 'AWS4-HMAC-SHA256';
export const UNSIGNED_PAYLOAD = 'UNSIGNED-PAYLOAD';

export interface Signable {
  method: string;
  /** As it is to be signed. */
  path: string;
  query: Iterable<[string, string]>;
  /** The signed ones, in lower case and in order. */
  headers: [name: string, value: string][];
  payloadHash: string;
}

export const sha256 = (bytes: Buffer | string): string => hash('sha256', bytes);

export const uriEncode = (text: string): string =>
  encodeURIComponent(text).replace(/[!'()*]/g, (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`);

export const stampOf = (timeMs: number): string => new Date(timeMs).toISOString().replace(/[-:]|\.\d+/g, '');

export function sameSignature(made: string, claimed: string): boolean {
  return /^[0-9a-f]{64}$/.test(claimed) && timingSafeEqual(Buffer.from(made), Buffer.from(claimed));
}

/** Signs for one key, instant and scope. A scope is `date/region/s3/aws4_request`. */
export class Signer {
  readonly #key: Buffer;

  constructor(
    secretKey: string,
    private readonly stamp: string,
    private readonly scope: string,
  ) {
    this.#key = scope
      .split('/')
      .reduce((key, part) => createHmac('sha256', key).update(part).digest(), Buffer.from(`AWS4${secretKey}`));
  }

  request({ method, path, query, headers, payloadHash }: Signable): string {
    const pairs = [...query].map(([name, value]) => `${uriEncode(name)}\0${uriEncode(value)}`);
    const lines = [
      method,
      path,
      pairs.sort().join('&').replaceAll('\0', '='),
      ...headers.map(([name, value]) => `${name}:${value.replace(/[ \t]+/g, ' ')}`),
      '',
      headers.map(([name]) => name).join(';'),
      payloadHash,
    ];
    return this.#sign(ALGORITHM, sha256(Buffer.from(lines.join('\n'), 'latin1')));
  }

  chunk(previous: string, dataHash: string): string {
    return this.#sign(`${ALGORITHM}-PAYLOAD`, previous, sha256(''), dataHash);
  }

  trailer(previous: string, trailers: [name: string, value: string][]): string {
    return this.#sign(
      `${ALGORITHM}-TRAILER`,
      previous,
      sha256(trailers.map(([name, value]) => `${name}:${value}\n`).join('')),
    );
  }

  /** For a form's policy, in base64. */
  policy(encoded: string): string {
    return createHmac('sha256', this.#key).update(encoded).digest('hex');
  }

  #sign(kind: string, ...lines: string[]): string {
    return createHmac('sha256', this.#key)
      .update([kind, this.stamp, this.scope, ...lines].join('\n'))
      .digest('hex');
  }
}
