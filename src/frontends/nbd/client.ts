import type { Duplex } from 'node:stream';
import { ignore } from '../../runtime/tasks.js';
import { Failure, Refusal } from './export.js';
import {
  CHUNK,
  COMMAND,
  HANDSHAKE,
  MAGIC,
  MAX_OPTION_BYTES,
  MAX_PAYLOAD_BYTES,
  OPTION,
  OPTION_REPLY,
  pack,
  packRequest,
  readLong,
  type Request,
  text,
} from './protocol.js';
import { Slabs } from './slabs.js';
import { Hangup, Wire } from './wire.js';

const SIMPLE_HEADER_BYTES = 16;
/** Room for the offset before the data of a read. */
const MAX_CHUNK_BYTES = MAX_PAYLOAD_BYTES + 8;

/** A client's side of the negotiation with a pilebridge server. */
export class Negotiation {
  private constructor(readonly wire: Wire) {}

  /** `secure` starts TLS on the stream. */
  static async begin(stream: Duplex, secure?: (plain: Duplex) => Duplex): Promise<Negotiation> {
    const wire = new Wire(stream);
    if ((await wire.read(18)).readBigUInt64BE() !== MAGIC.init) throw new Hangup('it is not an NBD server');
    void wire.write(pack([4, HANDSHAKE.fixedNewstyle | HANDSHAKE.noZeroes]));
    const plain = new Negotiation(wire);
    if (!secure) return plain;
    await plain.option(OPTION.startTls, Buffer.alloc(0));
    wire.detach();
    return new Negotiation(new Wire(secure(stream)));
  }

  /** Returns the data of the last reply before the acknowledgement. An error reply is thrown as a `Refusal`. */
  async option(option: number, data: Buffer): Promise<Buffer> {
    const { wire } = this;
    void wire.write(pack([8, MAGIC.option], [4, option], [4, data.length]), data);
    for (let answer: Buffer = Buffer.alloc(0); ;) {
      const header = await wire.read(20);
      const [type, sizeBytes] = [header.readUInt32BE(12), header.readUInt32BE(16)];
      if (header.readBigUInt64BE() !== MAGIC.optionReply || sizeBytes > MAX_OPTION_BYTES)
        throw new Hangup('the reply to an option is malformed');
      const body = await wire.read(sizeBytes);
      if (type === OPTION_REPLY.ack) return answer;
      if (type >= OPTION_REPLY.unsupported) throw new Refusal(type, body.toString());
      answer = body;
    }
  }

  async go(exportName: string): Promise<Channel> {
    const name = text(exportName);
    await this.option(OPTION.structuredReply, Buffer.alloc(0));
    await this.option(OPTION.go, Buffer.concat([pack([4, name.length]), name, pack([2, 0])]));
    return new Channel(this.wire);
  }
}

interface Pending {
  resolve: (data: Buffer[]) => void;
  reject: (error: unknown) => void;
}

/**
 * A client's side of the transmission phase, with structured replies. A pilebridge server answers each request in one
 * piece, so a reply in several chunks is not understood.
 */
export class Channel {
  /** Resolves with the cause once no more replies can come. */
  readonly closed: Promise<string>;
  readonly #pending = new Map<number, Pending>();
  #hangup: Hangup | null = null;
  #cookie = 0;

  constructor(readonly wire: Wire) {
    this.closed = this.#receive().catch((error: unknown) => {
      wire.stream.destroy();
      const hangup = (this.#hangup = error instanceof Hangup ? error : new Hangup('a reply is malformed'));
      for (const { reject } of this.#pending.values()) reject(hangup);
      this.#pending.clear();
      return hangup.message;
    });
  }

  get busy(): boolean {
    return this.#pending.size > 0;
  }

  /** Resolves with the data that was read, or with the descriptors of a block status. Throws `Failure` or `Hangup`. */
  request(request: Request, payload: Buffer[] = []): Promise<Buffer[]> {
    if (this.#hangup) return Promise.reject(this.#hangup);
    const header = packRequest(request, ++this.#cookie);
    void this.wire.write(header, ...payload);
    return new Promise((resolve, reject) => this.#pending.set(this.#cookie, { resolve, reject }));
  }

  /** Resolves once the server has closed the connection. */
  async disconnect(): Promise<void> {
    await this.request({ command: COMMAND.disconnect, flags: 0, offset: 0, length: 0 }).catch(ignore);
  }

  async #receive(): Promise<never> {
    const { wire } = this;
    for (;;) {
      const header = wire.take(SIMPLE_HEADER_BYTES) ?? (await wire.read(SIMPLE_HEADER_BYTES));
      const cookie = readLong(header, 8);
      const pending = this.#pending.get(cookie);
      const magic = header.readUInt32BE();
      if (!pending || (magic !== MAGIC.structured && (magic !== MAGIC.simple || header.readUInt32BE(4) !== 0)))
        throw new Hangup('a reply is malformed');
      let data: Buffer[] = [];
      let failure: Failure | null = null;
      if (magic === MAGIC.structured) {
        const [type, sizeBytes] = [header.readUInt16BE(6), (wire.take(4) ?? (await wire.read(4))).readUInt32BE()];
        const leadBytes = type === CHUNK.data ? 8 : 4;
        if (sizeBytes > MAX_CHUNK_BYTES || sizeBytes < leadBytes) throw new Hangup(`a reply claims ${sizeBytes} bytes`);
        const errno = (wire.take(leadBytes) ?? (await wire.read(leadBytes))).readUInt32BE();
        data = wire.takeParts(sizeBytes - leadBytes) ?? (await wire.readParts(sizeBytes - leadBytes));
        if (type === CHUNK.error) failure = new Failure(errno, Buffer.concat(data).toString('utf8', 2));
        if (type === CHUNK.data) Slabs.lend(data);
        else data = [Buffer.concat(data)];
      }
      this.#pending.delete(cookie);
      if (failure) pending.reject(failure);
      else pending.resolve(data);
    }
  }
}
