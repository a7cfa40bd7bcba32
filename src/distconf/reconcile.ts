import type { ClusterSpec } from '../config/schema.js';
import { refuse } from '../piles/operations.js';
import { isConnected, pilesWhere, stateOf } from '../piles/states.js';
import type { PilebridgeError } from '../runtime/errors.js';
import { counted } from '../runtime/text.js';
import { type ClusterConfig, type NodeConfig, schemeOf, storageNodesOf } from './config.js';
import { addGroup, completeLayout, hasRoom } from './layout.js';
import { type Reconciled, reconcilePiles, takedownOf } from './reconcile-piles.js';

function stranding(draft: ClusterConfig, { name, pile }: NodeConfig): PilebridgeError {
  const drain = `Put it back into the file, apply any new node first, and run "pilebridge node drain --name ${name}".`;
  // Without redundancy, a drain needs the node itself.
  const lost = schemeOf(draft, pile).width === 1 && takedownOf(draft, pile);
  return refuse(
    `Node ${name} of pile ${pile} holds data, but the file lacks it.`,
    lost
      ? `${drain} If the node is lost, fail its pile over instead, and then apply this file and rejoin the pile.`
      : drain,
  );
}

function reconcileNodes(draft: ClusterConfig, spec: ClusterSpec, result: Reconciled): void {
  const wanted = spec.piles.flatMap(({ name: pile, nodes }) => nodes.map((node) => ({ ...node, pile })));
  const { differences } = result;
  const connected = (pile: string): boolean => isConnected(stateOf(draft.piles, pile));
  for (const node of draft.nodes.filter(
    ({ name, pile }) => !wanted.some((kept) => kept.name === name && kept.pile === pile),
  )) {
    if (storageNodesOf(draft, node.pile).includes(node)) {
      if (connected(node.pile)) throw stranding(draft, node);
      if (node.storeId !== null)
        result.dropped.push(`What node ${node.name} holds is dropped. A rejoin of pile ${node.pile} copies it anew.`);
      result.feature ??= 'Removing a node without a drain';
    }
    draft.nodes.splice(draft.nodes.indexOf(node), 1);
    differences.push(`Remove node ${node.name} from pile ${node.pile}`);
  }
  for (const { name, pile, interconnect, s3, nbd = null, admin, rack = null } of wanted) {
    const held = draft.nodes.find((node) => node.name === name);
    const fields = { interconnect, s3, nbd, admin, rack };
    if (!held) {
      const added = draft.generation > 1 && { added: { id: draft.id, generation: draft.generation } };
      draft.nodes.push({ name, pile, ...fields, draining: false, storeId: null, ...added });
      differences.push(`Add node ${name} to pile ${pile}`);
      continue;
    }
    if (held.interconnect !== interconnect && connected(pile) && draft.auto.failover && !draft.auto.paused) {
      throw refuse(
        `Node ${name} would look dead until it restarts at its new address.`,
        'Run "pilebridge auto pause" first.',
      );
    }
    for (const [key, value] of Object.entries(fields)) {
      if (held[key as keyof typeof fields] !== value)
        differences.push(`Set ${key} of node ${name} to ${value ?? 'none'}`);
    }
    Object.assign(held, fields);
  }
}

function reconcilePools(draft: ClusterConfig, pools: NonNullable<ClusterSpec['pools']>): string[] {
  const sizeOf = (name: string): number => draft.groups.filter(({ pool }) => pool === name).length;
  for (const name of new Set(draft.groups.flatMap(({ pool }) => pool ?? []))) {
    if ((pools.find((pool) => pool.name === name)?.groups ?? 0) >= sizeOf(name)) continue;
    throw refuse(
      `Pool ${name} has ${counted(sizeOf(name), 'group')}, and a pool cannot shrink or go.`,
      `List it under "pools" with ${sizeOf(name)} or more.`,
    );
  }
  return pools.flatMap(({ name, groups }) => {
    const before = sizeOf(name);
    for (let size = before; size < groups; size++) addGroup(draft, name);
    if (before === groups) return [];
    return before === 0
      ? `Add pool ${name} with ${counted(groups, 'group')}`
      : `Grow pool ${name} from ${before} to ${groups} groups`;
  });
}

/** Makes `draft` agree with a cluster file, and returns what that took. Throws if it would strand data. */
export function reconcile(draft: ClusterConfig, spec: ClusterSpec): Reconciled {
  const differences: string[] = [];
  const result: Reconciled = { differences, dropped: [], feature: null };
  reconcilePiles(draft, spec, result);
  reconcileNodes(draft, spec, result);
  const cramped = draft.piles.find(({ name }) => !hasRoom(draft, name));
  if (cramped)
    throw refuse(
      `Pile ${cramped.name} would have too few nodes or racks that are not being drained.`,
      'Add some, or cancel the drain.',
    );
  for (const pile of pilesWhere(draft.piles, (state) => !isConnected(state))) completeLayout(draft, pile);
  if (spec.pools) differences.push(...reconcilePools(draft, spec.pools));
  const witness = spec.witness?.etcd ?? null;
  if (witness?.join() !== draft.witness?.join())
    differences.push(
      witness
        ? `Use the witness at ${witness.join(', ')}`
        : 'Remove the witness, which lets a partition become a split brain',
    );
  draft.witness = witness;
  for (const key of ['failover', 'rejoin'] as const) {
    if (draft.auto[key] !== spec.auto[key]) differences.push(`Turn automatic ${key} ${spec.auto[key] ? 'on' : 'off'}`);
    draft.auto[key] = spec.auto[key];
  }
  draft.auto.paused &&= draft.auto.failover;
  return result;
}
