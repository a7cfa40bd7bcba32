import type { Duplex } from 'node:stream';
import { BLOCK_BYTES } from '../../disk/rows/requests.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { isFault } from '../../runtime/fault.js';
import { chooseContexts, type Context, listContexts } from './contexts.js';
import { type Description, type Export, type Exports, Refusal } from './export.js';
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

/** Ends with a client that has shown its certificate. */
export type StartTls = (plain: Wire) => Promise<Wire>;

export interface HandshakeParts {
  /** Is given the stream as it is after TLS. */
  exportsFor: (stream: Duplex) => Exports;
  /** If TLS is required: starts it. Until then, every other option but an abort is refused. */
  startTls: StartTls | null;
  /** Bounds each wait for the client. A wait for the cluster is not counted. */
  patiently: <T>(wire: Wire, step: Promise<T>) => Promise<T>;
}

export interface Session {
  wire: Wire;
  export: Export;
  structured: boolean;
  contexts: Context[];
}

type Reply = (type: number, ...parts: Buffer[]) => Promise<void>;

/** Null for an error that no client is to be told of. */
function refusalOf(error: unknown): Refusal | null {
  if (error instanceof Refusal) return error;
  if (isFault(error)) return new Refusal(OPTION_REPLY.shutdown, error.message);
  if (!(error instanceof PilebridgeError)) return null;
  const reply = error.code === 'USAGE' ? OPTION_REPLY.unknown : OPTION_REPLY.policy;
  return new Refusal(reply, `${error.message}\n${error.hint}`);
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
  /** The metadata contexts that the client has chosen, and for which export. */
  #chosen: { name: string; contexts: Context[] } | null = null;
  #padded = true;
  /** Null until TLS has started, if it is required. */
  #exports: Exports | null;

  constructor(
    private wire: Wire,
    private readonly parts: HandshakeParts,
  ) {
    this.#exports = parts.startTls ? null : parts.exportsFor(wire.stream);
  }

  /** Null if the client has aborted the negotiation. */
  async run(): Promise<Session | null> {
    const offered = HANDSHAKE.fixedNewstyle | HANDSHAKE.noZeroes;
    await this.#write(pack([8, MAGIC.init], [8, MAGIC.option], [2, offered]));
    const flags = (await this.#read(4)).readUInt32BE();
    if (flags & ~offered) throw new Hangup('the client sent unknown flags');
    this.#padded = !(flags & HANDSHAKE.noZeroes);

    for (let count = 0; count < MAX_OPTIONS; count++) {
      const header = await this.#read(16);
      const [option, sizeBytes] = [header.readUInt32BE(8), header.readUInt32BE(12)];
      if (header.readBigUInt64BE() !== MAGIC.option) throw new Hangup('an option has the wrong magic');
      if (sizeBytes > MAX_OPTION_BYTES) throw new Hangup(`an option claims ${sizeBytes} bytes`);
      const data = await this.#read(sizeBytes);
      const reply: Reply = (type, ...parts) => {
        const body = Buffer.concat(parts);
        return this.#write(pack([8, MAGIC.optionReply], [4, option], [4, type], [4, body.length]), body);
      };
      try {
        if (option === OPTION.abort) return await reply(OPTION_REPLY.ack).then(() => null);
        if (this.parts.startTls && option === OPTION.startTls) {
          await this.#secure(this.parts.startTls, data, reply);
          continue;
        }
        const exports = this.#exports;
        if (!exports)
          throw new Refusal(OPTION_REPLY.tlsRequired, 'This server needs TLS and a client certificate. Use nbds://.');
        if (option === OPTION.exportName) return await this.#exportName(exports, data.toString());
        const session = await this.#answer(exports, option, data, reply);
        await reply(OPTION_REPLY.ack);
        if (session) return session;
      } catch (error) {
        const refusal = refusalOf(error);
        if (!refusal) throw error;
        // This option has no way to say why.
        if (option === OPTION.exportName) throw new Hangup(refusal.message);
        await reply(refusal.reply, text(refusal.message));
      }
    }
    throw new Hangup('the client sent too many options');
  }

  async #secure(startTls: StartTls, data: Buffer, reply: Reply): Promise<void> {
    new Fields(data).end();
    if (this.#exports) throw new Refusal(OPTION_REPLY.invalid, 'TLS has started already.');
    this.wire.detach();
    await reply(OPTION_REPLY.ack);
    this.wire = await this.parts.patiently(this.wire, startTls(this.wire));
    this.#exports = this.parts.exportsFor(this.wire.stream);
  }

  async #answer(exports: Exports, option: number, data: Buffer, reply: Reply): Promise<Session | null> {
    const fields = new Fields(data);
    switch (option) {
      case OPTION.structuredReply:
        fields.end();
        this.#structured = true;
        return null;
      case OPTION.list:
        fields.end();
        for (const name of (await exports.names()).map(text))
          await reply(OPTION_REPLY.server, pack([4, name.length]), name);
        return null;
      case OPTION.info:
      case OPTION.go: {
        const name = fields.string();
        const asked = fields.list(fields.number(2), () => fields.number(2));
        const session = option === OPTION.go ? await this.#open(exports, name) : null;
        const description = session?.export ?? (await exports.describe(name));
        await reply(OPTION_REPLY.info, pack([2, INFO.export]), this.#describe(description));
        if (asked.includes(INFO.name)) await reply(OPTION_REPLY.info, pack([2, INFO.name]), text(name));
        await reply(OPTION_REPLY.info, pack([2, INFO.blockSize], [4, 1], [4, BLOCK_BYTES], [4, MAX_PAYLOAD_BYTES]));
        return session;
      }
      case OPTION.listMetaContext:
      case OPTION.setMetaContext: {
        const choosing = option === OPTION.setMetaContext;
        if (choosing) this.#chosen = null;
        const name = fields.string();
        const queries = fields.list(fields.number(4), () => fields.string());
        if (choosing && !this.#structured)
          throw new Refusal(OPTION_REPLY.invalid, 'Negotiate structured replies first.');
        const description = await exports.describe(name);
        const contexts = choosing
          ? chooseContexts(description, queries)
          : listContexts(description, queries).map((listed) => ({ id: 0, name: listed }));
        if (choosing) this.#chosen = { name, contexts };
        for (const context of contexts)
          await reply(OPTION_REPLY.metaContext, pack([4, context.id]), text(context.name));
        return null;
      }
      default: {
        const answered = await exports.extension?.(option, data);
        if (!answered) throw new Refusal(OPTION_REPLY.unsupported, `Option ${option} is not supported.`);
        await reply(OPTION_REPLY.answer, answered.answer);
        return answered.export
          ? { wire: this.wire, export: answered.export, structured: true, contexts: [ALLOCATION_CONTEXT] }
          : null;
      }
    }
  }

  async #exportName(exports: Exports, name: string): Promise<Session> {
    const session = await this.#open(exports, name);
    await this.#write(this.#describe(session.export), Buffer.alloc(this.#padded ? LEGACY_PADDING_BYTES : 0));
    return session;
  }

  async #open(exports: Exports, name: string): Promise<Session> {
    const opened = await exports.open(name);
    const contexts = this.#chosen?.name === name ? this.#chosen.contexts : [];
    return { wire: this.wire, export: opened, structured: this.#structured, contexts };
  }

  #describe({ sizeBytes, readOnly, multiConn }: Description): Buffer {
    const { hasFlags, flush, fua, trim, writeZeroes } = EXPORT_FLAG;
    const flags =
      hasFlags |
      flush |
      fua |
      (readOnly ? EXPORT_FLAG.readOnly : trim | writeZeroes) |
      (multiConn ? EXPORT_FLAG.multiConn : 0) |
      (this.#structured ? EXPORT_FLAG.dontFragment : 0);
    return pack([8, sizeBytes], [2, flags]);
  }

  #read(sizeBytes: number): Promise<Buffer> {
    return this.parts.patiently(this.wire, this.wire.read(sizeBytes));
  }

  #write(...parts: Buffer[]): Promise<void> {
    return this.parts.patiently(this.wire, this.wire.write(...parts));
  }
}
