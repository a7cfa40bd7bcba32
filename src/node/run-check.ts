import type { Beat } from '../controller/peers.js';
import { isBehind, type Progress, type Sighting, wentBack } from '../disk/runs/history.js';
import type { Distrust, RunLedger } from '../disk/runs/run-ledger.js';
import { type ClusterConfig, incarnationOf, type NodeConfig, stillCounts } from '../distconf/config.js';
import { areDiverged, newestFrom } from '../distconf/lineage.js';
import type { LinkCheck } from '../interconnect/interconnect.js';
import type { Hello, Link } from '../interconnect/link.js';
import { PilebridgeError } from '../runtime/errors.js';
import { isFault } from '../runtime/fault.js';
import { Notifier } from '../runtime/notifier.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Meta } from './config-keeper.js';
import { distrustOf, isInFork } from './forks.js';

/** How long new progress waits for a frame of its own. Under load another frame often carries it sooner. */
const TELL_AFTER_MS = 10;

type NodeLink = Link<Meta, Beat>;
type Trailer = [progress: Progress, heard: number];
type Verdict = 'current' | 'behind' | 'clone';

/** Each side sends `recall`, the other its `answer`, and the first its `verdict`. `progress` is only its trailer. */
type Step = ['recall', Sighting | null] | ['answer', Verdict] | ['verdict', Verdict] | ['progress'];

/** How far the check has got on one link. */
interface Exchange {
  link: NodeLink;
  hello: Hello<Meta>;
  trailer: Trailer | null;
  told: Progress;
  /** What this node last recalled of the other, how often it has, and how many answers came. */
  asked: Sighting | null;
  asks: number;
  answers: number;
  answer: Verdict | null;
  /** This node has dialled the other in vain since the link came in. */
  undialable: boolean;
  /** The other run at the node's address, and the ask whose answer proves that both are alive. */
  rival: { exchange: Exchange; ask: number } | null;
  given: Verdict | null;
  /** Whether the other's progress is remembered. */
  followed: boolean;
  /** What the other node recalls of this one, and its verdict. */
  recalled: Sighting | null;
  received: Verdict | null;
}

/**
 * Keeps a store that went back in time, and a second process under one node's name, out of every data session.
 *
 * On each link both sides say what they remember of the other. A store that finds itself behind that is distrusted. A
 * node remembers a new run only once that has passed, so a restored store never replaces the memory that exposes it.
 * Of two runs under one name, the one at the node's address counts.
 */
export class RunCheck implements LinkCheck<Meta, Beat> {
  readonly changes = new Notifier();
  readonly #exchanges = new Map<NodeLink, Exchange>();
  readonly #byNode = new Map<string, Set<Exchange>>();
  /** The run of each node that has passed. */
  readonly #current = new Map<string, string>();
  /**
   * How many frames each node has sent over links that passed. A process that was resumed from an image has too few.
   */
  readonly #heard = new Map<string, number>();
  /** The nodes that have given a verdict, or could not be asked. */
  readonly #consulted = new Set<string>();
  readonly #confirmers = new Set<string>();
  /**
   * The node that took this process for a clone. That is final, or the clone would step in whenever the original
   * restarts.
   */
  #refusedBy: string | null = null;
  #told: Progress = [0, 0];
  #telling = false;
  #started = false;
  #resumed = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly node: string,
    private readonly ledger: RunLedger,
    private readonly config: () => ClusterConfig | null,
  ) {}

  /**
   * Whether the store may serve: every node that can be reached has had its say, and none took this one for a clone.
   */
  get cleared(): boolean {
    this.#started ||=
      this.config()?.nodes.every(({ name }) => name === this.node || this.#consulted.has(name)) ?? false;
    return this.#started && !this.#resumed && !this.ledger.condemning && this.refusal === null;
  }

  /** Why this process must not act as its node. */
  get refusal(): string | null {
    return this.#refusedBy === null
      ? null
      : `Node ${this.#refusedBy} has reached another process as node ${this.node}, so this one is a clone. Stop it.`;
  }

  /** The nodes of which this one refuses a second process. */
  get clones(): string[] {
    const refused = [...this.#exchanges.values()].filter(({ given }) => given === 'clone');
    return [...new Set(refused.map(({ hello }) => hello.node))];
  }

  /** The nodes that have found this run current. */
  get confirmers(): string[] {
    return [...this.#confirmers];
  }

  outcomeOf(link: NodeLink): boolean | null {
    if (link.hello && !link.hello.meta.run) return this.refusal === null;
    const exchange = this.#exchanges.get(link);
    if (!exchange?.given || !exchange.received) return null;
    return exchange.given === 'current' && exchange.received === 'current' && !this.#resumed && this.refusal === null;
  }

  trailerFor(link: NodeLink): Trailer {
    const { progress } = this.ledger;
    const exchange = this.#exchanges.get(link);
    if (exchange) exchange.told = progress;
    return [progress, (exchange && this.#heard.get(exchange.hello.node)) ?? 0];
  }

  /** Tells each other pile of new progress. A reply tells only its caller, which may be restored with this node. */
  onServed(): void {
    if (this.#telling || !isBehind(this.#told, this.ledger.progress)) return;
    this.#telling = true;
    this.runtime.clock.after(TELL_AFTER_MS, () => {
      this.#telling = false;
      this.#told = this.ledger.progress;
      for (const { link, told } of this.#observers())
        if (isBehind(told, this.#told)) link.sendCheck(['progress'] satisfies Step);
    });
  }

  onTrailer(link: NodeLink, trailer: unknown): void {
    const exchange = this.#exchanges.get(link);
    if (!exchange) return;
    exchange.trailer = trailer as Trailer;
    if (exchange.given !== 'current') return;
    const { node } = exchange.hello;
    this.#heard.set(node, (this.#heard.get(node) ?? 0) + 1);
    this.#remember(exchange);
  }

  onHello(link: NodeLink): void {
    const { hello } = link;
    if (!hello) return;
    const { node } = hello;
    const known = this.#exchanges.get(link);
    if (known) known.hello = hello;
    else if (!hello.meta.run) this.#consult(node);
    else {
      const exchange = newExchange(link, hello);
      this.#exchanges.set(link, exchange);
      this.#byNode.set(node, (this.#byNode.get(node) ?? new Set<Exchange>()).add(exchange));
      this.#ask(exchange);
    }
    this.#reviewNode(node);
  }

  onCheck(link: NodeLink, message: unknown): void {
    const step = message as Step;
    const exchange = this.#exchanges.get(link);
    if (!exchange || step[0] === 'progress') return;
    const { node } = exchange.hello;
    if (step[0] === 'recall') {
      exchange.recalled = step[1];
      this.#judgeOwn(exchange);
      const answer = this.refusal !== null ? 'clone' : this.#isBehind(exchange) ? 'behind' : 'current';
      link.sendCheck(['answer', answer] satisfies Step);
      return;
    }
    if (step[0] === 'answer') {
      exchange.answers += 1;
      exchange.answer = step[1];
    } else this.#takeVerdict(exchange, step[1]);
    this.#reviewNode(node);
  }

  onClose(link: NodeLink): void {
    const { dialled, hello } = link;
    const exchange = this.#exchanges.get(link);
    if (exchange) this.#forget(exchange);
    if (dialled === null) return;
    if (hello?.node !== dialled) {
      for (const waiting of this.#byNode.get(dialled) ?? []) waiting.undialable = true;
      this.#consult(dialled);
    }
    this.#reviewNode(dialled);
  }

  /** To be called when the config or the store's trust has changed, since those say whose word counts. */
  review(): void {
    for (const node of this.#byNode.keys()) this.#reviewNode(node);
    this.changes.notify();
  }

  /** One link to each other pile. The nodes of a pile choose different ones. */
  #observers(): Exchange[] {
    const nodes = this.config()?.nodes ?? [];
    const own = nodes.findIndex(({ name }) => name === this.node);
    const byPile = new Map<string, Exchange[]>();
    for (const { name, pile } of nodes) {
      const exchange = [...(this.#byNode.get(name) ?? [])].find(
        ({ link, received }) => link.dialled && received === 'current',
      );
      if (exchange && pile !== nodes[own]?.pile) byPile.set(pile, [...(byPile.get(pile) ?? []), exchange]);
    }
    return [...byPile.values()].flatMap((exchanges) => exchanges[own % exchanges.length] ?? []);
  }

  #consult(node: string): void {
    if (this.#consulted.has(node)) return;
    this.#consulted.add(node);
    this.changes.notify();
  }

  #forget(exchange: Exchange): void {
    const { node } = exchange.hello;
    this.#exchanges.delete(exchange.link);
    this.#byNode.get(node)?.delete(exchange);
    if (this.#byNode.get(node)?.size === 0) this.#byNode.delete(node);
  }

  #takeVerdict(exchange: Exchange, verdict: Verdict): void {
    const { node } = exchange.hello;
    exchange.received = verdict;
    this.#consulted.add(node);
    if (verdict === 'current') this.#confirmers.add(node);
    if (verdict === 'clone' && this.#refusedBy === null) {
      this.#refusedBy = node;
      this.runtime.log.error({ peer: node }, 'another process runs as this node, so this one serves nothing');
    }
    this.changes.notify();
  }

  #reviewNode(node: string): void {
    const config = this.config();
    const peer = config?.nodes.find(({ name }) => name === node);
    // The links that this node dialled come first, since the others follow the run that they find.
    const exchanges = [...(this.#byNode.get(node) ?? [])].sort(
      (left, right) => Number(!left.link.dialled) - Number(!right.link.dialled),
    );
    let settled = false;
    for (const exchange of exchanges) {
      if (!this.#exchanges.has(exchange.link)) continue;
      this.#judgeOwn(exchange);
      this.#joinFork(exchange);
      const verdict = this.#verdictOn(exchange, exchanges, peer) ?? exchange.given;
      if (verdict && verdict !== exchange.given) {
        exchange.link.sendCheck(['verdict', (exchange.given = verdict)] satisfies Step);
        settled ||= exchange.received !== null;
      }
      const registered = peer !== undefined && incarnationOf(peer) === exchange.hello.meta.run?.incarnation;
      exchange.followed = verdict === 'current' && registered;
      this.#remember(exchange);
      if (registered && exchange.received === 'current' && !this.ledger.distrust) this.ledger.confirmedBy(node);
    }
    if (settled) this.changes.notify();
  }

  #remember({ followed, trailer, hello: { node, meta } }: Exchange): void {
    if (followed && trailer && meta.run) this.ledger.see(node, meta.run, meta.config?.epoch.id ?? '', ...trailer);
  }

  /** A store that went back may remember another timeline. A damaged one remembers the true one. */
  #recollectionOf(node: string): Sighting | null {
    return (this.ledger.distrust?.kind ?? 'damaged') === 'damaged' ? this.ledger.sightingOf(node) : null;
  }

  #ask(exchange: Exchange): void {
    const sighting = this.#recollectionOf(exchange.hello.node);
    exchange.asked = sighting && { ...sighting };
    exchange.asks += 1;
    exchange.link.sendCheck(['recall', exchange.asked] satisfies Step);
  }

  /** Null while there is nothing new to say. `all` are the exchanges with the same node. */
  #verdictOn(exchange: Exchange, all: Exchange[], peer: NodeConfig | undefined): Verdict | null {
    const { link, hello, asked } = exchange;
    const { run } = hello.meta;
    if (exchange.answers < exchange.asks || !run) return null;
    if (exchange.answer === 'clone' || exchange.given === 'clone') return 'clone';
    const others = all.filter((other) => other.hello.meta.run?.id !== run.id);
    const rival = link.dialled === null && others.find((other) => other.link.dialled !== null);
    if (rival) {
      if (exchange.rival?.exchange !== rival) {
        this.#ask(rival);
        exchange.rival = { exchange: rival, ask: rival.asks };
      }
      exchange.undialable = false;
      // Without that answer the rival may be a dead run, whose link has not timed out yet.
      if (rival.answers >= exchange.rival.ask) return 'clone';
    }
    if (exchange.answer === 'behind' && asked?.incarnation === run.incarnation) return 'behind';
    if (this.#current.get(hello.node) === run.id) return 'current';
    if (link.dialled === null && peer && !exchange.undialable) return null;
    // The answer must be to the latest memory, which is about to be replaced.
    const latest = this.#recollectionOf(hello.node);
    if (latest?.id !== asked?.id || String(latest?.progress) !== String(asked?.progress)) {
      this.#ask(exchange);
      return null;
    }
    this.#current.set(hello.node, run.id);
    for (const other of others.filter(({ given }) => given === 'current')) {
      this.#forget(other);
      this.runtime.clock.defer(() => other.link.close(`another run of node ${hello.node} has taken over`));
    }
    return 'current';
  }

  #isBehind(exchange: Exchange): boolean {
    const { recalled } = exchange;
    const config = this.config();
    if (!recalled || (config && !stillCounts(config, this.node, recalled.epoch))) return false;
    return wentBack(this.ledger.history, recalled) || this.#wasResumed(exchange);
  }

  /**
   * The process's own work may carry its progress past the sighting, but it cannot make up frames that it never got.
   */
  #wasResumed({ recalled, hello }: Exchange): boolean {
    return recalled?.id === this.ledger.run.id && recalled.heard > (this.#heard.get(hello.node) ?? 0);
  }

  #judgeOwn(exchange: Exchange): void {
    const { recalled, hello } = exchange;
    if (!recalled || this.#resumed || this.ledger.condemning || !this.#isBehind(exchange)) return;
    const [own, theirs] = [this.config(), hello.meta.config];
    if (!own || !theirs || areDiverged(own, theirs)) return;
    const observer = newestFrom(own, [theirs]).nodes.find(({ name }) => name === hello.node);
    const self = own.nodes.find(({ name }) => name === this.node);
    if (!self || !observer || observer.storeId !== hello.meta.storeId) return;
    this.#resumed = recalled.id === this.ledger.run.id;
    this.#condemn(distrustOf(this.ledger, own, self, observer, recalled));
  }

  #joinFork({ hello: { node, meta } }: Exchange): void {
    const [config, { fork }] = [this.config(), meta];
    if (config && fork && isInFork(this.ledger, config, this.node, fork))
      this.#condemn({ kind: 'diverged', cause: `it served together with node ${node}`, fork });
  }

  #condemn(distrust: Distrust): void {
    this.ledger.condemn(distrust).then(
      () => {
        // Its tablets and its request ids are from the past too.
        if (this.#resumed) this.runtime.crash(resumedError(this.node));
      },
      (error: unknown) => {
        if (!isFault(error)) this.runtime.crash(error);
      },
    );
  }
}

function newExchange(link: NodeLink, hello: Hello<Meta>): Exchange {
  return {
    link,
    hello,
    trailer: null,
    told: [0, 0],
    asked: null,
    asks: 0,
    answers: 0,
    answer: null,
    undialable: false,
    rival: null,
    given: null,
    followed: false,
    recalled: null,
    received: null,
  };
}

function resumedError(node: string): PilebridgeError {
  return new PilebridgeError(
    'FAULT',
    `Node ${node} has gone back in time, as when its machine is resumed from an earlier image.`,
    'Start it again. "pilebridge status" then says how its store is refilled.',
  );
}
