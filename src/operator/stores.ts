import type { ClusterSpec } from '../config/schema.js';
import type { Change } from '../distconf/distconf.js';
import { pilesNamedBy } from '../piles/planner.js';
import type { Operation } from '../piles/situation.js';
import { isConnected, stateOf } from '../piles/states.js';
import { askNodes, REPORT_TIMEOUT_MS } from './nodes.js';

/** How an operator's change learns the state of the stores that it depends on. */
export function askStores(spec: ClusterSpec, operation: Operation): Change['stores'] {
  const named = pilesNamedBy(operation);
  const forceful = operation.kind === 'failover' && operation.force === true;
  return ({ piles }, abandoned) =>
    askNodes(
      spec,
      (pile) => !abandoned.includes(pile) && (forceful || named.includes(pile) || isConnected(stateOf(piles, pile))),
      2 * REPORT_TIMEOUT_MS,
    );
}
