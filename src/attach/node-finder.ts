import { Refusal } from '../frontends/nbd/export.js';
import { OPTION_REPLY } from '../frontends/nbd/protocol.js';
import { Hangup } from '../frontends/nbd/wire.js';
import { refuse } from '../piles/operations.js';
import { backoffMs, Deadline, sleep, within } from '../runtime/clock.js';
import { isFault } from '../runtime/fault.js';
import { childRuntime, type Runtime } from '../runtime/runtime.js';
import type { Standing } from '../volumes/client/opener.js';
import { type Dialer, type NbdNode, NodeLink } from './node-link.js';

/** The first node of each pile is asked at once, and each further one this much later. */
const STAGGER_MS = 100;
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [20, 250];
/** How long the tablet's host may take to answer, when another node has answered already. */
const HOST_MS = 300;
/** How long a host that was too slow is not preferred. */
const SHUN_MS = 10_000;

/** A node through which the volume's tablet has just answered. */
export interface Found {
  link: NodeLink;
  standing: Standing;
}

/** Whether an error says only that this node does not serve now. */
export const isPassing = (error: unknown): error is Error =>
  error instanceof Hangup || error instanceof Refusal || isFault(error);

/**
 * Finds a node that can serve a volume, by asking all of them until one answers. A question is never given up: a node
 * answers it as soon as paused service resumes, and questions do not pile up there meanwhile.
 */
export class NodeFinder {
  nodes: NbdNode[];
  /** Why each node last failed. */
  readonly #causes = new Map<string, Error>();
  readonly #shunned = new Map<string, Deadline>();

  constructor(
    private readonly runtime: Runtime,
    private readonly listed: NbdNode[],
    private readonly dialer: Dialer,
    private readonly ask: (link: NodeLink) => Promise<Standing>,
  ) {
    this.nodes = listed;
  }

  /** Takes in the cluster's present nodes, since piles may have come and gone since the cluster file was read. */
  learn(told: NbdNode[]): void {
    const current = told.map(
      (node) => this.nodes.find(({ name, address }) => name === node.name && address === node.address) ?? node,
    );
    this.nodes = [...new Set([...current, ...this.listed])];
  }

  get causes(): string[] {
    return this.nodes.map(
      ({ name }) => `${name}: ${this.#causes.get(name)?.message.replace(/\.$/, '') ?? 'no answer'}`,
    );
  }

  /** The first of `nodes` to answer. Its link lasts until `signal` aborts. */
  async first(nodes: NbdNode[], signal: AbortSignal): Promise<Found> {
    const search = childRuntime({ ...this.runtime, signal });
    const askInTurn = async (node: NbdNode): Promise<Found> => {
      const rank = nodes.filter(({ pile }) => pile === node.pile).indexOf(node);
      if (rank > 0) await sleep(search.clock, rank * STAGGER_MS, search.signal);
      return this.#askUntilAnswered(node, search.signal);
    };
    try {
      const found = await Promise.race(nodes.map(askInTurn));
      found.link.keepUntil(signal);
      return found;
    } finally {
      search.stop();
    }
  }

  /** Asks again through the same node, on a new link if this one fails. */
  async again(link: NodeLink, signal: AbortSignal): Promise<Found> {
    return this.#askUntilAnswered(link.node, signal, link);
  }

  /** The node that runs the tablet, if that is another one and answers soon. It saves each request a hop. */
  async nearer({ link, standing }: Found, signal: AbortSignal): Promise<Found | null> {
    const host = this.nodes.find(({ name }) => name === standing.host);
    if (!host || host === link.node || this.#shunned.get(host.name)?.passed() === false) return null;
    const { clock } = this.runtime;
    const direct = new NodeLink(host, this.dialer, clock, signal);
    try {
      return { link: direct, standing: await within(clock, HOST_MS, this.ask(direct), 'it') };
    } catch (error) {
      direct.close();
      if (!isPassing(error)) throw error;
      this.shun(host);
      return null;
    }
  }

  shun({ name }: NbdNode): void {
    this.#shunned.set(name, new Deadline(this.runtime.clock, SHUN_MS));
  }

  async #askUntilAnswered(node: NbdNode, signal: AbortSignal, open?: NodeLink): Promise<Found> {
    const { clock } = this.runtime;
    for (let attempt = 0; ; attempt++) {
      if (signal.aborted) throw new Hangup('the search has ended');
      const link = (attempt === 0 ? open : null) ?? new NodeLink(node, this.dialer, clock, signal);
      try {
        const standing = await this.ask(link);
        this.#causes.delete(node.name);
        return { link, standing };
      } catch (error) {
        if (!isPassing(error)) throw error;
        this.#note(node, error, signal);
      }
      await sleep(clock, backoffMs(attempt, FIRST_RETRY_MS, LAST_RETRY_MS), signal);
    }
  }

  #note({ name }: NbdNode, error: Error, signal: AbortSignal): void {
    if (signal.aborted) return;
    this.#causes.set(name, error);
    const isOutdated = ({ name: other }: NbdNode): boolean => {
      const cause = this.#causes.get(other);
      return cause instanceof Refusal && cause.reply === OPTION_REPLY.unsupported;
    };
    if (this.nodes.every(isOutdated))
      throw refuse(
        'No node knows "volume attach", or TLS.',
        'Upgrade the nodes, and check that this is the cluster file that they use.',
      );
  }
}
