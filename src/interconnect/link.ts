import type { Duplex } from 'node:stream';
import { messageOf } from '../runtime/errors.js';
import { Fault, type FaultCode, isFault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';
import { type Deferred, deferred } from '../runtime/tasks.js';
import { encodeFrame, type Frame, FrameReader, preamble } from './framing.js';

/** A request or a reply. Its `data`, if any, is sent as payloads. */
export type Body = unknown;

export interface Hello<Meta> {
  node: string;
  meta: Meta;
}

type Message<Meta, Beat> =
  | ['hello', Hello<Meta>]
  | ['beat', Beat]
  | ['check', unknown]
  | ['call', id: number, service: string, method: string, body: Body]
  | ['reply', id: number, body: Body]
  | ['fault', id: number, code: FaultCode, message: string, generation: number];

/** The one service that needs no data session, so that a disconnected pile can give back a lost blob. */
export const RESCUE_SERVICE = 'rescue';

export interface LinkOwner<Meta, Beat> {
  trailerFor(link: Link<Meta, Beat>): unknown;
  onTrailer(link: Link<Meta, Beat>, trailer: unknown): void;
  onCheck(link: Link<Meta, Beat>, step: unknown): void;
  serve(service: string, method: string, request: Body): Promise<Body>;
  onHello(link: Link<Meta, Beat>): void;
  onBeat(link: Link<Meta, Beat>, beat: Beat): void;
  onClose(link: Link<Meta, Beat>, cause: string): void;
}

/** Callers' budgets keep them far below this limit. It guards against a peer that ignores its budget. */
const MAX_CALLS_SERVED = 16_384;

export function payloadsOf(body: Body): Buffer[] {
  return (body as { data?: Buffer[] } | null | undefined)?.data ?? [];
}

function attach(body: Body, payloads: Buffer[]): Body {
  return payloads.length > 0 ? Object.assign(body as object, { data: payloads }) : body;
}

/**
 * One connection between two nodes. Hellos, heartbeats and the steps of the store check always flow. Calls, except a
 * rescue's, flow only while the data session is open: the serving side checks that before the work, and again before it
 * replies. Closing the session or the link fails every call that still waits, with UNREACHABLE.
 *
 * `Interconnect` makes a link for each connection that it dials or accepts, sends the hello, and calls `setSession` as
 * the check and the two configs allow. A bad frame or a broken stream closes the link for good.
 */
export class Link<Meta, Beat> {
  hello: Hello<Meta> | null = null;
  /** Resolves once it is known whether a session opens, or when the link closes. */
  readonly settled = deferred();
  /** The node that this side dialled. Null if the other side opened the connection. */
  readonly dialled: string | null;
  /** Counted in ticks of this process, so that its own freeze does not make the other side look dead. */
  silentMs = 0;
  readonly #runtime: Runtime;
  readonly #stream: Duplex;
  readonly #owner: LinkOwner<Meta, Beat>;
  readonly #reader = new FrameReader();
  readonly #calls = new Map<number, Deferred<Body>>();
  #nextCall = 0;
  #served = 0;
  #inSession = false;
  #corked = false;
  #closed = false;

  constructor(runtime: Runtime, stream: Duplex, owner: LinkOwner<Meta, Beat>, dialled: string | null) {
    this.dialled = dialled;
    this.#runtime = runtime;
    this.#stream = stream;
    this.#owner = owner;
    stream.on('data', (chunk: Buffer) => this.#receive(chunk));
    stream.on('error', (error) => this.close(messageOf(error)));
    stream.on('close', () => this.close('the connection was closed'));
    stream.write(preamble());
  }

  carries(service: string): boolean {
    return this.#inSession || (service === RESCUE_SERVICE && this.hello !== null && !this.#closed);
  }

  setSession(open: boolean, cause = 'the session was closed'): void {
    const wasOpen = this.#inSession;
    this.#inSession = open && !this.#closed;
    if (open || !(wasOpen || this.#closed)) return;
    for (const call of this.#calls.values()) call.reject(new Fault('UNREACHABLE', cause));
    this.#calls.clear();
  }

  sendHello(hello: Hello<Meta>): void {
    this.#send(['hello', hello]);
  }

  sendCheck(step: unknown): void {
    this.#send(['check', step]);
  }

  sendBeat(beat: Beat): void {
    this.#send(['beat', beat]);
  }

  /** Settles when the reply comes, the session closes, or the link has been silent for too long. */
  call(service: string, method: string, request: Body): Promise<Body> {
    const id = this.#nextCall++;
    const reply = deferred<Body>();
    this.#sendBody(request, (body) => ['call', id, service, method, body]);
    this.#calls.set(id, reply);
    return reply.promise;
  }

  /** With `lingerMs`, what has been sent gets that long to arrive. */
  close(cause: string, lingerMs = 0): void {
    if (this.#closed) return;
    this.#closed = true;
    if (lingerMs > 0) this.#runtime.clock.after(lingerMs, () => this.#stream.destroy());
    else this.#stream.destroy();
    this.setSession(false, cause);
    this.#owner.onClose(this, cause);
    this.settled.resolve();
  }

  #sendBody(body: Body, wrap: (body: Body) => Message<Meta, Beat>): void {
    const payloads = payloadsOf(body);
    this.#send(wrap(payloads.length > 0 ? Object.assign({}, body, { data: [] }) : body), payloads);
  }

  /** All that is sent in one turn leaves in one system call. */
  #send(message: Message<Meta, Beat>, payloads: Buffer[] = []): void {
    if (this.#closed) return;
    const parts = encodeFrame({ message, payloads, trailer: this.#owner.trailerFor(this) });
    if (!this.#corked) {
      this.#corked = true;
      this.#stream.cork();
      this.#runtime.clock.defer(() => {
        this.#corked = false;
        this.#stream.uncork();
      });
    }
    for (const part of parts) this.#stream.write(part);
  }

  #receive(chunk: Buffer): void {
    this.silentMs = 0;
    try {
      for (const frame of this.#reader.push(chunk)) if (!this.#closed) this.#dispatch(frame);
    } catch (error) {
      this.#runtime.log.warn({ peer: this.hello?.node, cause: messageOf(error) }, 'dropped a connection');
      this.close(messageOf(error));
    }
  }

  #dispatch(frame: Frame): void {
    const message = frame.message as Message<Meta, Beat>;
    // The trailer goes first, so that the sender's progress is noted before its reply is acted on.
    if (frame.trailer) this.#owner.onTrailer(this, frame.trailer);
    switch (message[0]) {
      case 'hello':
        this.hello = message[1];
        this.#owner.onHello(this);
        return;
      case 'check':
        this.#owner.onCheck(this, message[1]);
        return;
      case 'beat': {
        this.#owner.onBeat(this, message[1]);
        return;
      }
      case 'call': {
        const [, id, service, method, body] = message;
        if (this.#served >= MAX_CALLS_SERVED) throw new Error('too many calls at once');
        return void this.#serve(id, service, method, attach(body, frame.payloads));
      }
      case 'reply': {
        const [, id, body] = message;
        return this.#takeCall(id)?.resolve(attach(body, frame.payloads));
      }
      case 'fault': {
        const [, id, code, cause, generation] = message;
        return this.#takeCall(id)?.reject(new Fault(code, cause, generation));
      }
    }
  }

  #takeCall(id: number): Deferred<Body> | undefined {
    const call = this.#calls.get(id);
    this.#calls.delete(id);
    return call;
  }

  async #serve(id: number, service: string, method: string, request: Body): Promise<void> {
    this.#served += 1;
    try {
      this.#requireSession(service);
      const reply = await this.#owner.serve(service, method, request);
      this.#requireSession(service);
      this.#sendBody(reply, (body) => ['reply', id, body]);
    } catch (error) {
      const fault = isFault(error) ? error : new Fault('INTERNAL', messageOf(error));
      this.#send(['fault', id, fault.code, fault.message, fault.generation]);
    } finally {
      this.#served -= 1;
    }
  }

  #requireSession(service: string): void {
    if (!this.carries(service)) throw new Fault('UNREACHABLE', 'the other node has no data session with this one');
  }
}
