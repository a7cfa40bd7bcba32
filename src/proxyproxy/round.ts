import type { Group } from '../groups/group.js';
import { backoffMs } from '../runtime/clock.js';
import { Fault, type FaultCode, isFault } from '../runtime/fault.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Bridge, Side, View } from './view.js';

/** One try of an operation under one config. It fails with RACE when the config moves on. */
export class Round {
  #over = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly bridge: Bridge,
    readonly view: View,
  ) {}

  /** Asks one pile until it answers. That is the pause in service: it ends when the pile returns or is disconnected. */
  async ask<T>(side: Side, call: (group: Group) => Promise<T>, outwait?: FaultCode): Promise<T> {
    const { bridge, runtime } = this;
    const waiting = bridge.pendingWaits.begin(side.pile);
    let answered = false;
    try {
      for (let attempt = 0; ; attempt++) {
        if (runtime.signal.aborted || this.#over) throw new Fault('STOPPED', 'the tablet has stopped');
        if (bridge.config() !== this.view.config) throw new Fault('RACE', 'the config has changed');
        try {
          const reply = await call(side.group);
          answered = true;
          return reply;
        } catch (error) {
          if (!isFault(error) || error.code === 'BLOCKED') throw error;
          // A rejoining pile's failure never reaches the client: the controller disconnects the pile.
          const passing = side.submode !== null || ['RACE', 'UNREACHABLE', outwait].includes(error.code);
          if (!passing) throw new Fault(error.code, `in pile ${side.pile}, ${error.message}`);
          waiting.cause = error.message;
        }
        if (bridge.config() === this.view.config) await bridge.changes.next(runtime.clock, backoffMs(attempt, 5, 250));
      }
    } finally {
      bridge.pendingWaits.end(side.pile, waiting, answered);
    }
  }

  askAll<T>(sides: Side[], call: (group: Group, side: Side) => Promise<T>, outwait?: FaultCode): Promise<T[]> {
    return Promise.all(sides.map((side) => this.ask(side, (group) => call(group, side), outwait)));
  }

  /** Ends the retries that a failure left behind. */
  end(): void {
    this.#over = true;
  }
}
