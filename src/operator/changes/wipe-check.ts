import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import { areDiverged } from '../../distconf/lineage.js';
import { incompletenessOf, isSound, problemOfNode } from '../../distconf/stores.js';
import { isInSync, pilesWhere } from '../../piles/states.js';
import { counted, listed } from '../../runtime/text.js';
import { tabletProblems } from '../health/damage.js';
import { judgedBy, type Memories, withAccusations } from '../nodes/accusations.js';
import type { Reports } from '../nodes/reports.js';

const NAMED_CAUSES = 5;

/**
 * Why a pile that is about to be wiped may hold the last good copy of something. `remembered` has the sightings of
 * its stopped nodes, which may be the only ones to know that a survivor went back in time.
 */
export function doubtsAboutSurvivor(survivor: ClusterConfig, reported: Reports, remembered: Memories): string[] {
  const inSync = pilesWhere(survivor.piles, isInSync);
  const reports: Reports = new Map(
    [...judgedBy(withAccusations(survivor, reported), remembered)].filter(
      ([, { pile, config }]) => inSync.includes(pile) && config && !areDiverged(config, survivor),
    ),
  );
  const unsound = survivor.groups.filter(
    ({ sides }) => !sides.some((side) => inSync.includes(side.pile) && isSound(survivor, side, reports)),
  );
  const causes = inSync
    .flatMap((pile) => nodesOf(survivor, pile))
    .flatMap((node) => {
      const report = reports.get(node.name);
      return problemOfNode(node, report)?.detail ?? incompletenessOf(node, report) ?? [];
    });
  const why = listed(causes.slice(0, NAMED_CAUSES)) || 'disks are still being rebuilt';
  return [
    ...(unsound.length > 0 ? [`No other pile shows a sound copy of ${counted(unsound.length, 'group')}: ${why}.`] : []),
    ...[...reports.values()].flatMap(({ tablets }) => tablets.flatMap(tabletProblems)).slice(0, NAMED_CAUSES),
  ];
}
