import { nodesOf } from '../distconf/config.js';
import type { Gate } from '../frontends/gate.js';
import { leaderOf } from '../piles/states.js';
import { type Clock, Deadline } from '../runtime/clock.js';
import type { ConfigKeeper } from './config-keeper.js';
import type { RunCheck } from './run-check.js';

export const STOPPING = 'This node is stopping.';

/** Lets clients in while the pile is connected, and for a grace period once it is SUSPENDED or the node is stopping. */
export class ClientGate implements Gate {
  inFlight = 0;
  #grace: Deadline | null = null;
  #stopGrace: Deadline | null = null;

  constructor(
    private readonly clock: Clock,
    private readonly keeper: ConfigKeeper,
    private readonly check: RunCheck,
    private readonly pile: string,
    private readonly graceMs: number,
  ) {}

  get stopping(): boolean {
    return this.#stopGrace !== null;
  }

  stop(): void {
    this.#stopGrace ??= new Deadline(this.clock, this.graceMs);
  }

  leaving(): boolean {
    return this.stopping || this.keeper.pileState === 'SUSPENDED' || this.keeper.pileState === 'DISCONNECTED';
  }

  stranded(): boolean {
    return this.keeper.pileState === 'DISCONNECTED' || this.check.refusal !== null;
  }

  refusal(): string | null {
    if (this.#stopGrace?.passed()) return STOPPING;
    if (this.check.refusal !== null) return this.check.refusal;
    const { pileState, known, removed } = this.keeper;
    if (removed !== null) return `This node serves nothing, since ${removed}.`;
    this.#grace = pileState === 'SUSPENDED' ? (this.#grace ?? new Deadline(this.clock, this.graceMs)) : null;
    if (!known || !this.keeper.config)
      return 'This node has no config yet. Run "pilebridge init" if the cluster is new.';
    if (pileState !== 'DISCONNECTED' && !this.#grace?.passed()) return null;
    const leader = leaderOf(known.piles);
    return `Pile ${this.pile} is ${pileState}. Pile ${leader} serves, at ${nodesOf(known, leader)
      .map(({ s3 }) => s3)
      .join(', ')}.`;
  }

  get drained(): boolean {
    return this.refusal() !== null && this.inFlight === 0;
  }
}
