import type { ClusterSpec } from '../../config/schema.js';
import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import type { Change } from '../../distconf/distconf.js';
import { pilesNamedBy } from '../../piles/planner.js';
import type { Operation } from '../../piles/situation.js';
import { isConnected, isInSync, stateOf } from '../../piles/states.js';
import { judgedBy, memoriesIn } from '../nodes/accusations.js';
import { askNodesOf, REPORT_TIMEOUT_MS, type Reports } from '../nodes/reports.js';

const GLANCE_MS = 300;

/** The silent piles that have not seen some in-sync store since its node started, and so may know that it went back. */
export function unconsultedPiles(config: ClusterConfig, reports: Reports): string[] {
  const inSync = [...reports.values()].filter(({ pile }) => isInSync(stateOf(config.piles, pile)));
  return config.piles
    .map(({ name }) => name)
    .filter((pile) => !nodesOf(config, pile).some(({ name }) => reports.has(name)))
    .filter((pile) =>
      inSync.some(
        ({ recency }) => recency && !nodesOf(config, pile).some(({ name }) => recency.confirmers.includes(name)),
      ),
    );
}

/** How an operator's change learns the state of the stores that it depends on. */
export function askStores(spec: ClusterSpec, operation: Operation, ask = askNodesOf): Change['stores'] {
  const named = pilesNamedBy(operation);
  const forceful = operation.kind === 'failover' && operation.force === true;
  return async (config, abandoned) => {
    const needed = (pile: string): boolean =>
      !abandoned.includes(pile) && (forceful || named.includes(pile) || isConnected(stateOf(config.piles, pile)));
    // Any pile may remember that a needed store went back. One that is given up on may be frozen, so it gets little time.
    const observers = await ask(spec, config, () => true, GLANCE_MS);
    const unconsulted = unconsultedPiles(config, observers);
    const late = await ask(spec, config, (pile) => unconsulted.includes(pile));
    const memories = memoriesIn(config, new Map([...observers, ...late]));
    return judgedBy(await ask(spec, config, needed, 2 * REPORT_TIMEOUT_MS), memories);
  };
}
