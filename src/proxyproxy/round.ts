import type { ClusterConfig } from '../distconf/config.js';
import type { Group } from '../groups/group.js';
import type { Rpc } from '../interconnect/rpc.js';
import { backoffMs } from '../runtime/clock.js';
import { Fault, type FaultCode, isFault } from '../runtime/fault.js';
import type { Notifier } from '../runtime/notifier.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Strain } from './strain.js';
import type { Member, View } from './view.js';

/** What the proxy-proxies of one node share. */
export interface Bridge {
  rpc: Rpc;
  pile: string;
  config(): ClusterConfig;
  /** The config or a connection changed, so a retry may now succeed. */
  changes: Notifier;
  strain: Strain;
}

/** One try of an operation under one config. It fails with RACE when the config moves on. */
export class Round {
  #over = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly bridge: Bridge,
    readonly view: View,
  ) {}

  /** Asks one pile until it answers. That is the pause in service: it ends when the pile returns or is disconnected. */
  async ask<T>(member: Member, call: (group: Group) => Promise<T>, outwait?: FaultCode): Promise<T> {
    const { bridge, runtime } = this;
    const waiting = bridge.strain.begin(member.pile);
    let answered = false;
    try {
      for (let attempt = 0; ; attempt++) {
        if (runtime.signal.aborted || this.#over) throw new Fault('STOPPED', 'the tablet has stopped');
        if (bridge.config() !== this.view.config) throw new Fault('RACE', 'the config has changed');
        try {
          const reply = await call(member.group);
          answered = true;
          return reply;
        } catch (error) {
          if (!isFault(error) || error.code === 'BLOCKED') throw error;
          // A rejoiner's failure is never the client's: the controller disconnects it.
          const passing = member.submode !== null || ['RACE', 'UNREACHABLE', outwait].includes(error.code);
          if (!passing) throw new Fault(error.code, `in pile ${member.pile}, ${error.message}`);
          waiting.cause = error.message;
        }
        if (bridge.config() === this.view.config) await bridge.changes.next(runtime.clock, backoffMs(attempt, 5, 250));
      }
    } finally {
      bridge.strain.end(member.pile, waiting, answered);
    }
  }

  askAll<T>(members: Member[], call: (group: Group, member: Member) => Promise<T>, outwait?: FaultCode): Promise<T[]> {
    return Promise.all(members.map((member) => this.ask(member, (group) => call(group, member), outwait)));
  }

  /** Ends the retries that a failure left behind. */
  end(): void {
    this.#over = true;
  }
}
