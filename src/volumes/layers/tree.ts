import { required } from '../../runtime/errors.js';

export const MAX_SNAPSHOTS = 512;
/** Hidden layers count too, so this bounds how far the merges may fall behind. */
const MAX_LAYERS = 2 * MAX_SNAPSHOTS;
/** Keeps the number of every chunk of every layer a safe integer. */
const LAST_LAYER = 2 ** 27 - 1;

export interface Snapshot {
  /** The same in all volumes that it was taken of. */
  id: string;
  name: string;
  createdMs: number;
  sizeBytes: number;
  /** The schedule took it, and may delete it. */
  scheduled: boolean;
}

export interface Layer {
  id: number;
  /** Null for the base, whose id is always 0. */
  parent: number | null;
  /** What the volume held when this layer was frozen. A layer without one is the top, or hidden. */
  snapshot: (Snapshot & { serial: number; pending: boolean }) | null;
}

export interface ScheduleRule {
  everyMs: number;
  keep: number;
}

/**
 * A volume's layers. Each change is logged as a whole new tree, so that a salvage needs only the last one. Every layer
 * is the top, a snapshot's, or beneath one of those.
 */
export interface Tree {
  version: number;
  layers: Layer[];
  /** The layer that takes the writes. */
  top: number;
  /** The id that the next layer gets. None is given out twice. */
  next: number;
  /** The layers whose blocks are being moved into their parents, which are hidden and have no other child. */
  merging: number[];
  rollbacks: number;
  /** With the time at which it was set. */
  schedule: (ScheduleRule & { sinceMs: number }) | null;
}

export const FLAT: Tree = {
  version: 0,
  layers: [{ id: 0, parent: null, snapshot: null }],
  top: 0,
  next: 1,
  merging: [],
  rollbacks: 0,
  schedule: null,
};

/** Oldest first, and with those that are pending. */
export const snapshotsOf = ({ layers }: Tree): NonNullable<Layer['snapshot']>[] =>
  layers.flatMap(({ snapshot }) => snapshot ?? []).sort((left, right) => left.serial - right.serial);

export const layerOfSnapshot = ({ layers }: Tree, id: string): Layer | undefined =>
  layers.find(({ snapshot }) => snapshot?.id === id);

export const parentOf = ({ layers }: Tree, layer: number): number | null =>
  layers.find(({ id }) => id === layer)?.parent ?? null;

/** From a layer down to the base. */
export function pathFrom({ layers }: Tree, layer: number): number[] {
  const parents = new Map(layers.map(({ id, parent }) => [id, parent]));
  const path: number[] = [];
  for (let at: number | null = layer; at !== null; at = parents.get(at) ?? null) path.push(at);
  return path;
}

export function isFull(tree: Tree): boolean {
  return snapshotsOf(tree).length >= MAX_SNAPSHOTS || tree.layers.length >= MAX_LAYERS || tree.next >= LAST_LAYER;
}

/** The next version, without the layers that nothing reads any more. */
export function changed(tree: Tree, change: Partial<Tree>): Tree {
  const next = { ...tree, ...change, version: tree.version + 1 };
  const needed = new Set([next.top]);
  // A parent comes before its children.
  for (const { id, parent, snapshot } of next.layers.toReversed())
    if (snapshot || needed.has(id)) needed.add(id).add(parent ?? id);
  const merging = next.merging.filter((layer) => needed.has(layer));
  return { ...next, layers: next.layers.filter(({ id }) => needed.has(id)), merging };
}

const withTopOn = (tree: Tree, layers: Layer[], parent: number): Partial<Tree> => ({
  layers: [...layers, { id: tree.next, parent, snapshot: null }],
  top: tree.next,
  next: tree.next + 1,
});

/** The top becomes a pending snapshot's layer, under a new top. */
export function frozen(tree: Tree, taken: Snapshot): Tree {
  const snapshot = { ...taken, serial: tree.next, pending: true };
  const layers = tree.layers.map((layer) => (layer.id === tree.top ? { ...layer, snapshot } : layer));
  return changed(tree, withTopOn(tree, layers, tree.top));
}

/** A snapshot is committed, or else it goes and its layer is hidden. */
export function concluded(tree: Tree, id: string, kept: boolean): Tree {
  const conclude = (layer: Layer): Layer =>
    layer.snapshot?.id === id ? { ...layer, snapshot: kept ? { ...layer.snapshot, pending: false } : null } : layer;
  return changed(tree, { layers: tree.layers.map(conclude) });
}

export function rolledBack(tree: Tree, layer: number): Tree {
  return changed(tree, { ...withTopOn(tree, tree.layers, layer), rollbacks: tree.rollbacks + 1 });
}

/** The layers that can be moved into their parents, those nearest the base first. */
export function mergeable({ layers }: Tree): number[] {
  const children = new Map(layers.filter(({ snapshot }) => !snapshot).map(({ id }) => [id, [] as number[]]));
  for (const { id, parent } of layers) if (parent !== null) children.get(parent)?.push(id);
  return [...children.values()].filter(({ length }) => length === 1).flat();
}

/** Starts each merge that shares no layer with another. Null if there is none. */
export function withMerges(tree: Tree): Tree | null {
  const merging = [...tree.merging];
  const parents = new Map(tree.layers.map(({ id, parent }) => [id, parent ?? id]));
  const busy = new Set(merging.flatMap((layer) => [layer, parents.get(layer)]));
  for (const layer of mergeable(tree)) {
    if (busy.has(layer) || busy.has(parents.get(layer))) continue;
    busy.add(layer).add(parents.get(layer));
    merging.push(layer);
  }
  return merging.length > tree.merging.length ? changed(tree, { merging }) : null;
}

/** A merging layer is empty, and its parent takes its place. */
export function merged(tree: Tree, empty: number): Tree {
  const from = required(
    tree.layers.find(({ id }) => id === empty),
    'merging layer',
  );
  const into = required(from.parent, 'parent');
  const layers = tree.layers
    .filter((layer) => layer !== from)
    .map((layer) => ({
      id: layer.id,
      parent: layer.parent === from.id ? into : layer.parent,
      snapshot: layer.id === into ? from.snapshot : layer.snapshot,
    }));
  return changed(tree, { layers, top: tree.top === from.id ? into : tree.top });
}

/** The first snapshot, or else the top, that a layer's blocks belong to. Null stands for the top. */
export function ownerOf({ layers }: Tree, layer: number): Snapshot | null {
  let at = layers.find(({ id }) => id === layer);
  while (at && !at.snapshot) {
    const { id } = at;
    at = layers.find(({ parent }) => parent === id);
  }
  return at?.snapshot ?? null;
}
