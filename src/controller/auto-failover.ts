import { type ClusterConfig, type NodeConfig, nodesOf, storageNodesOf } from '../distconf/config.js';
import { levelOf } from '../distconf/level.js';
import { WITNESS } from '../distconf/quorum.js';
import { problemOfNode, problemOfPile } from '../distconf/stores.js';
import { refuse } from '../piles/operations.js';
import { isRefillable, type Problem } from '../piles/situation.js';
import { isInSync, leaderOf, pilesWhere } from '../piles/states.js';
import type { Clock } from '../runtime/clock.js';
import { isFault } from '../runtime/fault.js';
import { formatDuration } from '../runtime/units.js';
import type { ControllerContext } from './context.js';
import { failureOfPile } from './failure-detection.js';
import { type Decision, staysAutomatic } from './next-step.js';
import type { Peers } from './peers.js';

const CLAIM_TIMEOUT_MS = 500;
/** A claim is rewritten at every step, so one that stands still for this long is a dead pile's. */
const CLAIM_LIFE_MS = 1000;
/** In detection times: how long a node that was never seen may take, since a whole cluster does not start at once. */
const START_PATIENCE = 5;

/**
 * Automatic failover and rejoin. It only proposes: the witness lets one side of a partition commit, whatever the timing
 * here. The timing gives the leading pile the first try, and the other piles theirs in turn.
 *
 * `Controller` calls `failover` at each step, in every pile, and commits the decision that it returns. A pile counts as
 * failed after the detection time. A pile that does not lead acts only if the leader has failed, and waits longer while
 * the leader renews its claim at the witness. The leading controller also calls `rejoin`, which brings back a pile that
 * was disconnected automatically and has been healthy for the cooldown.
 */
export class AutoFailover {
  readonly #healthySinceMs = new Map<string, number>();
  #claim: { revision: bigint; changedMs: number } | null = null;
  #failedSinceMs: number | null = null;

  constructor(
    private readonly clock: Clock,
    private readonly context: ControllerContext,
  ) {}

  /** `silent` are the piles whose etcd quorum does not answer. */
  async failover(config: ClusterConfig, silent: string[]): Promise<Decision | null> {
    const { bridge, settings } = this.context;
    const inSync = pilesWhere(config.piles, isInSync);
    const hasRun = inSync.every((pile) => storageNodesOf(config, pile).some(({ storeId }) => storeId !== null));
    const active = config.auto.failover && !config.auto.paused && hasRun && inSync.includes(bridge.pile);
    const suspects = active ? this.#failingPiles(config, settings.detectionTime / 3) : new Map<string, string>();
    const leader = leaderOf(config.piles);
    const leading = leader === bridge.pile;
    if (suspects.has(bridge.pile) || !(leading ? suspects.size > 0 : suspects.has(leader))) {
      this.#claim = this.#failedSinceMs = null;
      return null;
    }

    const leaderLives = await this.#followClaim(leading);
    const failed = this.#failingPiles(config, settings.detectionTime);
    if (failed.size === 0 || !(leading || failed.has(leader))) return null;
    this.#failedSinceMs ??= this.clock.monotonicMs();
    const ahead = leading ? 0 : Number(leaderLives) + inSync.filter((pile) => !failed.has(pile)).indexOf(bridge.pile);
    if (this.clock.monotonicMs() - this.#failedSinceMs < ahead * settings.detectionTime) return null;

    // No commit can keep a pile whose etcd quorum is silent, so it goes too.
    for (const pile of inSync.filter((name) => name !== bridge.pile && !failed.has(name) && silent.includes(name)))
      failed.set(pile, 'its etcd does not answer');
    const piles = [...failed.keys()];
    const causes = [...failed].map(([pile, cause]) => `pile ${pile} failed (${cause})`);
    return {
      operation: { kind: 'failover', piles, newPrimary: leading ? undefined : bridge.pile },
      reason: `automatic failover: ${causes.join(', ')}`,
      amend: staysAutomatic(piles),
      onPlan: ({ doubts }) => {
        if (doubts.some(({ auto }) => auto.paused || !auto.failover))
          throw refuse('Automatic failover may have been paused.', 'Fail over by hand.');
      },
    };
  }

  /** A pile that keeps failing is never brought back, so it cannot keep pausing service. */
  rejoin(config: ClusterConfig, hasQuorum: (pile: string) => boolean): Decision | null {
    const { cooldown } = this.context.settings;
    const nowMs = this.clock.monotonicMs();
    const unfit = (node: NodeConfig): Problem | null => {
      const { beat } = this.context.peer(node.name);
      return problemOfNode(node, beat && !beat.full && levelOf(beat) >= levelOf(config) ? beat : undefined);
    };
    let decision: Decision | null = null;
    for (const { name: pile, state, autoDisconnected } of config.piles) {
      const problem = state === 'DISCONNECTED' && autoDisconnected ? problemOfPile(config, pile, unfit) : null;
      const healthy =
        state === 'DISCONNECTED' && autoDisconnected && hasQuorum(pile) && (!problem || isRefillable(problem));
      const sinceMs = this.#healthySinceMs.get(pile) ?? nowMs;
      if (healthy) this.#healthySinceMs.set(pile, sinceMs);
      else this.#healthySinceMs.delete(pile);
      if (!healthy || nowMs - sinceMs < cooldown || !config.auto.rejoin || config.auto.paused) continue;
      const reason = `automatic rejoin: pile ${pile} has been healthy for ${formatDuration(cooldown)}`;
      decision ??= { operation: { kind: 'rejoin', pile }, reason, amend: staysAutomatic([pile]) };
    }
    return decision;
  }

  #failingPiles(config: ClusterConfig, patienceMs: number): Map<string, string> {
    const { context } = this;
    const neighbours = nodesOf(config, context.bridge.pile).flatMap(({ name }) =>
      name === context.node ? [] : (context.peer(name).beat ?? []),
    );
    const peer: Peers = (name) => {
      const state = context.peer(name);
      const starting = !state.seen && state.silentMs < START_PATIENCE * context.settings.detectionTime;
      // If another node of this pile still reaches the peer, the fault may be this node's own.
      const vouched =
        state.silentMs >= context.settings.detectionTime &&
        neighbours.some(({ unreachable }) => !unreachable.includes(name));
      return starting || vouched ? { ...state, silentMs: 0 } : state;
    };
    return new Map(
      pilesWhere(config.piles, isInSync).flatMap((pile) => {
        const cause = failureOfPile(config, pile, peer, patienceMs);
        return cause === undefined ? [] : [[pile, cause] as const];
      }),
    );
  }

  /** The leading pile shows at the witness that it lives, and the others watch for that. */
  async #followClaim(leading: boolean): Promise<boolean> {
    const { distconf, bridge } = this.context;
    try {
      distconf.quorums.useWitness(bridge.config().witness);
      const witness = distconf.quorums.get(WITNESS);
      const { revision } = await witness.readHint('claim', CLAIM_TIMEOUT_MS);
      if (leading) await witness.swapHint('claim', revision, { pile: bridge.pile }, CLAIM_TIMEOUT_MS);
      this.#claim ??= { revision, changedMs: -Infinity };
      if (revision !== this.#claim.revision) this.#claim = { revision, changedMs: this.clock.monotonicMs() };
    } catch (error) {
      if (!isFault(error)) throw error;
    }
    return this.clock.monotonicMs() - (this.#claim?.changedMs ?? -Infinity) < CLAIM_LIFE_MS;
  }
}
