import { crc32 } from '@node-rs/crc32';
import { Packr } from 'msgpackr';
import { Fault } from '../runtime/fault.js';
import { MiB } from '../runtime/units.js';

const PROTOCOL_VERSION = 1;
const MAX_FRAME_BYTES = 32 * MiB;

const MAGIC = 'PILEBRDG';
const PREAMBLE_BYTES = 12;
/** The frame's length, the encoded message's length, and a checksum of all that follows. */
const HEADER_BYTES = 12;

const codec = new Packr({ useRecords: false });

/** Payloads travel behind the message and never pass through the codec, which would copy them. */
export interface Frame {
  message: unknown;
  payloads: Buffer[];
  /** What the sender adds to every frame. The first release sends none, and ignores it. */
  trailer?: unknown;
}

/** The first bytes of a connection, which no later version may change. */
export function preamble(version = PROTOCOL_VERSION): Buffer {
  const bytes = Buffer.alloc(PREAMBLE_BYTES, MAGIC);
  bytes.writeUInt32LE(version, MAGIC.length);
  return bytes;
}

export function encodeFrame({ message, payloads, trailer }: Frame): Buffer[] {
  const body = codec.pack([message, payloads.map(({ length }) => length), trailer]);
  const head = Buffer.allocUnsafe(HEADER_BYTES + body.length);
  const frameBytes = payloads.reduce((total, { length }) => total + length, head.length);
  if (frameBytes > MAX_FRAME_BYTES) throw new Fault('INVALID', `a frame of ${frameBytes} bytes is too large to send`);
  head.writeUInt32LE(frameBytes);
  head.writeUInt32LE(body.length, 4);
  head.writeUInt32LE(
    payloads.reduce((crc, payload) => crc32(payload, crc), crc32(body)),
    8,
  );
  body.copy(head, HEADER_BYTES);
  return [head, ...payloads];
}

function decodeFrame(bytes: Buffer): Frame {
  if (crc32(bytes.subarray(HEADER_BYTES)) !== bytes.readUInt32LE(8)) throw new Error('a frame fails its checksum');
  let offset = HEADER_BYTES + bytes.readUInt32LE(4);
  const [message, lengths, trailer] = codec.unpack(bytes.subarray(HEADER_BYTES, offset)) as [
    unknown,
    number[],
    unknown,
  ];
  const payloads = lengths.map((length) => bytes.subarray(offset, (offset += length)));
  if (offset !== bytes.length) throw new Error('a frame is not as long as its parts');
  return { message, payloads, trailer };
}

/** Turns a byte stream into frames. It throws on anything else, after which the connection is useless. */
export class FrameReader {
  #chunks: Buffer[] = [];
  #bufferedBytes = 0;
  #neededBytes = PREAMBLE_BYTES;
  #greeted = false;

  push(chunk: Buffer): Frame[] {
    this.#chunks.push(chunk);
    this.#bufferedBytes += chunk.length;
    if (this.#bufferedBytes < this.#neededBytes) return [];
    let bytes = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    if (!this.#greeted) {
      checkPreamble(bytes);
      this.#greeted = true;
      bytes = bytes.subarray(PREAMBLE_BYTES);
    }
    const frames: Frame[] = [];
    for (;;) {
      this.#neededBytes = bytes.length < HEADER_BYTES ? HEADER_BYTES : bytes.readUInt32LE();
      if (this.#neededBytes < HEADER_BYTES || this.#neededBytes > MAX_FRAME_BYTES) {
        throw new Error(`a frame claims ${this.#neededBytes} bytes`);
      }
      if (bytes.length < this.#neededBytes) break;
      frames.push(decodeFrame(bytes.subarray(0, this.#neededBytes)));
      bytes = bytes.subarray(this.#neededBytes);
    }
    this.#chunks = bytes.length > 0 ? [bytes] : [];
    this.#bufferedBytes = bytes.length;
    return frames;
  }
}

function checkPreamble(bytes: Buffer): void {
  if (bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) throw new Error('the other side is no pilebridge node');
  const version = bytes.readUInt32LE(MAGIC.length);
  if (version === PROTOCOL_VERSION) return;
  throw new Error(
    `the other side speaks protocol ${version}, and this node ${PROTOCOL_VERSION}; upgrade the older one`,
  );
}
