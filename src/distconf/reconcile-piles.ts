import type { ClusterSpec, PileSpec } from '../config/schema.js';
import { refuse } from '../piles/operations.js';
import { isConnected, isInSync, leaderOf, pilesWhere } from '../piles/states.js';
import { listed } from '../runtime/text.js';
import { type ClusterConfig, nodesOf, type PileConfig } from './config.js';
import { dropSides } from './layout.js';
import { isFirstLevel } from './level.js';

/** A cluster file that is older than so many changed endpoints is taken for a newer one. */
const MAX_FORMER_ETCD = 128;

/** What making a config agree with a file has taken so far. */
export interface Reconciled {
  differences: string[];
  /** Each copy of data that is given up, as a sentence. */
  dropped: string[];
  /** The first change that needs the highest format level, as the start of a sentence. */
  feature: string | null;
}

export function newPile({ name, etcd, redundancy }: PileSpec): PileConfig {
  return {
    name,
    state: 'DISCONNECTED',
    etcd,
    redundancy,
    syncId: null,
    partial: false,
    copiedBytes: 0,
    autoDisconnected: false,
  };
}

/** The quoted command that disconnects a pile. Null if no other is in sync. */
export function takedownOf({ piles }: ClusterConfig, pile: string): string | null {
  const others = pilesWhere(piles, isInSync).filter((name) => name !== pile);
  if (others[0] === undefined) return null;
  return `"pilebridge takedown --pile ${pile}${others.length > 1 && leaderOf(piles) === pile ? ` --new-primary ${others[0]}` : ''}"`;
}

function requireDisconnected(draft: ClusterConfig, { name, state }: PileConfig, change: string): void {
  if (!isConnected(state)) return;
  const takedown = takedownOf(draft, name);
  throw refuse(
    `The file ${change}, but that pile is ${state}.`,
    takedown
      ? `If that is meant, run ${takedown} first. Otherwise fetch the current cluster file.`
      : 'It holds the only copy that is in sync. Leave it in the file as it is, until another pile is added and has rejoined.',
  );
}

function retire(draft: ClusterConfig, endpoints: string[] = []): void {
  const former = [...(draft.formerEtcd ?? []).filter((endpoint) => !endpoints.includes(endpoint)), ...endpoints];
  if (former.length > 0) draft.formerEtcd = former.slice(-MAX_FORMER_ETCD);
}

function removePile(draft: ClusterConfig, pile: PileConfig, result: Reconciled): void {
  const { name } = pile;
  const nodes = nodesOf(draft, name);
  requireDisconnected(draft, pile, `lacks pile ${name}`);
  draft.piles = draft.piles.filter((other) => other !== pile);
  draft.nodes = draft.nodes.filter((node) => node.pile !== name);
  dropSides(draft, name);
  retire(draft, pile.etcd);
  if (draft.scheduled?.newPrimary === name) {
    delete draft.scheduled;
    result.differences.push(`Cancel the scheduled switchover to pile ${name}`);
  }
  result.differences.push(`Remove pile ${name}, with node ${listed(nodes.map((node) => node.name))}`);
  if (nodes.some(({ storeId }) => storeId !== null))
    result.dropped.push(`The copy in pile ${name} is dropped. Its files stay on its hosts, but never count again.`);
  result.feature ??= 'Removing a pile';
}

function changePile(draft: ClusterConfig, pile: PileConfig, { etcd, redundancy }: PileSpec, result: Reconciled): void {
  const { name } = pile;
  if (redundancy !== pile.redundancy) {
    const change = `the redundancy of pile ${name} from ${pile.redundancy} to ${redundancy}`;
    requireDisconnected(draft, pile, `changes ${change}`);
    Object.assign(pile, { redundancy, redundancySince: draft.generation });
    dropSides(draft, name);
    result.differences.push(`Change ${change}`);
    result.dropped.push(`The copy in pile ${name} is dropped and erased. A rejoin fills the pile anew.`);
    result.feature ??= 'Changing a redundancy';
  }
  // The first release would leave the endpoints as they are when its file changes.
  if (isFirstLevel(draft) || String(etcd.toSorted()) === String(pile.etcd?.toSorted())) return;
  retire(
    draft,
    pile.etcd?.filter((endpoint) => !etcd.includes(endpoint)),
  );
  pile.etcd = etcd;
  result.differences.push(`Use the etcd at ${etcd.join(', ')} for pile ${name}`);
}

/** Adds, removes and changes piles. Their nodes and their groups are left to the caller. */
export function reconcilePiles(draft: ClusterConfig, spec: ClusterSpec, result: Reconciled): void {
  for (const pile of draft.piles)
    if (!spec.piles.some(({ name }) => name === pile.name)) removePile(draft, pile, result);
  for (const wanted of spec.piles) {
    const pile = draft.piles.find(({ name }) => name === wanted.name);
    if (pile) changePile(draft, pile, wanted, result);
    else {
      draft.piles.push({ ...newPile(wanted), added: { id: draft.id, generation: draft.generation } });
      result.differences.push(
        `Add pile ${wanted.name}, with the redundancy ${wanted.redundancy} and the etcd at ${wanted.etcd.join(', ')}`,
      );
      result.feature ??= 'Adding a pile';
    }
  }
}
