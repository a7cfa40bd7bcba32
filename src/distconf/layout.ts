import { required } from '../runtime/errors.js';
import {
  type ClusterConfig,
  disksOf,
  type GroupDisk,
  type GroupSide,
  type NodeConfig,
  nodesOf,
  schemeOf,
  sidesOf,
  submodeOf,
} from './config.js';

/** A node's failure domain: its rack, or else the node itself. Two disks of a group never share one. */
const placeOf = ({ name, rack }: NodeConfig): string => rack ?? name;

/** How many disks each node of a pile will hold once the moves under way have ended. */
function loadsOf(config: ClusterConfig, pile: string): (node: string) => number {
  const loads = new Map<string, number>();
  for (const disk of sidesOf(config, pile).flatMap(({ disks }) => disks)) {
    const { node } = disk.successor ?? disk;
    loads.set(node, (loads.get(node) ?? 0) + 1);
  }
  return (node) => loads.get(node) ?? 0;
}

/**
 * The node of `eligible` that should take a disk of `side`, in the place of `leaving`. Among the least loaded it is the
 * one that shares the fewest groups with the others, so that a rebuild draws on the whole pile.
 */
export function spareFor(
  config: ClusterConfig,
  side: GroupSide,
  eligible: NodeConfig[],
  leaving?: GroupDisk,
): string | undefined {
  const staying = new Set(
    disksOf(side)
      .filter((disk) => disk !== leaving && disk !== leaving?.successor)
      .map(({ node }) => node),
  );
  const taken = new Set(
    nodesOf(config, side.pile)
      .filter(({ name }) => staying.has(name))
      .map(placeOf),
  );
  const load = loadsOf(config, side.pile);
  const sides = sidesOf(config, side.pile);
  const shared = (name: string): number =>
    sides
      .filter(({ disks }) => disks.some(({ node }) => node === name))
      .flatMap(({ disks }) => disks)
      .filter(({ node }) => staying.has(node)).length;
  const free = eligible.filter(
    (node) => !node.draining && !taken.has(placeOf(node)) && !disksOf(side).some((disk) => disk.node === node.name),
  );
  const least = Math.min(...free.map(({ name }) => load(name)));
  const scored = free.filter(({ name }) => load(name) === least).map(({ name }) => ({ name, shared: shared(name) }));
  return scored.sort((left, right) => left.shared - right.shared)[0]?.name;
}

/** A pile's group in a pair, on the `preferred` nodes if there are enough of them. */
function newSide(draft: ClusterConfig, pile: string, group: number, preferred: NodeConfig[]): GroupSide {
  const side: GroupSide = { pile, generation: 1, submode: submodeOf(draft, pile), disks: [] };
  const { width } = schemeOf(draft, pile);
  while (side.disks.length < width) {
    const node = spareFor(draft, side, preferred) ?? spareFor(draft, side, nodesOf(draft, pile));
    side.disks.push({
      node: required(node, 'node for a group'),
      ...(draft.generation > 1 && { since: draft.generation }),
    });
  }
  // Reads go to the data parts, so no node should hold only parity.
  side.disks.push(...side.disks.splice(0, group % width));
  return side;
}

/** Adds a group pair, on nodes that have run if there are enough of them. */
export function addGroup(draft: ClusterConfig, pool: string | null): void {
  const id = draft.groups.length;
  const known = (pile: string): NodeConfig[] => nodesOf(draft, pile).filter(({ storeId }) => storeId !== null);
  const sides = draft.piles.map(({ name }) => newSide(draft, name, id, known(name)));
  draft.groups.push({ id, pool, ppGeneration: 1, sides });
}

export function dropSides(draft: ClusterConfig, pile: string): void {
  for (const group of draft.groups) group.sides = group.sides.filter((side) => side.pile !== pile);
}

/** Gives a DISCONNECTED pile blank disks wherever it lacks a group, or a disk's node has left. A rejoin fills them. */
export function completeLayout(draft: ClusterConfig, pile: string): void {
  const nodes = nodesOf(draft, pile);
  const hasLeft = ({ node }: GroupDisk): boolean => !nodes.some(({ name }) => name === node);
  for (const group of draft.groups) {
    const side = group.sides.find((one) => one.pile === pile);
    if (!side) {
      const fresh = newSide(draft, pile, group.id, nodes);
      group.sides.push({ ...fresh, disks: fresh.disks.map(({ node }) => blankDisk(draft, node)) });
      continue;
    }
    if (!disksOf(side).some(hasLeft)) continue;
    for (const disk of side.disks) delete disk.successor;
    for (const [slot, disk] of side.disks.entries())
      if (hasLeft(disk))
        side.disks[slot] = blankDisk(draft, required(spareFor(draft, side, nodes, disk), 'spare node'));
  }
}

/** A disk that holds nothing yet. It is incomplete in the very commit that adds it. */
export function blankDisk({ generation }: ClusterConfig, node: string): GroupDisk {
  return { node, since: generation, fill: { stage: 'blank', id: generation } };
}

const leftOutNodes = new WeakMap<ClusterConfig, Set<string>>();

/** Whether a `mirror-2` pile goes on without the node in each of its groups. Every request asks, so this is cached. */
export function isLeftOut(config: ClusterConfig, node: string): boolean {
  let nodes = leftOutNodes.get(config);
  if (!nodes) {
    const sides = config.piles.flatMap(({ name }) => (schemeOf(config, name).needsAll ? sidesOf(config, name) : []));
    const isOut = (disk: GroupDisk, { disks }: GroupSide): boolean =>
      disk.fill?.stage === 'blank' && disks.some(({ fill }) => !fill);
    nodes = new Set(sides.flatMap(({ disks }) => disks.map((disk) => disk.node)));
    for (const side of sides) for (const disk of side.disks) if (!isOut(disk, side)) nodes.delete(disk.node);
    leftOutNodes.set(config, nodes);
  }
  return nodes.has(node);
}

/** Whether the pile has enough nodes, or racks, that are not being drained. */
export function hasRoom(config: ClusterConfig, pile: string): boolean {
  return (
    new Set(
      nodesOf(config, pile)
        .filter(({ draining }) => !draining)
        .map(placeOf),
    ).size >= schemeOf(config, pile).width
  );
}

/**
 * Gives successors to the disks that are on a draining node or share a rack, and then to those of the busiest nodes
 * until the load is even. A group moves one disk at a time. Returns how many moves it started.
 */
export function startMoves(draft: ClusterConfig, pile: string, eligible: NodeConfig[]): number {
  const nodes = new Map(nodesOf(draft, pile).map((node) => [node.name, node]));
  const nodeOf = ({ node }: GroupDisk): NodeConfig => required(nodes.get(node), `node ${node}`);
  const idle = (): GroupSide[] =>
    sidesOf(draft, pile).filter(({ disks }) => disks.every(({ fill, successor }) => !fill && !successor));
  let moves = 0;
  const move = (side: GroupSide, disk: GroupDisk, worthIt: (spare: string) => boolean): boolean => {
    const spare = spareFor(draft, side, eligible, disk);
    if (spare === undefined || !worthIt(spare)) return false;
    disk.successor = blankDisk(draft, spare);
    moves += 1;
    return true;
  };

  for (const side of idle()) {
    const places = side.disks.map((disk) => placeOf(nodeOf(disk)));
    const misplaced = side.disks.filter(
      (disk, slot) => nodeOf(disk).draining || places.indexOf(placeOf(nodeOf(disk))) !== slot,
    );
    misplaced.some((disk) => move(side, disk, () => true));
  }
  for (let moved = true; moved;) {
    const load = loadsOf(draft, pile);
    const least = Math.min(...eligible.filter(({ draining }) => !draining).map(({ name }) => load(name)));
    // The static group stays, as every request depends on it.
    const candidates = idle()
      .filter((side) => !draft.groups[0]?.sides.includes(side))
      .flatMap((side) => side.disks.filter(({ node }) => load(node) > least + 1).map((disk) => ({ side, disk })))
      .sort((left, right) => load(right.disk.node) - load(left.disk.node));
    moved = candidates.some(({ side, disk }) => move(side, disk, (spare) => load(disk.node) > load(spare) + 1));
  }
  return moves;
}
