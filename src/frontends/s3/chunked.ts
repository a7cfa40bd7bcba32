import { createHash } from 'node:crypto';
import type { Sender } from './auth/access.js';
import { S3Error } from './errors.js';
import { sameSignature } from './auth/signature.js';

const MAX_LINE_BYTES = 1024;
const MAX_TRAILER_LINES = 16;
const TRAILER_SIGNATURE = 'x-amz-trailer-signature';
const LF = 10;

const malformed = (why: string): S3Error => new S3Error('IncompleteBody', `The aws-chunked body ${why}.`);

/**
 * Decodes an `aws-chunked` body. Data is passed on before its chunk's signature is checked, so nothing may be kept
 * until `end` has returned.
 */
export class ChunkDecoder {
  #expecting: 'size' | 'data' | 'break' | 'trailer' = 'size';
  #line = '';
  #leftBytes = 0;
  #chunk = { signature: '', hash: createHash('sha256') };
  #previous: string;
  readonly #trailers: string[] = [];

  constructor(private readonly seed: Sender['seed']) {
    this.#previous = seed?.signature ?? '';
  }

  push(bytes: Buffer): Buffer[] {
    const data: Buffer[] = [];
    for (let at = 0; at < bytes.length;) {
      if (this.#expecting === 'data') {
        const piece = bytes.subarray(at, at + this.#leftBytes);
        data.push(piece);
        if (this.seed) this.#chunk.hash.update(piece);
        at += piece.length;
        if ((this.#leftBytes -= piece.length) === 0) this.#endChunk('break');
        continue;
      }
      const found = bytes.indexOf(LF, at);
      const end = found < 0 ? bytes.length : found;
      if (this.#line.length + end - at > MAX_LINE_BYTES) throw malformed('has too long a line');
      this.#line += bytes.toString('latin1', at, end);
      at = end + 1;
      if (found >= 0) this.#endLine();
    }
    return data;
  }

  /** Returns the trailers. */
  end(): Map<string, string> {
    if (this.#expecting !== 'trailer') throw malformed('ends before its last chunk');
    const trailers = new Map(
      [...this.#trailers, this.#line]
        .filter((line) => line.trim() !== '')
        .map((line) => {
          const [, name, value = ''] = /^([\w-]+):(.*)$/s.exec(line) ?? [];
          if (name === undefined) throw new S3Error('MalformedTrailerError', 'A trailer is not NAME:VALUE.');
          return [name.toLowerCase(), value.trim()];
        }),
    );
    const signature = trailers.get(TRAILER_SIGNATURE) ?? '';
    trailers.delete(TRAILER_SIGNATURE);
    if (this.seed && trailers.size > 0)
      this.#check(this.seed.signer.trailer(this.#previous, [...trailers].sort()), signature);
    return trailers;
  }

  #endLine(): void {
    const line = this.#line.replace(/\r$/, '');
    this.#line = '';
    if (this.#expecting === 'trailer') {
      if (this.#trailers.push(line) > MAX_TRAILER_LINES) throw malformed('goes on after its last chunk');
    } else if (this.#expecting === 'break') {
      if (line !== '') throw malformed('has a chunk that is longer than it says');
      this.#expecting = 'size';
    } else {
      const [, size, signature = ''] = /^([0-9a-f]{1,12})(?:;chunk-signature=(\S*))?$/i.exec(line) ?? [];
      if (size === undefined) throw malformed('has a chunk without a size');
      this.#chunk = { signature, hash: createHash('sha256') };
      this.#leftBytes = parseInt(size, 16);
      this.#expecting = 'data';
      if (this.#leftBytes === 0) this.#endChunk('trailer');
    }
  }

  #endChunk(next: 'break' | 'trailer'): void {
    if (this.seed)
      this.#check(this.seed.signer.chunk(this.#previous, this.#chunk.hash.digest('hex')), this.#chunk.signature);
    this.#expecting = next;
  }

  #check(made: string, claimed: string): void {
    if (!sameSignature(made, claimed))
      throw new S3Error('SignatureDoesNotMatch', 'A part of the body does not match its signature.');
    this.#previous = made;
  }
}
