import type { ClusterSpec } from '../../config/schema.js';
import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import type { Operation } from '../../piles/situation.js';
import { leaderOf } from '../../piles/states.js';
import { askAdmin, REPORT_TIMEOUT_MS } from '../nodes/reports.js';

/** An operator who forces a pile believes that the primary is lost, and must hear it if that is wrong. */
export async function livePrimaryWarnings(
  spec: ClusterSpec,
  operation: Operation,
  config: ClusterConfig,
  abandoned: string[],
): Promise<string[]> {
  const leader = leaderOf(config.piles);
  const forceful = operation.kind === 'recover' || (operation.kind === 'failover' && operation.force === true);
  if (!forceful || !abandoned.includes(leader)) return [];
  const checks = await Promise.all(
    nodesOf(config, leader).map(({ admin }) => askAdmin<{ ok: boolean }>(spec, admin, '/primary', REPORT_TIMEOUT_MS)),
  );
  return checks.some((check) => check?.ok)
    ? [
        `Pile ${leader} is alive, and still serves as the primary. A switchover, after a rejoin if need be, would lose nothing.`,
      ]
    : [];
}
