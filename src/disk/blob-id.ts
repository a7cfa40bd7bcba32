import { MiB } from '../runtime/units.js';

/** Fixed-width hexadecimal, so that text order is blob order: tablet, channel, generation, step, cookie, size. */
export type BlobId = string & { readonly brand: 'BlobId' };
/** A tablet's channel: the start of the ids of its blobs. */
export type Channel = string & { readonly brand: 'Channel' };
/** A generation and a step in it. Positions compare as text. */
export type Position = string & { readonly brand: 'Position' };

export const MAX_BLOB_BYTES = 10 * MiB;
export const LOG_CHANNEL = 0;
/** A deleted tablet is blocked at this generation, so it never starts again. */
export const LAST_GENERATION = 0xffff_ffff;
/** Sorts after every id that begins with what it is appended to. */
export const END = '~';

export function hex(value: number, digits: number): string {
  const text = value.toString(16).padStart(digits, '0');
  if (text.length !== digits || !Number.isSafeInteger(value) || value < 0) {
    throw new Error(`${value} does not fit ${digits} hexadecimal digits`);
  }
  return text;
}

export function channelOf(tablet: number, channel: number): Channel {
  return (hex(tablet, 8) + hex(channel, 2)) as Channel;
}

export function positionOf(generation: number, step: number): Position {
  return (hex(generation, 8) + hex(step, 12)) as Position;
}

/** Before every blob, since generations start at 1. */
export const ORIGIN = positionOf(0, 0);

export function blobId(channel: Channel, position: Position, cookie: number, sizeBytes: number): BlobId {
  return (channel + position + hex(cookie, 4) + hex(sizeBytes, 6)) as BlobId;
}

export function isBlobId(text: string): text is BlobId {
  return /^[0-9a-f]{40}$/.test(text);
}

export const blobChannel = (id: BlobId): Channel => id.slice(0, 10) as Channel;
export const blobChannelIndex = (id: BlobId): number => parseInt(id.slice(8, 10), 16);
export const blobPosition = (id: BlobId): Position => id.slice(10, 30) as Position;
export const blobCookie = (id: BlobId): number => parseInt(id.slice(30, 34), 16);
export const blobSize = (id: BlobId): number => parseInt(id.slice(34), 16);
export const generationAt = (position: Position): number => parseInt(position.slice(0, 8), 16);
export const stepAt = (position: Position): number => parseInt(position.slice(8), 16);

export function describeBlob(id: BlobId): string {
  const position = blobPosition(id);
  const parts = [parseInt(id.slice(0, 8), 16), blobChannelIndex(id), generationAt(position), stepAt(position)];
  return `[${[...parts, blobCookie(id), blobSize(id)].join(':')}]`;
}
