import { BLOCK_BYTES } from '../../disk/rows/requests.js';
import { messageOf } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import type { Volume } from '../../volumes/client/volume.js';
import {
  ALLOCATION_CONTEXT,
  EXPORT_FLAG,
  HANDSHAKE,
  INFO,
  MAGIC,
  MAX_OPTION_BYTES,
  MAX_PAYLOAD_BYTES,
  MAX_STRING_BYTES,
  OPTION,
  OPTION_REPLY,
  pack,
  text,
} from './protocol.js';
import { Hangup, type Wire } from './wire.js';

const MAX_OPTIONS = 4096;
const LEGACY_PADDING_BYTES = 124;

export interface Exports {
  refusal(): string | null;
  names(): Promise<string[]>;
  open(name: string): Promise<Volume | null>;
}

/** Ends with a client that has shown its certificate. */
export type StartTls = (plain: Wire) => Promise<Wire>;

export interface Session {
  wire: Wire;
  volume: Volume;
  structured: boolean;
  allocation: boolean;
}

/** An option is refused, and the negotiation goes on. */
class Refusal extends Error {
  constructor(
    readonly reply: number,
    message: string,
  ) {
    super(message);
  }
}

/** Reads an option's data, which must be exactly as long as its fields say. */
class Fields {
  #at = 0;

  constructor(private readonly bytes: Buffer) {}

  number(sizeBytes: 2 | 4): number {
    return this.#take(sizeBytes).readUIntBE(0, sizeBytes);
  }

  string(): string {
    const bytes = this.#take(this.number(4));
    if (bytes.length > MAX_STRING_BYTES) throw new Refusal(OPTION_REPLY.invalid, 'A string is too long.');
    return bytes.toString();
  }

  list<T>(count: number, item: () => T): T[] {
    const items: T[] = [];
    while (items.length < count) items.push(item());
    this.end();
    return items;
  }

  end(): void {
    if (this.#at !== this.bytes.length)
      throw new Refusal(OPTION_REPLY.invalid, 'The option has more data than it should.');
  }

  #take(sizeBytes: number): Buffer {
    if (this.#at + sizeBytes > this.bytes.length)
      throw new Refusal(OPTION_REPLY.invalid, 'The option has less data than it should.');
    return this.bytes.subarray(this.#at, (this.#at += sizeBytes));
  }
}

/** Fixed newstyle negotiation. */
export class Handshake {
  #structured = false;
  /** The export for which the client has chosen `base:allocation`. */
  #allocationOf: string | null = null;
  #padded = true;
  #encrypted = false;

  constructor(
    private wire: Wire,
    private readonly exports: Exports,
    /** If TLS is required: starts it. Until then, every other option but an abort is refused. */
    private readonly startTls: StartTls | null,
  ) {}

  /** Null if the client has aborted the negotiation. */
  async run(): Promise<Session | null> {
    let { wire } = this;
    const offered = HANDSHAKE.fixedNewstyle | HANDSHAKE.noZeroes;
    await wire.write(pack([8, MAGIC.init], [8, MAGIC.option], [2, offered]));
    const flags = (await wire.read(4)).readUInt32BE();
    if (flags & ~offered) throw new Hangup('the client sent unknown flags');
    this.#padded = !(flags & HANDSHAKE.noZeroes);

    for (let count = 0; count < MAX_OPTIONS; count++) {
      const header = await wire.read(16);
      const [option, sizeBytes] = [header.readUInt32BE(8), header.readUInt32BE(12)];
      if (header.readBigUInt64BE() !== MAGIC.option) throw new Hangup('an option has the wrong magic');
      if (sizeBytes > MAX_OPTION_BYTES) throw new Hangup(`an option claims ${sizeBytes} bytes`);
      const data = await wire.read(sizeBytes);
      const reply = (type: number, ...parts: Buffer[]): Promise<void> => {
        const body = Buffer.concat(parts);
        return wire.write(pack([8, MAGIC.optionReply], [4, option], [4, type], [4, body.length]), body);
      };
      try {
        if (this.startTls && option === OPTION.startTls) {
          new Fields(data).end();
          if (this.#encrypted) throw new Refusal(OPTION_REPLY.invalid, 'TLS has started already.');
          wire.detach();
          await reply(OPTION_REPLY.ack);
          wire = this.wire = await this.startTls(wire);
          this.#encrypted = true;
          continue;
        }
        if (this.startTls && !this.#encrypted && option !== OPTION.abort)
          throw new Refusal(OPTION_REPLY.tlsRequired, 'This server needs TLS and a client certificate. Use nbds://.');
        if (option === OPTION.exportName) return await this.#exportName(data.toString());
        const session = await this.#answer(option, new Fields(data), reply);
        await reply(OPTION_REPLY.ack);
        if (session || option === OPTION.abort) return session;
      } catch (error) {
        if (!(error instanceof Refusal) && !isFault(error)) throw error;
        // This option has no way to say why.
        if (option === OPTION.exportName) throw new Hangup(error.message);
        await reply(error instanceof Refusal ? error.reply : OPTION_REPLY.shutdown, text(messageOf(error)));
      }
    }
    throw new Hangup('the client sent too many options');
  }

  async #answer(
    option: number,
    fields: Fields,
    reply: (type: number, ...parts: Buffer[]) => Promise<void>,
  ): Promise<Session | null> {
    switch (option) {
      case OPTION.abort:
        return null;
      case OPTION.structuredReply:
        fields.end();
        this.#structured = true;
        return null;
      case OPTION.list:
        fields.end();
        this.#admit();
        for (const name of (await this.exports.names()).map(text))
          await reply(OPTION_REPLY.server, pack([4, name.length]), name);
        return null;
      case OPTION.info:
      case OPTION.go: {
        const name = fields.string();
        const asked = fields.list(fields.number(2), () => fields.number(2));
        const session = await this.#open(name);
        await reply(OPTION_REPLY.info, pack([2, INFO.export]), this.#describe(session));
        if (asked.includes(INFO.name)) await reply(OPTION_REPLY.info, pack([2, INFO.name]), text(name));
        await reply(OPTION_REPLY.info, pack([2, INFO.blockSize], [4, 1], [4, BLOCK_BYTES], [4, MAX_PAYLOAD_BYTES]));
        return option === OPTION.go ? session : null;
      }
      case OPTION.listMetaContext:
      case OPTION.setMetaContext: {
        const choosing = option === OPTION.setMetaContext;
        if (choosing) this.#allocationOf = null;
        const name = fields.string();
        const queries = fields.list(fields.number(4), () => fields.string());
        if (choosing && !this.#structured)
          throw new Refusal(OPTION_REPLY.invalid, 'Negotiate structured replies first.');
        await this.#open(name);
        if (
          !queries.includes(ALLOCATION_CONTEXT.name) &&
          (choosing || (queries.length > 0 && !queries.includes('base:')))
        )
          return null;
        if (choosing) this.#allocationOf = name;
        await reply(
          OPTION_REPLY.metaContext,
          pack([4, choosing ? ALLOCATION_CONTEXT.id : 0]),
          text(ALLOCATION_CONTEXT.name),
        );
        return null;
      }
      default:
        throw new Refusal(OPTION_REPLY.unsupported, `Option ${option} is not supported.`);
    }
  }

  async #exportName(name: string): Promise<Session> {
    const session = await this.#open(name);
    await this.wire.write(this.#describe(session), Buffer.alloc(this.#padded ? LEGACY_PADDING_BYTES : 0));
    return session;
  }

  #admit(): void {
    const refusal = this.exports.refusal();
    if (refusal !== null) throw new Refusal(OPTION_REPLY.shutdown, refusal);
  }

  async #open(name: string): Promise<Session> {
    this.#admit();
    const volume = await this.exports.open(name);
    if (!volume)
      throw new Refusal(
        OPTION_REPLY.unknown,
        `There is no volume "${name}". "pilebridge volume list" shows the volumes.`,
      );
    return { wire: this.wire, volume, structured: this.#structured, allocation: this.#allocationOf === name };
  }

  #describe({ volume, structured }: Session): Buffer {
    const { hasFlags, flush, fua, trim, writeZeroes, multiConn, dontFragment } = EXPORT_FLAG;
    return pack(
      [8, volume.sizeBytes],
      [2, hasFlags | flush | fua | trim | writeZeroes | multiConn | (structured ? dontFragment : 0)],
    );
  }
}
