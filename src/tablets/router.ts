import { stub } from '../interconnect/rpc.js';
import type { Bridge } from '../proxyproxy/view.js';
import { backoffMs, Deadline, within } from '../runtime/clock.js';
import { Fault, isFault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';
import { TABLET_SERVICE, type TabletCall } from './host.js';
import type { Placement } from './placement.js';
import { type Client, describeTablet, type RequestId, type TabletRecord } from './tablet.js';

/** Extra time for the host's own TIMEOUT to arrive, because that reply names what the tablet is waiting for. */
const REPLY_GRACE_MS = 250;

/**
 * Sends requests to tablets wherever they run, and holds them while a tablet moves. A request keeps its id however
 * often it is sent, so that the tablet can recognise a repeat.
 *
 * Each node has one router, and `open` gives a client of one tablet. A call tries the node that answered last, and then
 * the candidates that `Placement` names. NOT_HERE, UNREACHABLE and TIMEOUT make it try again until its deadline, or
 * until its client has gone. After a timeout, a write may or may not have been applied.
 */
export class TabletRouter {
  readonly #session: string;
  readonly #lastHost = new Map<number, string>();
  /**
   * The sequence numbers of each tablet's unanswered requests, lowest first. A tablet remembers all results from the
   * lowest on, so one set for all would let a stuck tablet make the others remember without bound.
   */
  readonly #outstanding = new Map<number, Set<number>>();
  #sequence = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly bridge: Bridge,
    private readonly placement: Placement,
    private readonly timeoutMs: number,
  ) {
    this.#session = runtime.random.id();
  }

  /** Each call is applied at most once, and fails with TIMEOUT if the tablet cannot serve it in time. */
  open<Api>(tablet: TabletRecord, timeoutMs = this.timeoutMs, abandoned?: AbortSignal): Client<Api> {
    return stub<Client<Api>>(async (method, request) => {
      const sequence = ++this.#sequence;
      const outstanding = this.#outstanding.get(tablet.id) ?? new Set();
      this.#outstanding.set(tablet.id, outstanding.add(sequence));
      try {
        return await this.#deliver(
          tablet,
          method,
          request as object,
          sequence,
          new Deadline(this.runtime.clock, timeoutMs),
          abandoned,
        );
      } finally {
        outstanding.delete(sequence);
        if (outstanding.size === 0) this.#outstanding.delete(tablet.id);
      }
    });
  }

  /** The node that last answered for a tablet. */
  hostOf({ id }: TabletRecord): string | null {
    return this.#lastHost.get(id) ?? null;
  }

  async #deliver(
    tablet: TabletRecord,
    method: string,
    request: object,
    sequence: number,
    deadline: Deadline,
    abandoned: AbortSignal | undefined,
  ): Promise<unknown> {
    const { clock, signal } = this.runtime;
    let cause = 'no node of the leading pile answers';
    for (let attempt = 0; !deadline.passed() && !signal.aborted; attempt++) {
      const last = this.#lastHost.get(tablet.id);
      for (const node of last === undefined ? this.placement.candidates(tablet.id) : [last]) {
        // Sent again after its client has gone, a write could land on top of what the client wrote elsewhere since.
        if (abandoned?.aborted) throw new Fault('STOPPED', 'the client has gone');
        const [floor = sequence] = this.#outstanding.get(tablet.id) ?? [];
        const requestId: RequestId = [this.#session, sequence, floor];
        const call: TabletCall = { call: { tablet, method, requestId, timeoutMs: deadline.remainingMs }, ...request };
        try {
          const sent = this.bridge.rpc.call(node, TABLET_SERVICE, 'request', call);
          const reply = await within(clock, deadline.remainingMs + REPLY_GRACE_MS, sent, `node ${node}`);
          this.#lastHost.set(tablet.id, node);
          return reply;
        } catch (error) {
          if (!isFault(error, 'NOT_HERE', 'UNREACHABLE', 'TIMEOUT')) throw error;
          this.#lastHost.delete(tablet.id);
          cause = error.message;
          if (deadline.passed()) break;
        }
      }
      if (last === undefined)
        await this.bridge.changes.next(clock, Math.min(deadline.remainingMs, backoffMs(attempt, 2, 100)));
    }
    throw new Fault('TIMEOUT', `${describeTablet(tablet)} cannot be served: ${cause}`);
  }
}
