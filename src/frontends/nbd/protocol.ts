// The numbers of the NBD protocol, as its document doc/proto.md gives them.
import { KiB, MiB } from '../../runtime/units.js';

export const MAGIC = {
  init: 0x4e42444d41474943n,
  option: 0x49484156454f5054n,
  optionReply: 0x3e889045565a9n,
  request: 0x25609513,
  simple: 0x67446698,
  structured: 0x668e33ef,
};
export const HANDSHAKE = { fixedNewstyle: 1, noZeroes: 2 };
export const OPTION = {
  exportName: 1,
  abort: 2,
  list: 3,
  startTls: 5,
  info: 6,
  go: 7,
  structuredReply: 8,
  listMetaContext: 9,
  setMetaContext: 10,
};
const ERROR_BIT = 2 ** 31;
export const OPTION_REPLY = {
  ack: 1,
  server: 2,
  info: 3,
  metaContext: 4,
  /** Not of the protocol: the answer to an option of `volume attach`. */
  answer: 0x70620001,
  unsupported: ERROR_BIT + 1,
  policy: ERROR_BIT + 2,
  invalid: ERROR_BIT + 3,
  tlsRequired: ERROR_BIT + 5,
  unknown: ERROR_BIT + 6,
  shutdown: ERROR_BIT + 7,
};
export const INFO = { export: 0, name: 1, blockSize: 3 };
export const EXPORT_FLAG = {
  hasFlags: 1,
  readOnly: 2,
  flush: 4,
  fua: 8,
  trim: 32,
  writeZeroes: 64,
  dontFragment: 128,
  multiConn: 256,
};
export const COMMAND = { read: 0, write: 1, disconnect: 2, flush: 3, trim: 4, writeZeroes: 6, blockStatus: 7 };
export const COMMAND_FLAG = {
  fua: 1,
  noHole: 2,
  dontFragment: 4,
  one: 8,
  /** Not of the protocol: a flush of `volume attach`, which has yet to tell its client of a loss. */
  untold: 2 ** 15,
};
export const CHUNK = { data: 1, blockStatus: 5, error: 2 ** 15 + 1 };
export const CHUNK_DONE = 1;
export const HOLE_OF_ZEROS = 3;
export const ERRNO = { permission: 1, io: 5, invalid: 22, noSpace: 28 };

export const DIRTY = 1;

export const ALLOCATION_CONTEXT = { id: 1, name: 'base:allocation' };
export const MAX_PAYLOAD_BYTES = 32 * MiB;
export const MAX_OPTION_BYTES = 64 * KiB;
export const MAX_STRING_BYTES = 4 * KiB;

export const SOCKET_OPTIONS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 };

export const REQUEST_BYTES = 28;

export interface Request {
  command: number;
  flags: number;
  offset: number;
  length: number;
}

/** A field of 8 bytes, without the cost of a BigInt. It is exact up to 2^53, which is far beyond any volume. */
export const readLong = (bytes: Buffer, at: number): number =>
  bytes.readUInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);

export function writeLong(bytes: Buffer, value: number, at: number): void {
  bytes.writeUInt32BE(Math.floor(value / 2 ** 32), at);
  bytes.writeUInt32BE(value % 2 ** 32, at + 4);
}

export function packRequest({ command, flags, offset, length }: Request, cookie: number): Buffer {
  const bytes = Buffer.allocUnsafe(REQUEST_BYTES);
  bytes.writeUInt32BE(MAGIC.request);
  bytes.writeUInt16BE(flags, 4);
  bytes.writeUInt16BE(command, 6);
  writeLong(bytes, cookie, 8);
  writeLong(bytes, offset, 16);
  bytes.writeUInt32BE(length, 24);
  return bytes;
}

/** Big-endian numbers of 2, 4 or 8 bytes. */
export function pack(...fields: [sizeBytes: 2 | 4 | 8, value: number | bigint][]): Buffer {
  const bytes = Buffer.allocUnsafe(fields.reduce((total, [sizeBytes]) => total + sizeBytes, 0));
  let at = 0;
  for (const [sizeBytes, value] of fields)
    at = sizeBytes === 8 ? bytes.writeBigUInt64BE(BigInt(value), at) : bytes.writeUIntBE(Number(value), at, sizeBytes);
  return bytes;
}

/** Cut to the protocol's limit, between two characters. */
export function text(message: string): Buffer {
  const bytes = Buffer.alloc(Math.min(MAX_STRING_BYTES, Buffer.byteLength(message)));
  return bytes.subarray(0, bytes.write(message.replaceAll('\0', ' ')));
}
