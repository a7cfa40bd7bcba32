import { required } from '../runtime/errors.js';
import { type ClusterConfig, nodesOf, sidesOf, submodeOf } from './config.js';

/** Adds a group pair, on the least loaded node of each pile. Nodes that have run come first. */
export function addGroup(draft: ClusterConfig, pool: string | null): void {
  const sides = draft.piles.map(({ name: pile }) => {
    const load = (node: string): number => sidesOf(draft, pile).filter(({ disks }) => disks.includes(node)).length;
    const [disk] = nodesOf(draft, pile).sort(
      (left, right) =>
        Number(left.storeId === null) - Number(right.storeId === null) || load(left.name) - load(right.name),
    );
    return { pile, generation: 1, submode: submodeOf(draft, pile), disks: [required(disk, 'node').name] };
  });
  draft.groups.push({ id: draft.groups.length, pool, ppGeneration: 1, sides });
}
