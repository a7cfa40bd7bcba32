import { createHash } from 'node:crypto';
import { crc32, crc32c } from '@node-rs/crc32';
import type { Headers } from '../../buckets/objects.js';
import { notImplemented } from './errors.js';

const PREFIX = 'x-amz-checksum-';
/** The CRC polynomials, in their reflected form. */
const POLYNOMIALS: Record<string, bigint | undefined> = {
  crc32: 0xedb88320n,
  crc32c: 0x82f63b78n,
  crc64nvme: 0x9a6c9329ac4bc9b5n,
};
const HASHES = ['sha1', 'sha256', 'sha512', 'md5'];

export interface Checksummer {
  update(bytes: Buffer): unknown;
  digest(): Buffer;
}

export const headerOf = (algorithm: string): string => PREFIX + algorithm.toLowerCase();
export const isChecksum = (header: string): boolean => /^x-amz-checksum-(?!(algorithm|mode|type)$)/.test(header);
export const isCrc = (header: string): boolean => header.startsWith(`${PREFIX}crc`);
export const checksumIn = (headers: Headers): Headers[number] | undefined => headers.find(([name]) => isChecksum(name));
export const TYPE_HEADER = `${PREFIX}type`;
/** A checksum of the parts' checksums ends in their count. */
export function checksumTypeOf(headers: Headers): 'COMPOSITE' | 'FULL_OBJECT' | undefined {
  const [, value] = checksumIn(headers) ?? [];
  return value === undefined ? undefined : value.includes('-') ? 'COMPOSITE' : 'FULL_OBJECT';
}
/** Checksum headers, under the names that the XML gives them. */
export const asElements = (headers: Headers): Record<string, string> =>
  Object.fromEntries(
    headers
      .filter(([name]) => isChecksum(name))
      .map(([name, value]) => [`Checksum${name.slice(PREFIX.length).toUpperCase()}`, value]),
  );

export async function checksummerFor(header: string): Promise<Checksummer> {
  const algorithm = header.slice(PREFIX.length);
  if (HASHES.includes(algorithm)) return createHash(algorithm);
  if (algorithm === 'crc64nvme') {
    const hasher = await (await import('hash-wasm')).default.createCRC64(POLYNOMIALS[algorithm]?.toString(16));
    return { update: (bytes) => hasher.update(bytes), digest: () => Buffer.from(hasher.digest('hex'), 'hex') };
  }
  if (algorithm !== 'crc32' && algorithm !== 'crc32c') throw notImplemented(`The checksum ${header}`);
  let crc = 0;
  return {
    update: (bytes) => (crc = (algorithm === 'crc32' ? crc32 : crc32c)(bytes, crc)),
    digest: () => Buffer.from(crc.toString(16).padStart(8, '0'), 'hex'),
  };
}

/** The CRC of a whole, from those of its parts: each is shifted past what follows it, modulo the polynomial. */
export function combineCrcs(header: string, parts: { value: Buffer; sizeBytes: number }[]): Buffer {
  const polynomial = POLYNOMIALS[header.slice(PREFIX.length)] ?? 0n;
  const bits = polynomial.toString(2).length;
  const one = 1n << BigInt(bits - 1);
  const times = (left: bigint, right: bigint): bigint => {
    let product = 0n;
    for (let bit = one, term = right; bit > 0n; bit >>= 1n, term = (term >> 1n) ^ (term & 1n ? polynomial : 0n))
      if (left & bit) product ^= term;
    return product;
  };
  const shifts = new Map([
    [0, one],
    [1, one >> 8n],
  ]);
  const shiftBy = (sizeBytes: number): bigint => {
    const half = Math.floor(sizeBytes / 2);
    const shift = shifts.get(sizeBytes) ?? times(shiftBy(half), shiftBy(sizeBytes - half));
    shifts.set(sizeBytes, shift);
    return shift;
  };
  const crc = parts.reduce(
    (sofar, { value, sizeBytes }) => times(sofar, shiftBy(sizeBytes)) ^ BigInt(`0x${value.toString('hex')}`),
    0n,
  );
  return Buffer.from(crc.toString(16).padStart(bits / 4, '0'), 'hex');
}
