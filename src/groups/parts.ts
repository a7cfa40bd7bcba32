import type { Scheme } from '../piles/redundancy.js';
import { required } from '../runtime/errors.js';
import { deriveParts } from './reed-solomon.js';

/** What each disk of a group stores of a blob, by slot. Data parts are the blob's quarters, filled up with zeros. */
export function splitBlob({ width, dataParts }: Scheme, blob: Buffer): Buffer[] {
  if (dataParts === 1) return Array<Buffer>(width).fill(blob);
  const sizeBytes = Math.ceil(blob.length / dataParts);
  const data = Array.from({ length: dataParts }, (_, slot) => {
    const part = blob.subarray(slot * sizeBytes, (slot + 1) * sizeBytes);
    return part.length === sizeBytes ? part : Buffer.concat([part], sizeBytes);
  });
  return [...data, ...deriveParts(data, [dataParts, dataParts + 1])];
}

/** Null with too few parts. */
export function joinParts({ dataParts }: Scheme, parts: (Buffer | undefined)[], sizeBytes: number): Buffer | null {
  const given = parts.filter((part) => part !== undefined);
  if (given.length < dataParts) return null;
  if (dataParts === 1) return given[0] ?? null;
  const slots = Array.from({ length: dataParts }, (_, slot) => slot);
  const lost = slots.filter((slot) => !parts[slot]);
  const derived = lost.length > 0 ? deriveParts(parts, lost) : [];
  return Buffer.concat(
    slots.map((slot) => parts[slot] ?? required(derived.shift(), 'part')),
    sizeBytes,
  );
}
