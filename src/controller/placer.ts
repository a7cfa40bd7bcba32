import type { ClusterConfig } from '../distconf/config.js';
import { isConnected, pilesWhere } from '../piles/states.js';
import { type Clock, Deadline, within } from '../runtime/clock.js';
import { isFault } from '../runtime/fault.js';
import { ignore } from '../runtime/tasks.js';
import { catalogRecord, type Listing } from '../tablets/catalog.js';
import { type Ensured, TABLET_SERVICE } from '../tablets/host.js';
import { hostAmong, hostsOf } from '../tablets/placement.js';
import type { TabletRecord } from '../tablets/tablet.js';
import type { ControllerContext } from './context.js';

const BOARD_TIMEOUT_MS = 1000;
const RECHECK_MS = 6000;
/** Starts go on after this; only the wait for them is repeated. */
const ENSURE_TIMEOUT_MS = 2000;

/** The catalog as of the last placement, and the tablets that had work for the controller then. */
export interface Placed extends Pick<Listing, 'entries' | 'agreements'> {
  busy: number[];
}

/** Spreads the tablets over the leading pile's live nodes, and sees that they run there. */
export class Placer {
  placed: Placed | null = null;
  readonly #published = new Map<string, { under: string; recheck: Deadline }>();

  constructor(
    private readonly clock: Clock,
    private readonly context: ControllerContext,
  ) {}

  async place(config: ClusterConfig): Promise<void> {
    const { context } = this;
    const live = hostsOf(config, context.bridge.pile, (name) => context.peer(name).beat !== null);
    const staying = live.filter((name) => !context.peer(name).beat?.stopping);
    const hosts = staying.length > 0 ? staying : live;
    // The board is a hint, so nothing waits for an etcd that does not take it.
    for (const pile of pilesWhere(config.piles, isConnected)) this.#publish(pile, hosts).catch(ignore);
    await this.#ensure(hosts, [catalogRecord(config)]);
    const {
      entries,
      doomed,
      agreements = [],
    } = await context.directory.list(ENSURE_TIMEOUT_MS).catch((error: unknown) => {
      if (isFault(error, 'DAMAGED', 'CORRUPT')) return { entries: [], doomed: [], agreements: [] };
      throw error;
    });
    const ensured = await this.#ensure(hosts, entries);
    this.placed = { entries, agreements, busy: ensured.flatMap(({ busy = [] }) => busy) };
    const closed = ensured.flatMap((some) => some.closed);
    for (const entry of entries.filter(({ id }) => closed.includes(id))) await context.directory.removeClosed(entry);
    for (const entry of entries) await context.directory.spread(entry);
    for (const entry of doomed) await context.directory.purge(entry);
  }

  async #publish(pile: string, hosts: string[]): Promise<void> {
    const quorum = this.context.distconf.quorums.get(pile);
    const board = { pile: this.context.bridge.pile, hosts };
    const under = `${this.context.bridge.config().id} ${hosts.join()}`;
    const known = this.#published.get(pile);
    if (known?.under === under && !known.recheck.passed()) return;
    this.#published.delete(pile);
    const { value, revision } = await quorum.readHint('board', BOARD_TIMEOUT_MS);
    if (value?.pile === board.pile && value.hosts.join() === hosts.join())
      this.#published.set(pile, { under, recheck: new Deadline(this.clock, RECHECK_MS) });
    else await quorum.swapHint('board', revision, board, BOARD_TIMEOUT_MS);
  }

  /** Tells each host of its own tablets. */
  #ensure(hosts: string[], all: TabletRecord[]): Promise<Ensured[]> {
    const calls = hosts.map((host) => {
      const tablets = all.filter(({ id }) => hostAmong(hosts, id) === host);
      return within(
        this.clock,
        ENSURE_TIMEOUT_MS,
        this.context.bridge.rpc.call(host, TABLET_SERVICE, 'ensure', { tablets }) as Promise<Ensured>,
        `node ${host}`,
      );
    });
    return Promise.all(calls);
  }
}
