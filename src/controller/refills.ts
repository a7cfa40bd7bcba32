import { disksOf, nodesOf, sidesOf } from '../distconf/config.js';
import { DISK_SERVICE } from '../groups/members.js';
import { isInSync, stateOf } from '../piles/states.js';
import { Refill } from '../proxyproxy/disk-copies.js';
import { within } from '../runtime/clock.js';
import { type Runtime, startRoutine } from '../runtime/runtime.js';
import type { ControllerContext } from './context.js';
import type { Job, Jobs } from './jobs.js';

const REVIEW_MS = 500;

/** Refills the stores of the controller's pile that serve on, but have dropped index entries or missed collects. */
export class Refills {
  /** By node. `under` is the store's token and its shares, and a job counts only while those stay. */
  readonly #running = new Map<string, { job: Job<Refill>; under: string }>();

  constructor(
    private readonly runtime: Runtime,
    private readonly context: ControllerContext,
    private readonly jobs: Jobs,
  ) {
    startRoutine(runtime, {
      name: 'refilling stores',
      everyMs: REVIEW_MS,
      on: [jobs.ends],
      round: () => this.#review(),
    });
  }

  async #review(): Promise<void> {
    const { bridge, peer, settings } = this.context;
    const config = bridge.config();
    const active = isInSync(stateOf(config.piles, bridge.pile)) && config.copy.state !== 'aborted';
    const due = (active ? nodesOf(config, bridge.pile) : []).flatMap(({ name: node, storeId }) => {
      const { beat } = peer(node);
      if (!beat?.incomplete || beat.storeId !== storeId) return [];
      const shares = sidesOf(config, bridge.pile).flatMap((side, group) =>
        disksOf(side).flatMap((disk) => (disk.node === node ? { group, disk } : [])),
      );
      const { token } = beat.incomplete;
      return { node, token, shares, under: JSON.stringify([token, shares]) };
    });
    for (const [node, { job, under }] of this.#running) {
      const dropped = job.done && job.job.finished.size < job.job.streams.length;
      if (!dropped && due.some((wanted) => wanted.node === node && wanted.under === under)) continue;
      job.stop();
      this.#running.delete(node);
    }
    for (const { node, token, shares, under } of due) {
      const running = this.#running.get(node);
      if (!running) {
        const streams = shares.map(({ group, disk }) => new Refill(bridge, group, disk));
        const job = this.jobs.start({ kind: 'repair', pile: bridge.pile, subject: `the index of ${node}` }, streams);
        this.#running.set(node, { job, under });
      } else if (running.job.done) {
        const told = bridge.rpc.call(node, DISK_SERVICE, 'refilled', { token });
        await within(this.runtime.clock, settings.lagTimeout, told, `node ${node}`);
      }
    }
  }
}
