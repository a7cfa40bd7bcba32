import type { ClusterSpec } from '../config/schema.js';
import { type ClusterConfig, nodesOf } from '../distconf/config.js';
import type { Change } from '../distconf/distconf.js';
import { pilesNamedBy } from '../piles/planner.js';
import type { Operation } from '../piles/situation.js';
import { isConnected, isInSync, stateOf } from '../piles/states.js';
import { withAccusations } from './accusations.js';
import { askNodes, REPORT_TIMEOUT_MS, type Reports } from './nodes.js';

/** The piles that have not seen some in-sync store since its node started, and so may know that it went back. */
function unconsultedPiles(config: ClusterConfig, reports: Reports): string[] {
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
export function askStores(spec: ClusterSpec, operation: Operation, ask = askNodes): Change['stores'] {
  const named = pilesNamedBy(operation);
  const forceful = operation.kind === 'failover' && operation.force === true;
  return async (config, abandoned) => {
    const needed = (pile: string): boolean =>
      !abandoned.includes(pile) && (forceful || named.includes(pile) || isConnected(stateOf(config.piles, pile)));
    const reports = await ask(spec, needed, 2 * REPORT_TIMEOUT_MS);
    if (operation.kind === 'recover') return reports;
    // A pile that is given up on may be frozen, so it is asked only where its memory counts.
    const unconsulted = unconsultedPiles(config, reports).filter((pile) => !needed(pile));
    const judged = withAccusations(
      config,
      new Map([...reports, ...(await ask(spec, (pile) => unconsulted.includes(pile)))]),
    );
    return new Map([...judged].filter(([name]) => reports.has(name)));
  };
}
