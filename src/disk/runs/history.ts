/**
 * What a store has made durable for requests: writes to its journal, and syncs of volume rows. Neither count ever
 * falls.
 */
export type Progress = [writes: number, rowSyncs: number];

/** One start of a node on a store. `number` counts the store's runs from 1. */
export interface RunName {
  /** Names the store as others remember it. It changes whenever the store stops being trusted. */
  incarnation: string;
  id: string;
  number: number;
  /** The latest earlier runs in which it served without some pile. A backup from such a run is no fork. */
  alone?: string[];
}

/** The newest state of another node's store that this node has seen. */
export interface Sighting extends RunName {
  /** The data epoch that it was in. */
  epoch: string;
  progress: Progress;
  /** How many of this node's frames that run had received. */
  heard: number;
}

/** A store's latest runs, oldest first. The last is the present one, or the one that ended last. */
export interface History {
  incarnation: string;
  /** Of all runs, also those that are no longer listed. */
  count: number;
  runs: { id: string; reached: Progress; alone?: true }[];
}

export const isBehind = (own: Progress, seen: Progress): boolean => own[0] < seen[0] || own[1] < seen[1];

function runIn({ count, runs }: History, number: number): History['runs'][number] | undefined {
  return runs[runs.length - 1 - (count - number)];
}

/** Whether a store lacks something that it was seen to hold. A restored store counts on, so the run must match too. */
export function wentBack(history: History, seen: Sighting): boolean {
  if (seen.incarnation !== history.incarnation) return false;
  if (seen.number > history.count) return true;
  const run = runIn(history, seen.number);
  if (run) return run.id !== seen.id || isBehind(run.reached, seen.progress);
  return (history.runs[0]?.reached[0] ?? 0) < seen.progress[0];
}
