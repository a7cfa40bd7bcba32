// What a bucket keeps in its index. A key is its UTF-8 bytes as a Latin-1 string, so that text order is S3's order.
import { type BlobId, hex } from '../disk/blob-id.js';
import { NULL_VERSION, type Version } from './objects.js';

/** An entry's name begins with one of these. All but garbage go on with the object's key. */
export const KIND = {
  /** A page of the ids of a list's blobs. */
  blobs: 'b',
  garbage: 'g',
  /** The serial of a null version that is not current, unless that is 0. */
  nullSerial: 'n',
  /** The current version, and then the older ones, newest first. */
  version: 'o',
  /** A part of a list. Number 0 is the manifest. */
  part: 'p',
  multipart: 'u',
} as const;

type Kind = (typeof KIND)[keyof typeof KIND];

const [SERIAL_DIGITS, NUMBER_DIGITS, OFFSET_DIGITS] = [14, 4, 12];

/** Frees the lowest byte to end a key with, and keeps the order. */
const escape = (key: string): string =>
  key.includes('\0') || key.includes('\x01') ? key.replaceAll('\x01', '\x01\x02').replaceAll('\0', '\x01\x01') : key;

/** What the names of all keys with this prefix begin with. */
export const startOf = (kind: Kind, prefix: string): string => kind + escape(prefix);
export const nameOf = (kind: Kind, key: string): string => `${startOf(kind, key)}\0`;
/** Above the names of this key, and below those of the next. */
export const pastKey = (kind: Kind, key: string): string => `${startOf(kind, key)}\x01`;

export function keyIn(name: string): string {
  const escaped = name.slice(1, name.indexOf('\0'));
  if (!escaped.includes('\x01')) return escaped;
  // eslint-disable-next-line no-control-regex -- these are the escapes
  return escaped.replace(/\x01(.)/gs, (_, next) => (next === '\x01' ? '\0' : '\x01'));
}

export const isCurrent = (name: string): boolean => name.endsWith('\0');
export const currentName = (key: string): string => nameOf(KIND.version, key);
export const olderName = (key: string, serial: number): string =>
  currentName(key) + hex(Number.MAX_SAFE_INTEGER - serial, SERIAL_DIGITS);
export const multipartName = (key: string, id: string): string => nameOf(KIND.multipart, key) + id;
/** `holding` is a list, or else the first blob. */
export const garbageName = (holding: string): string => KIND.garbage + holding;

export const listStart = (kind: 'b' | 'p', key: string, list: string): string => `${nameOf(kind, key)}${list}/`;
export const partName = (key: string, list: string, number: number): string =>
  listStart(KIND.part, key, list) + hex(number, NUMBER_DIGITS);
export const partBlobsStart = (key: string, list: string, number: number): string =>
  listStart(KIND.blobs, key, list) + hex(number, NUMBER_DIGITS);
/** Named after where in its part it ends, so that a seek finds an offset. */
export const blobsName = (key: string, list: string, number: number, end: number): string =>
  partBlobsStart(key, list, number) + hex(end, OFFSET_DIGITS);

/** Reads the name of a part, or of a page of blob ids. */
export function listIn(name: string): { list: string; number: number; end: number } {
  const [start, slash] = [name.indexOf('\0') + 1, name.lastIndexOf('/')];
  const [number, end] = [name.slice(slash + 1, slash + 1 + NUMBER_DIGITS), name.slice(slash + 1 + NUMBER_DIGITS)];
  return { list: name.slice(start, slash), number: parseInt(number, 16), end: parseInt(end, 16) };
}

export const idOfSerial = (serial: number): string => hex(serial, SERIAL_DIGITS);
export const idOf = ({ named, serial = 0 }: Version): string => (named ? idOfSerial(serial) : NULL_VERSION);
export const isVersionId = (id: string): boolean => id === NULL_VERSION || /^[01][0-9a-f]{13}$/.test(id);

/** A value is JSON, within Latin-1. */
export const encode = (value: unknown): string =>
  JSON.stringify(value).replace(/[\u0100-\uffff]/g, (character) => `\\u${hex(character.charCodeAt(0), 4)}`);

// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- an entry's name says what it holds
export const decode = <T>(value: string): T => JSON.parse(value) as T;

type Fixed = 'sizeBytes' | 'etag' | 'modifiedMs' | 'headers' | 'blobs';
/** Each field must be named, so that a new one is not left out. */
type Rest = Record<Exclude<keyof Version, Fixed>, unknown>;
type StoredVersion = [number, string, number, Version['headers'], BlobId[], Partial<Version>];

export function encodeVersion(version: Version): string {
  const { sizeBytes, etag, modifiedMs, headers, blobs, list, parts, serial, named, marker, replacedMs } = version;
  const { tags, retention, held } = version;
  const rest: Rest = { list, parts, serial, named, marker, replacedMs, tags, retention, held };
  return encode([sizeBytes, etag, modifiedMs, headers, blobs, rest]);
}

export function decodeVersion(value: string): Version {
  const [sizeBytes, etag, modifiedMs, headers, blobs, rest] = decode<StoredVersion>(value);
  return { sizeBytes, etag, modifiedMs, headers, blobs, ...rest };
}

/** A key as its owner wrote it. */
export const describeKey = (key: string): string => `key "${Buffer.from(key, 'latin1').toString()}"`;

export const describeVersion = (key: string, version: Version): string =>
  version.named ? `version ${idOf(version)} of ${describeKey(key)}` : describeKey(key);

export function describeIndexRange(first: string, last: string): string {
  const kind = first <= KIND.version && last >= KIND.version ? KIND.version : first.charAt(0);
  const end = (name: string, word: string): string =>
    name.startsWith(kind) && kind !== KIND.garbage ? ` ${word} ${describeKey(keyIn(name))}` : '';
  const what = { b: 'large objects', g: 'deleted objects', p: 'parts', u: 'unfinished uploads' }[kind];
  return `a page of the index${what ? ` of ${what}` : ''}${end(first, 'from')}${end(last, 'up to')}`;
}
