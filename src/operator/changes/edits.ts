import type { ClusterConfig, CopyControl } from '../../distconf/config.js';
import { hasRoom } from '../../distconf/layout.js';
import { refuse } from '../../piles/operations.js';
import { isInSync, stateOf } from '../../piles/states.js';
import { PilebridgeError } from '../../runtime/errors.js';
import { listed } from '../../runtime/text.js';
import { formatBytes, KiB } from '../../runtime/units.js';

/** Changes something other than pile states, and says what. With nothing to say, it has changed nothing. */
export type Edit = (draft: ClusterConfig) => string[];

/** Keeps an edit to what its plan has shown, although another change may have come in between. */
export function asPlanned(edit: Edit, planned: string[]): Edit {
  return (draft) => {
    const differences = edit(draft);
    const extra = differences.find((difference) => !planned.includes(difference));
    if (extra === undefined) return differences;
    throw refuse(
      `Another change came first, and this one would now go beyond its plan: ${extra}.`,
      '"pilebridge history" shows what changed.',
    );
  };
}

/** Below this, a batch would take so long that a copy looks stalled. */
const LEAST_BYTES_PER_SECOND = 64 * KiB;

export function pausingAuto(paused: boolean): Edit {
  return ({ auto }) => {
    // With automatic failover off, a runbook may still pause and resume it.
    if (!auto.failover || auto.paused === paused) return [];
    auto.paused = paused;
    return [`${paused ? 'Pause' : 'Resume'} automatic failover`];
  };
}

export function controllingCopies(control: Partial<CopyControl>): Edit {
  if ((control.bytesPerSecond ?? Infinity) < LEAST_BYTES_PER_SECOND) {
    throw new PilebridgeError(
      'USAGE',
      `The rate must be ${formatBytes(LEAST_BYTES_PER_SECOND)} or more.`,
      'To stop copies, run "pilebridge repair pause".',
    );
  }
  return (draft) => {
    const before = draft.copy;
    const { state, bytesPerSecond, priority } = (draft.copy = { ...before, ...control });
    const drains = control.state === 'aborted' ? draft.nodes.filter(({ draining }) => draining) : [];
    for (const node of drains) node.draining = false;
    return [
      ...(state === before.state ? [] : [`${{ running: 'Resume', paused: 'Pause', aborted: 'Abort' }[state]} repair`]),
      ...drains.map(({ name }) => `Stop draining node ${name}`),
      ...(bytesPerSecond === before.bytesPerSecond
        ? []
        : [bytesPerSecond === null ? 'Lift the limit on copies' : `Limit copies to ${formatBytes(bytesPerSecond)}/s`]),
      ...(priority === before.priority ? [] : [`Give copies ${priority} priority`]),
    ];
  };
}

export function draining(name: string, wanted: boolean): Edit {
  return (draft) => {
    const node = draft.nodes.find((candidate) => candidate.name === name);
    if (!node)
      throw new PilebridgeError(
        'USAGE',
        `There is no node "${name}".`,
        `The nodes are ${listed(draft.nodes.map((known) => known.name))}.`,
      );
    if (node.draining === wanted) return [];
    node.draining = wanted;
    if (!wanted) return [`Stop draining node ${name}`];
    if (!isInSync(stateOf(draft.piles, node.pile)))
      throw refuse(
        `Pile ${node.pile} is not in sync, so no data moves in it.`,
        stateOf(draft.piles, node.pile) === 'DISCONNECTED'
          ? 'It needs no drain. Take the node out of the cluster file, or put another in its place, and run "pilebridge config apply".'
          : 'Wait for its rejoin or its takedown to end.',
      );
    if (!hasRoom(draft, node.pile))
      throw refuse(
        `Without node ${name}, pile ${node.pile} has too few nodes or racks for its redundancy.`,
        'Add one with "pilebridge config apply".',
      );
    if (draft.copy.state === 'aborted')
      throw refuse('Repair is aborted, so no data moves.', 'Run "pilebridge repair resume".');
    return [`Move all data off node ${name}`];
  };
}
