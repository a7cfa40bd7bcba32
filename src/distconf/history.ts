import type { Pile, Submode } from '../piles/states.js';
import { type Authorship, type ClusterConfig, submodeOf } from './config.js';

/** How many generations of history an etcd quorum keeps. */
export const HISTORY_GENERATIONS = 1000;

export interface HistoryEntry extends Authorship {
  generation: number;
  id: string;
  piles: (Pile & { submode: Submode | null })[];
}

export function historyEntryOf(config: ClusterConfig): HistoryEntry {
  const { generation, id, time, actor, reason } = config;
  const piles = config.piles.map(({ name, state }) => ({ name, state, submode: submodeOf(config, name) }));
  return { generation, id, time, piles, actor, reason };
}
