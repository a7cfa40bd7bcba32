import { leaderOf } from '../piles/states.js';
import type { ClusterConfig } from './config.js';
import { hasInLineage, supersedes } from './lineage.js';

/** What one etcd quorum stores. The functions below are the rules for changing it; each returns its input to say no. */
export interface QuorumRecord {
  committed: ClusterConfig | null;
  proposals: ClusterConfig[];
  /** Never stored. A survey has found that the witness went back in time, so it vouches for nobody. */
  rolledBack?: true;
}

export const EMPTY_RECORD: QuorumRecord = { committed: null, proposals: [] };

export function deciderOf(config: ClusterConfig): string {
  return leaderOf(config.piles);
}

export function isOpen(record: QuorumRecord, proposal: ClusterConfig): boolean {
  return record.proposals.some(({ id }) => id === proposal.id);
}

/** By id alone: a trimmed lineage must not pass an aborted proposal off as committed. */
export function hasCommitted({ committed }: QuorumRecord, id: string): boolean {
  return committed !== null && (committed.id === id || committed.lineage.includes(id));
}

/** A proposal stays open while it descends from the committed config, even if its own parent is older. */
function withCommitted(record: QuorumRecord, committed: ClusterConfig): QuorumRecord {
  const proposals = record.proposals.filter((open) => open.id !== committed.id && hasInLineage(open, committed));
  return { committed, proposals };
}

export function catchUp(record: QuorumRecord, config: ClusterConfig): QuorumRecord {
  return record.committed === null || supersedes(config, record.committed) ? withCommitted(record, config) : record;
}

export function prepare(record: QuorumRecord, proposal: ClusterConfig, parent: ClusterConfig | null): QuorumRecord {
  if (isOpen(record, proposal) || hasCommitted(record, proposal.id)) return record;
  const current = parent ? catchUp(record, parent) : record;
  const held = current.committed ? [current.committed, ...current.proposals] : current.proposals;
  if (!held.every((config) => hasInLineage(proposal, config))) return record;
  return { committed: current.committed, proposals: [...current.proposals, proposal] };
}

export function commit(record: QuorumRecord, proposal: ClusterConfig): QuorumRecord {
  return isOpen(record, proposal) ? withCommitted(record, proposal) : record;
}

export function withdraw(record: QuorumRecord, proposal: ClusterConfig): QuorumRecord {
  if (!isOpen(record, proposal)) return record;
  return { committed: record.committed, proposals: record.proposals.filter(({ id }) => id !== proposal.id) };
}

/**
 * Whether the decider's record, read after the proposal was seen elsewhere, proves that it can never commit.
 * A record that lacks even the parent was emptied or restored, and proves nothing.
 */
export function provesAborted(atDecider: QuorumRecord, proposal: ClusterConfig): boolean {
  const knowsParent = proposal.parentId === null || hasCommitted(atDecider, proposal.parentId);
  return knowsParent && !isOpen(atDecider, proposal) && !hasCommitted(atDecider, proposal.id);
}
