import { Budget } from '../runtime/budget.js';
import { messageOf } from '../runtime/errors.js';
import { Fault, isFault } from '../runtime/fault.js';
import { Notifier } from '../runtime/notifier.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import type { Transport } from '../runtime/transport.js';
import { KiB, MiB } from '../runtime/units.js';
import { type Hello, Link, type LinkOwner, payloadsOf } from './link.js';
import { type Lane, methodOf, type Rpc } from './rpc.js';

const TICK_MS = 250;
const TICKS_PER_BEAT = 2;

/** The bytes in flight to one service of one peer. Each service has its own, as one's calls wait on another's. */
const BUDGET_BYTES = 64 * MiB;
const LEAST_CALL_BYTES = 16 * KiB;

/** Finds out over each link whether the stores at its ends are the ones that were last seen there. */
export interface LinkCheck<Meta, Beat> extends Omit<LinkOwner<Meta, Beat>, 'serve' | 'onBeat'> {
  /** Whether both stores have passed, or null while that is not known. No data session opens before it is true. */
  outcomeOf(link: Link<Meta, Beat>): boolean | null;
  /** The node has answered a call, so its store may have got further. */
  onServed(): void;
  readonly changes: Notifier;
}

export interface InterconnectOptions<Meta, Beat> {
  check: LinkCheck<Meta, Beat>;
  node: string;
  transport: Transport;
  /** A link that is silent for this long is dropped, and its calls fail. */
  silenceMs: number;
  meta: () => Meta;
  beat: () => Beat;
  /** Whether a data session with a peer may open, may only stay open, or must close. */
  session: (hello: Hello<Meta>) => 'open' | 'keep' | 'close';
  /** Whether a peer is to get this node's hello and nothing more. */
  turnsAway: (hello: Hello<Meta>) => boolean;
}

export interface PeerState<Beat> {
  /** Null while the peer is down. */
  beat: Beat | null;
  silentMs: number;
  /** Whether it was ever up since this node started. */
  seen: boolean;
}

interface Peer<Meta, Beat> extends PeerState<Beat> {
  name: string;
  address: string;
  links: Partial<Record<Lane, Link<Meta, Beat> | undefined>>;
  budgets: Map<string, Budget>;
}

/**
 * A node's connections. It dials every peer for its own calls, and serves those that dial it. Hellos and heartbeats
 * always flow. Calls, except a rescue's, flow only in a data session: both stores must have passed the `LinkCheck`, and
 * the `session` option must agree. A call is never sent again here: it fails with UNREACHABLE, and the caller decides.
 *
 * `StorageNode` registers its services, calls `start` to listen, and calls `announce` whenever its config or its
 * store's identity changes. A timer sends heartbeats, drops silent links, and dials again. Each peer has a main link,
 * and a bulk link from the first copy on.
 */
export class Interconnect<Meta, Beat> implements Rpc {
  /** A peer came, went, or sent new metadata. */
  readonly changes = new Notifier();
  readonly beats = new Notifier();
  readonly #runtime: Runtime;
  readonly #options: InterconnectOptions<Meta, Beat>;
  readonly #services = new Map<string, object>();
  readonly #peers = new Map<string, Peer<Meta, Beat>>();
  readonly #links = new Set<Link<Meta, Beat>>();
  readonly #owner: LinkOwner<Meta, Beat>;
  #ticks = 0;

  constructor(runtime: Runtime, options: InterconnectOptions<Meta, Beat>) {
    this.#runtime = runtime;
    this.#options = options;
    const { check } = options;
    this.#owner = {
      trailerFor: (link) => check.trailerFor(link),
      onTrailer: (link, trailer) => check.onTrailer(link, trailer),
      onCheck: (link, step) => check.onCheck(link, step),
      serve: (service, method, request) => this.#serve(service, method, request),
      onHello: (link) => this.#onHello(link),
      onBeat: (link, beat) => this.#onBeat(link, beat),
      onClose: (link, cause) => this.#onClose(link, cause),
    };
    check.changes.subscribe(() => {
      for (const link of this.#links) this.#review(link);
      this.changes.notify();
    });
    runtime.signal.addEventListener('abort', () => this.#links.forEach((link) => link.close('the node is stopping')));
  }

  async start(address: string): Promise<void> {
    const runtime = this.#runtime;
    await this.#options.transport.listen(
      address,
      (stream) => this.#greet(new Link(runtime, stream, this.#owner, null)),
      runtime.signal,
    );
    startRoutine(runtime, { name: 'interconnect', everyMs: TICK_MS, round: () => this.#tick() });
  }

  register(name: string, service: object): void {
    this.#services.set(name, service);
  }

  /** To be called when this node's metadata changed, with the nodes that it now knows. */
  announce(peers: { name: string; interconnect: string }[]): void {
    for (const [name, peer] of this.#peers) {
      if (peers.some((known) => known.name === name && known.interconnect === peer.address)) continue;
      for (const link of [peer.links.main, peer.links.bulk]) link?.close('the node left the cluster or moved');
      this.#peers.delete(name);
    }
    for (const link of this.#links) this.#greet(link);
    for (const link of this.#links) this.#turnAway(link);
    for (const { name, interconnect: address } of peers) {
      if (name === this.#options.node || this.#peers.has(name)) continue;
      const peer = {
        name,
        address,
        beat: null,
        silentMs: 0,
        seen: false,
        links: {},
        budgets: new Map<string, Budget>(),
      };
      this.#peers.set(name, peer);
      this.#dial(peer, 'main');
    }
  }

  peer(name: string): PeerState<Beat> {
    if (name === this.#options.node) return { beat: this.#options.beat(), silentMs: 0, seen: true };
    return this.#peers.get(name) ?? { beat: null, silentMs: 0, seen: false };
  }

  isUp(name: string): boolean {
    return name === this.#options.node || Boolean(this.#peers.get(name)?.beat);
  }

  /** The hello of the process at a node's address, once both stores have passed their check. */
  checkedHelloOf(name: string): Hello<Meta> | null {
    const link = this.#peers.get(name)?.links.main;
    return link && this.#options.check.outcomeOf(link) ? link.hello : null;
  }

  hellos(): Hello<Meta>[] {
    return [...this.#links].flatMap(({ hello }) => hello ?? []);
  }

  async call(node: string, service: string, method: string, request: unknown, lane: Lane = 'main'): Promise<unknown> {
    if (node === this.#options.node) return this.#serve(service, method, request);
    const peer = this.#peers.get(node);
    if (!peer) throw new Fault('UNREACHABLE', `node ${node} is unknown`);
    let budget = peer.budgets.get(lane + service);
    if (!budget) peer.budgets.set(lane + service, (budget = new Budget(BUDGET_BYTES)));
    if (peer.beat && !peer.links[lane]) this.#dial(peer, lane);
    if (lane === 'bulk') await peer.links.bulk?.settled.promise;
    const sizeBytes = payloadsOf(request).reduce((total, { length }) => total + length, LEAST_CALL_BYTES);
    return budget.spend(sizeBytes, () => {
      const link = peer.links[lane];
      if (link?.carries(service)) return link.call(service, method, request);
      throw new Fault(
        'UNREACHABLE',
        peer.beat ? `there is no data session with node ${node}` : `node ${node} does not answer`,
      );
    });
  }

  async #serve(service: string, method: string, request: unknown): Promise<unknown> {
    const handler = methodOf(this.#services.get(service), method);
    if (!handler) throw new Fault('INVALID', `there is no call ${service}.${method}`);
    try {
      return await handler(request);
    } catch (error) {
      if (isFault(error)) throw error;
      this.#runtime.log.error({ err: error, service, method }, 'a call failed');
      throw new Fault('INTERNAL', messageOf(error));
    } finally {
      this.#options.check.onServed();
    }
  }

  #dial(peer: Peer<Meta, Beat>, lane: Lane): void {
    if (this.#runtime.signal.aborted) return;
    const link = new Link(this.#runtime, this.#options.transport.connect(peer.address), this.#owner, peer.name);
    peer.links[lane] = link;
    this.#greet(link);
  }

  #greet(link: Link<Meta, Beat>): void {
    this.#links.add(link);
    link.sendHello({ node: this.#options.node, meta: this.#options.meta() });
    link.sendBeat(this.#options.beat());
    this.#review(link);
  }

  #review(link: Link<Meta, Beat>): void {
    const outcome = this.#options.check.outcomeOf(link);
    const verdict = link.hello && outcome ? this.#options.session(link.hello) : 'close';
    if (verdict !== 'keep') link.setSession(verdict === 'open');
    if (outcome !== null) link.settled.resolve();
  }

  #turnAway(link: Link<Meta, Beat>): boolean {
    if (!link.hello || !this.#options.turnsAway(link.hello)) return false;
    link.hello = null;
    link.close('it is no longer a node of the cluster', this.#options.silenceMs);
    this.changes.notify();
    return true;
  }

  #onHello(link: Link<Meta, Beat>): void {
    if (this.#turnAway(link)) return;
    const { dialled } = link;
    if (dialled !== null && dialled !== link.hello?.node) {
      throw new Error(`node ${String(link.hello?.node)} answers at the address of node ${dialled}`);
    }
    this.#options.check.onHello(link);
    this.#review(link);
    // A peer that just came back need not wait for the next tick to be dialled.
    const caller = this.#peers.get(link.hello?.node ?? '');
    if (caller && !caller.links.main) this.#dial(caller, 'main');
    this.changes.notify();
  }

  #onBeat(link: Link<Meta, Beat>, beat: Beat): void {
    const peer = this.#peers.get(link.hello?.node ?? '');
    if (peer?.links.main !== link) return;
    const wasDown = peer.beat === null;
    peer.beat = beat;
    peer.silentMs = 0;
    peer.seen = true;
    if (wasDown) {
      this.#runtime.log.info({ peer: link.hello?.node }, 'a node is up');
      this.changes.notify();
    }
    this.beats.notify();
  }

  #onClose(link: Link<Meta, Beat>, cause: string): void {
    this.#links.delete(link);
    const peer = this.#peers.get(link.dialled ?? '');
    if (peer?.links.bulk === link) peer.links.bulk = undefined;
    if (peer?.links.main === link) {
      const wasUp = peer.beat !== null && !this.#runtime.signal.aborted;
      peer.links.main = undefined;
      peer.beat = null;
      if (wasUp) {
        this.#runtime.log.warn({ peer: peer.name, cause }, 'a node is down');
        peer.links.bulk?.close(cause);
        // The peer's tablets move once its neighbours agree that it is gone, so the news goes out at once.
        const beat = this.#options.beat();
        for (const other of this.#links) other.sendBeat(beat);
      }
    }
    this.#options.check.onClose(link, cause);
    if (link.hello) this.changes.notify();
  }

  #tick(): void {
    const beat = this.#ticks++ % TICKS_PER_BEAT === 0 ? this.#options.beat() : null;
    // Less than two beats would make a healthy, idle link look dead.
    const silenceMs = Math.max(this.#options.silenceMs, (TICKS_PER_BEAT + 2) * TICK_MS);
    for (const link of this.#links) {
      link.silentMs += TICK_MS;
      if (link.silentMs > silenceMs) link.close(`no answer for ${silenceMs} ms`);
      else if (beat) link.sendBeat(beat);
    }
    for (const peer of this.#peers.values()) {
      peer.silentMs = peer.beat && peer.links.main ? peer.links.main.silentMs : peer.silentMs + TICK_MS;
      if (!peer.links.main) this.#dial(peer, 'main');
    }
  }
}
