import type { ClusterSpec } from '../../config/schema.js';
import { type ClusterConfig, nodesOf } from '../../distconf/config.js';
import { isFirstLevel, requireHighestLevel } from '../../distconf/level.js';
import { areDiverged } from '../../distconf/lineage.js';
import { etcdOf } from '../../distconf/membership.js';
import { type EtcdQuorum, WITNESS } from '../../distconf/quorum.js';
import { STEP_TIMEOUT_MS } from '../../distconf/quorums.js';
import { reconcile } from '../../distconf/reconcile.js';
import { requireRoomInEtcd } from '../../distconf/record-size.js';
import { readRecord, unreachableError } from '../../distconf/survey.js';
import { refuse } from '../../piles/operations.js';
import { isConnected } from '../../piles/states.js';
import { isFault } from '../../runtime/fault.js';
import type { Random } from '../../runtime/random.js';
import { askNodesOf, askNode, REPORT_TIMEOUT_MS } from '../nodes/reports.js';
import { doubtsAboutSurvivor } from './wipe-check.js';

export interface ApplyParts {
  spec: ClusterSpec;
  /** Opens an etcd that the cluster need not be using. */
  open: (name: string, endpoints: string[]) => EtcdQuorum;
  random: Random;
  force?: boolean | undefined;
}

async function using<T>(quorum: EtcdQuorum, work: (quorum: EtcdQuorum) => Promise<T>): Promise<T> {
  try {
    return await work(quorum);
  } catch (error) {
    throw isFault(error) ? unreachableError([[quorum.name, error.message]]) : error;
  } finally {
    quorum.store.close();
  }
}

/** What an etcd holds, once it has shown that it takes writes. */
function configIn(quorum: EtcdQuorum): Promise<ClusterConfig | null> {
  return using(quorum, async () => {
    const { committed } = await readRecord(quorum, STEP_TIMEOUT_MS);
    await quorum.probe(STEP_TIMEOUT_MS);
    return committed;
  });
}

async function checkWitness({ spec, open }: ApplyParts, head: ClusterConfig): Promise<void> {
  const endpoints = spec.witness?.etcd;
  if (!endpoints || endpoints.join() === head.witness?.join()) return;
  const held = await configIn(open(WITNESS, endpoints));
  if (held && areDiverged(held, head))
    throw refuse('The new witness holds the config of another cluster of this name.', 'Use an empty etcd.');
}

/** Whether the old endpoints answer, and reach another etcd than the new ones. */
async function areTwo({ open, random }: ApplyParts, pile: string, before: string[], after: string[]): Promise<boolean> {
  const id = random.id();
  await using(open(pile, after), async (quorum) => {
    const { revision } = await quorum.readHint('~mark', STEP_TIMEOUT_MS);
    await quorum.swapHint('~mark', revision, { id }, STEP_TIMEOUT_MS);
  });
  return using(open(pile, before), (quorum) =>
    quorum.readHint('~mark', STEP_TIMEOUT_MS).then(
      ({ value }) => value?.id !== id,
      (error: unknown) => (isFault(error) ? false : Promise.reject(error as Error)),
    ),
  );
}

/** A pile has one etcd at a time, or two commits could each pass at one of them. Returns a warning, if any. */
async function checkEtcd(parts: ApplyParts, head: ClusterConfig, name: string, etcd: string[]): Promise<string[]> {
  const pile = head.piles.find((known) => known.name === name);
  if (pile && (!pile.etcd || String(pile.etcd.toSorted()) === String(etcd.toSorted()))) return [];
  const held = await configIn(parts.open(name, etcd));
  if (pile?.etcd && isConnected(pile.state)) {
    if (!held)
      throw refuse(
        `The new etcd of pile ${name} is empty.`,
        etcd.every((endpoint) => head.formerEtcd?.includes(endpoint))
          ? 'The pile has had these endpoints before, so nodes take this file for an outdated one. Give the etcd another port or name.'
          : 'Restart the nodes of that pile with this file, which fills it.',
      );
    if (await areTwo(parts, name, pile.etcd, etcd))
      throw refuse(
        `Pile ${name} is ${pile.state}, and its old and new endpoints reach two etcd clusters.`,
        'Move the etcd member by member, or stop the old one for good, or take the pile down first.',
      );
    return pile.etcd.some((endpoint) => etcd.includes(endpoint))
      ? []
      : [`No other etcd may ever answer for pile ${name} at ${pile.etcd.join(', ')}.`];
  }
  const isUsed = (config: ClusterConfig): boolean => nodesOf(config, name).length > 0 && !pile;
  if (held && (areDiverged(held, head) || isUsed(held)))
    throw refuse(
      `The etcd of pile ${name} is not empty: it holds generation ${held.generation} of an earlier pile ${name}, or of another cluster.`,
      `Use an empty etcd. Or stop the nodes there, and run "pilebridge wipe --pile ${name}" on each of their hosts.`,
    );
  return [];
}

/**
 * Refuses a cluster file that `reconcile` would take, but that the nodes or the etcd clusters speak against. Returns the
 * warnings for its plan.
 */
export async function checkApply(parts: ApplyParts, head: ClusterConfig): Promise<string[]> {
  const { spec, force } = parts;
  const draft = structuredClone(head);
  const { feature, dropped } = reconcile(draft, spec);
  if (feature && isFirstLevel(head)) requireHighestLevel(head, await askNodesOf(spec, head), feature);
  if (JSON.stringify(draft).length > JSON.stringify(head).length) requireRoomInEtcd(spec, draft.groups.length);
  await checkWitness(parts, head);
  const warnings = (await Promise.all(spec.piles.map(({ name, etcd }) => checkEtcd(parts, head, name, etcd)))).flat();
  const doubts = dropped.length > 0 ? doubtsAboutSurvivor(head, await askNodesOf(spec, head), new Map()) : [];
  if (doubts.length > 0 && !force)
    throw refuse(
      `The file drops what may be the last good copy of some data. ${doubts.join(' ')}`,
      'Nothing changed. Start or mend the piles that are in sync first. --force drops it all the same.',
    );
  return [...doubts.map((doubt) => `${doubt} What only the dropped copy has is lost.`), ...dropped, ...warnings];
}

/** A rejoin goes by the config, so it would look in vain for a pile that only the file has added or rebuilt. */
export async function requireApplied(spec: ClusterSpec, head: ClusterConfig, name: string): Promise<void> {
  const inFile = spec.piles.find((pile) => pile.name === name);
  const pile = head.piles.find((known) => known.name === name);
  if (!inFile || (pile && isConnected(pile.state))) return;
  const hint = 'If this file is the current one, run "pilebridge config apply" first.';
  if (!pile) throw refuse(`Pile ${name} is in the file, but not in the cluster.`, hint);
  const moved = nodesOf(head, name).filter(
    (node) => !inFile.nodes.some((listed) => listed.name === node.name && listed.interconnect === node.interconnect),
  );
  const answers = await Promise.all(moved.map((node) => askNode(spec, node, REPORT_TIMEOUT_MS)));
  if (answers.includes(null) || (pile.etcd && String(etcdOf(head, pile, inFile.etcd)) !== String(pile.etcd)))
    throw refuse(`The file has other nodes or addresses for pile ${name} than the cluster.`, hint);
}
