import type { Duplex } from 'node:stream';
import {
  ATTACH_OPTION,
  encodeOption,
  type Opened,
  type Opening,
  type Question,
} from '../frontends/nbd/attach-options.js';
import { Channel, Negotiation } from '../frontends/nbd/client.js';
import { Refusal } from '../frontends/nbd/export.js';
import { OPTION_REPLY } from '../frontends/nbd/protocol.js';
import { Hangup, type Wire } from '../frontends/nbd/wire.js';
import { type Clock, within } from '../runtime/clock.js';
import { PilebridgeError } from '../runtime/errors.js';
import type { Standing } from '../volumes/client/opener.js';

/** From the dial to the end of the TLS handshake. */
const GREETING_MS = 5000;

export interface NbdNode {
  name: string;
  pile: string;
  address: string;
}

export interface Dialer {
  connect: (address: string) => Duplex;
  /** Starts TLS on a stream. */
  secure?: ((plain: Duplex) => Duplex) | undefined;
}

/** What holds for every node becomes a `PilebridgeError`. Any other refusal is worth trying elsewhere or later. */
function explain(error: unknown): unknown {
  if (!(error instanceof Refusal)) return error;
  const [message = '', hint = ''] = error.message.split('\n');
  if (error.reply === OPTION_REPLY.unknown) return new PilebridgeError('USAGE', message, hint);
  return error.reply === OPTION_REPLY.policy ? new PilebridgeError('REFUSED', message, hint) : error;
}

/** A connection to a node, still in negotiation. It closes when `signal` aborts, unless `keepUntil` names another. */
export class NodeLink {
  readonly #stream: Duplex;
  readonly #negotiation: Promise<Negotiation>;
  #signal: AbortSignal | null = null;
  #wire: Wire | null = null;

  constructor(
    readonly node: NbdNode,
    { connect, secure }: Dialer,
    clock: Clock,
    signal: AbortSignal,
  ) {
    this.#stream = connect(node.address);
    this.#negotiation = within(clock, GREETING_MS, Negotiation.begin(this.#stream, secure), 'it');
    this.#negotiation.then(({ wire }) => (this.#wire = wire), this.close);
    this.keepUntil(signal);
  }

  /** Rises whenever bytes come or leave. */
  get progress(): number {
    return this.#wire?.progress ?? 0;
  }

  keepUntil(signal: AbortSignal): void {
    this.#signal?.removeEventListener('abort', this.close);
    this.#signal = signal;
    if (signal.aborted) this.close();
    else signal.addEventListener('abort', this.close);
  }

  readonly close = (): void => {
    this.#signal?.removeEventListener('abort', this.close);
    this.#wire?.stream.destroy();
    this.#stream.destroy();
  };

  /** The answer comes from the volume's tablet, so there is none while service is paused. */
  ask(question: Question): Promise<Standing> {
    return this.#option(ATTACH_OPTION.ask, question);
  }

  async open(opening: Opening): Promise<Opened & { channel: Channel }> {
    const opened = await this.#option<Opened>(ATTACH_OPTION.open, opening);
    return { ...opened, channel: new Channel((await this.#negotiation).wire) };
  }

  async #option<T>(option: number, value: object): Promise<T> {
    try {
      return JSON.parse((await (await this.#negotiation).option(option, encodeOption(value))).toString()) as T;
    } catch (error) {
      this.close();
      throw error instanceof SyntaxError ? new Hangup('its answer is malformed') : explain(error);
    }
  }
}
