import type { ClusterSpec } from '../config/schema.js';
import { refuse } from '../piles/operations.js';
import { counted, listed } from '../runtime/text.js';
import { type ClusterConfig, storageNodesOf } from './config.js';
import { addGroup, hasRoom } from './layout.js';

function checkPiles({ piles }: ClusterConfig, spec: ClusterSpec): void {
  const [held, wanted] = [piles, spec.piles].map((all) => listed(all.map(({ name }) => name).sort()));
  if (held !== wanted) {
    throw refuse(
      `The cluster has the piles ${held ?? ''}, and the file ${wanted ?? ''}.`,
      'Piles cannot be added, removed or renamed. Correct the file.',
    );
  }
  const changed = piles.find((pile) =>
    spec.piles.some(({ name, redundancy }) => name === pile.name && redundancy !== pile.redundancy),
  );
  if (changed)
    throw refuse(
      `Pile ${changed.name} has the redundancy ${changed.redundancy}, which cannot change.`,
      'Correct the file.',
    );
}

function reconcileNodes(draft: ClusterConfig, spec: ClusterSpec): string[] {
  const wanted = spec.piles.flatMap(({ name: pile, nodes }) => nodes.map((node) => ({ ...node, pile })));
  const differences: string[] = [];
  for (const node of draft.nodes.filter(
    ({ name, pile }) => !wanted.some((kept) => kept.name === name && kept.pile === pile),
  )) {
    if (storageNodesOf(draft, node.pile).includes(node)) {
      throw refuse(
        `Node ${node.name} of pile ${node.pile} holds data, but the file lacks it.`,
        `Put it back into the file, and run "pilebridge node drain --name ${node.name}" first.`,
      );
    }
    draft.nodes.splice(draft.nodes.indexOf(node), 1);
    differences.push(`Remove node ${node.name} from pile ${node.pile}`);
  }
  for (const { name, pile, interconnect, s3, nbd = null, admin, rack = null } of wanted) {
    const held = draft.nodes.find((node) => node.name === name);
    const fields = { interconnect, s3, nbd, admin, rack };
    if (!held) {
      draft.nodes.push({ name, pile, ...fields, draining: false, storeId: null });
      differences.push(`Add node ${name} to pile ${pile}`);
      continue;
    }
    if (held.interconnect !== interconnect && draft.auto.failover && !draft.auto.paused) {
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
  return differences;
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
export function reconcile(draft: ClusterConfig, spec: ClusterSpec): string[] {
  checkPiles(draft, spec);
  const differences = reconcileNodes(draft, spec);
  const cramped = draft.piles.find(({ name }) => !hasRoom(draft, name));
  if (cramped)
    throw refuse(
      `Pile ${cramped.name} would have too few nodes or racks that are not being drained.`,
      'Add some, or cancel the drain.',
    );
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
  return differences;
}
