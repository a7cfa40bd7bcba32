import { createHash, hash } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { CHUNK_BYTES, MAX_PIECES, type Source } from '../../buckets/client/bucket.js';
import type { Headers } from '../../buckets/objects.js';
import { formatBytes, GiB, MiB } from '../../runtime/units.js';
import type { Sender } from './auth/access.js';
import type { Lease } from './admission.js';
import { checksummerFor, isChecksum } from './checksums.js';
import { ChunkDecoder } from './chunked.js';
import { notImplemented, S3Error } from './errors.js';
import { ALGORITHM, UNSIGNED_PAYLOAD } from './auth/signature.js';
import type { RequestHeaders } from './target.js';

export const MAX_PUT_BYTES = 5 * GiB;
const MAX_XML_BYTES = 4 * MiB;
const SIGNED_CHUNKS = [`STREAMING-${ALGORITHM}-PAYLOAD`, `STREAMING-${ALGORITHM}-PAYLOAD-TRAILER`];
const UNSIGNED_CHUNKS = `STREAMING-${UNSIGNED_PAYLOAD}-TRAILER`;

export function checkPutSize(sizeBytes: number): void {
  if (sizeBytes > MAX_PUT_BYTES)
    throw new S3Error(
      'EntityTooLarge',
      `One request stores at most ${formatBytes(MAX_PUT_BYTES)}. Use a multipart upload.`,
      { ProposedSize: sizeBytes, MaxSizeAllowed: MAX_PUT_BYTES },
    );
}

function checkXmlSize(sizeBytes: number): void {
  if (sizeBytes > MAX_XML_BYTES)
    throw new S3Error('MaxMessageLengthExceeded', `The XML of a request has at most ${formatBytes(MAX_XML_BYTES)}.`);
}

export function md5Check(headers: RequestHeaders): (md5: Buffer) => void {
  const claimed = headers['content-md5'];
  if (claimed !== undefined && !/^[\w+/]{22}==$/.test(claimed))
    throw new S3Error('InvalidDigest', 'Content-MD5 is not an MD5 in base64.');
  return (md5) => {
    if (claimed !== undefined && claimed !== md5.toString('base64'))
      throw new S3Error('BadDigest', 'The body does not match its Content-MD5.');
  };
}

interface Reader {
  push(bytes: Buffer): Buffer[];
  end(): void;
}

function moved(request: IncomingMessage): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => resolve(void request.off('readable', wake).off('close', wake));
    request.on('readable', wake).on('close', wake);
  });
}

/** A request's body: decoded, and held against its length, signatures and checksums before it counts as whole. */
export class Body {
  /** The checksum that it came with, once it has been read. */
  checksum: Headers = [];
  #usualChecksum: string | undefined;

  constructor(
    private readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    private readonly headers: RequestHeaders,
    private readonly seed: Sender['seed'],
    private readonly lease: Lease,
  ) {}

  /** For an object or a part, which is stored with these headers and its checksum. Without one, it gets the `usual`. */
  async source(headers: Headers, usual?: string): Promise<Source> {
    this.#usualChecksum = usual;
    if ((this.headers['content-length'] ?? this.headers['transfer-encoding']) === undefined)
      throw new S3Error('MissingContentLength', 'The request must say how long its body is.');
    const sizeBytes = this.#declaredBytes();
    checkPutSize(sizeBytes ?? 0);
    const checkMd5 = md5Check(this.headers);
    return {
      chunksInFlight: this.lease.transfer(sizeBytes ?? Infinity),
      pieces: sizeBytes !== null && sizeBytes <= CHUNK_BYTES ? await this.#whole(checkPutSize, true) : this.pieces(),
      finish: (md5) => {
        checkMd5(md5);
        return [...headers, ...this.checksum];
      },
    };
  }

  /** With `ownChecksum` false, a checksum header is about something else. */
  async text(ownChecksum = true): Promise<string> {
    const sizeBytes = this.#declaredBytes() ?? MAX_XML_BYTES;
    checkXmlSize(sizeBytes);
    const checkMd5 = md5Check(this.headers);
    this.lease.take(2 * sizeBytes);
    const bytes = await this.#whole(checkXmlSize, ownChecksum);
    checkMd5(hash('md5', bytes, 'buffer'));
    try {
      return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
    } catch {
      throw new S3Error('MalformedXML', 'The XML is not UTF-8.');
    }
  }

  get #payloadHash(): string {
    return this.headers['x-amz-content-sha256'] ?? UNSIGNED_PAYLOAD;
  }

  get #isChunked(): boolean {
    return this.#payloadHash.startsWith('STREAMING-') || /\baws-chunked\b/.test(this.headers['content-encoding'] ?? '');
  }

  #declaredBytes(): number | null {
    const name = this.#isChunked ? 'x-amz-decoded-content-length' : 'content-length';
    const text = this.headers[name];
    if (text === undefined) return this.#isChunked || this.headers['transfer-encoding'] ? null : 0;
    if (!/^\d{1,15}$/.test(text)) throw new S3Error('InvalidArgument', `${name} must be a whole number.`);
    return Number(text);
  }

  async *pieces(): AsyncGenerator<Buffer> {
    const reader = await this.#begin(checkPutSize, true);
    // The connection must outlive a refusal, or the client would never see it.
    for await (const bytes of this.request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>)
      yield* reader.push(bytes);
    reader.end();
  }

  async #whole(checkSize: (sizeBytes: number) => void, ownChecksum: boolean): Promise<Buffer> {
    const { request } = this;
    const reader = await this.#begin(checkSize, ownChecksum);
    const pieces: Buffer[] = [];
    while (!request.complete || request.readableLength > 0) {
      const bytes = request.read() as Buffer | null;
      if (bytes) pieces.push(...reader.push(bytes));
      else if (request.destroyed) throw new S3Error('IncompleteBody', 'The client has gone.');
      else await moved(request);
      if (pieces.length > MAX_PIECES) pieces.push(Buffer.concat(pieces.splice(0)));
    }
    request.resume();
    reader.end();
    return pieces.length === 1 && pieces[0] ? pieces[0] : Buffer.concat(pieces);
  }

  /** Asks for the body. `end` throws unless all that was pushed is as the request says. */
  async #begin(checkSize: (sizeBytes: number) => void, ownChecksum: boolean): Promise<Reader> {
    const { headers } = this;
    const payloadHash = this.#payloadHash;
    const digest = /^[0-9a-f]{64}$/i.test(payloadHash) ? createHash('sha256') : null;
    if (!digest && ![UNSIGNED_PAYLOAD, UNSIGNED_CHUNKS, ...SIGNED_CHUNKS].includes(payloadHash))
      throw notImplemented(`The x-amz-content-sha256 "${payloadHash}"`);
    const decoder = this.#isChunked ? new ChunkDecoder(SIGNED_CHUNKS.includes(payloadHash) ? this.seed : null) : null;
    const announced = headers['x-amz-trailer']?.toLowerCase().split(/\s*,\s*/) ?? [];
    const [given, second] = ownChecksum ? [...Object.keys(headers), ...announced].filter(isChecksum) : [];
    if (second !== undefined) throw new S3Error('InvalidRequest', 'A request may have only one checksum.');
    const name = given ?? this.#usualChecksum;
    if (name !== (this.#usualChecksum ?? name))
      throw new S3Error(
        'InvalidRequest',
        `The upload was begun with ${this.#usualChecksum ?? ''}, and this part has ${name ?? ''}.`,
      );
    const checksummer = name === undefined ? null : await checksummerFor(name);
    const declaredBytes = this.#declaredBytes();

    if (headers['expect']) this.response.writeContinue();
    let sizeBytes = 0;
    this.lease.watch(true);
    const push = (bytes: Buffer): Buffer[] => {
      digest?.update(bytes);
      const pieces = decoder?.push(bytes) ?? [bytes];
      for (const piece of pieces) {
        checkSize((sizeBytes += piece.length));
        if (sizeBytes > (declaredBytes ?? Infinity))
          throw new S3Error('IncompleteBody', 'The body is longer than it says.');
        checksummer?.update(piece);
      }
      return pieces;
    };
    const end = (): void => {
      this.lease.watch(false);
      const trailers = decoder?.end();
      if (sizeBytes < (declaredBytes ?? 0)) throw new S3Error('IncompleteBody', 'The body is shorter than it says.');
      if (digest && digest.digest('hex') !== payloadHash.toLowerCase())
        throw new S3Error('XAmzContentSHA256Mismatch', 'The body does not match its x-amz-content-sha256.');
      if ([...(trailers?.keys() ?? [])].some((trailer) => !announced.includes(trailer)))
        throw new S3Error('MalformedTrailerError', 'The body has a trailer that x-amz-trailer does not name.');
      if (name === undefined || !checksummer) return;
      const computed = checksummer.digest().toString('base64');
      const claimed = given === undefined ? computed : (headers[name] ?? trailers?.get(name));
      if (claimed === undefined) throw new S3Error('MalformedTrailerError', `The trailer ${name} is missing.`);
      if (claimed !== computed) throw new S3Error('BadDigest', `The body does not match its ${name}.`);
      this.checksum = [[name, claimed]];
    };
    return { push, end };
  }
}
